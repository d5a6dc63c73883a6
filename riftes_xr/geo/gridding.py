"""Results onto map grids, a tile at a time."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, cast

import dask
import dask.array as da
import numpy as np
import pyproj
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox, GeoboxTiles

from riftes_xr.conventions import ABSENT, crs_of, describe, grid_mapping_name, pixel_dims, with_crs
from riftes_xr.coordinates import tidy_coordinates
from riftes_xr.errors import RiftesError
from riftes_xr.geo import windows
from riftes_xr.geo.crop import check_box
from riftes_xr.geo.location import BOUNDS, box_mesh, mean_longitude, project, unwrap
from riftes_xr.geo.windows import Outline, Raster, Swath
from riftes_xr.result import flags_of

_TILE = 1024  # pixels along a side, of the target or of the source, whichever are finer
_LARGEST = 2e9  # pixels
_METRES_A_DEGREE = np.radians(windows.EARTH_RADIUS)
_RESAMPLING = ("nearest", "bilinear", "average")


def geobox_of(ds: xr.Dataset) -> GeoBox:
    """The grid of a Dataset that has a CRS."""
    x, y = ds["x"].values, ds["y"].values
    if min(len(x), len(y)) < 2:
        raise RiftesError(
            "The grid is one pixel wide, so it has no pixel size. Take a larger area."
        )
    dx, dy = ((axis[-1] - axis[0]) / (len(axis) - 1) for axis in (x, y))
    if max(abs(np.diff(x) / dx - 1).max(), abs(np.diff(y) / dy - 1).max()) > 0.05:
        raise RiftesError("x and y are not evenly spaced. Select pixels with slices.")
    return GeoBox((len(y), len(x)), Affine(dx, 0, x[0] - dx / 2, 0, dy, y[0] - dy / 2), crs_of(ds))


def _grid_of_raster(like: Any) -> GeoBox:
    if isinstance(like, GeoBox):
        return like
    if isinstance(like, xr.Dataset | xr.DataArray):
        import odc.geo.xr  # noqa: F401

        grid = like.odc.geobox
    else:
        import rasterio

        try:
            with rasterio.open(like) as raster:
                grid = GeoBox(raster.shape, raster.transform, raster.crs)
        except rasterio.errors.RasterioError as error:
            raise RiftesError(
                f"{like} is neither a CRS nor a raster that GDAL reads. Give 'utm', 'latlon', a "
                "CRS like 'EPSG:32611', or a raster."
            ) from error
    if not isinstance(grid, GeoBox) or grid.crs is None or not grid.axis_aligned:
        raise RiftesError("The target raster has no CRS, or no north-up regular grid. Give it one.")
    return grid


def _crs(target: Any, longitude: float, latitude: float) -> pyproj.CRS | None:
    """The CRS that `target` names, for data around this place; None if it is a raster."""
    if isinstance(target, GeoBox | xr.Dataset | xr.DataArray | os.PathLike):
        return None
    if str(target).lower() == "utm":
        zone = int((longitude + 180) % 360 // 6) + 1
        return pyproj.CRS.from_epsg((32600 if latitude >= 0 else 32700) + zone)
    try:
        return pyproj.CRS.from_user_input(
            "EPSG:4326" if str(target).lower() == "latlon" else target
        )
    except pyproj.exceptions.CRSError:
        return None


def _target_grid(
    target: Any, resolution: float | None, bbox: Sequence[float] | None, outline: Outline
) -> GeoBox:
    box = None if bbox is None else check_box(bbox)
    lon, lat = box_mesh(box, 50) if box else (outline.longitude, outline.latitude)
    centre = mean_longitude(lon)
    if (crs := _crs(target, centre, float(np.mean(lat)))) is None:
        if resolution or box:
            raise RiftesError("A target raster fixes the resolution and bbox. Leave them out.")
        return _grid_of_raster(target)
    if str(target).lower() == "utm" and np.ptp(unwrap(lon, centre)) > 60:
        raise RiftesError("The scene is too wide for one UTM zone. Use 'latlon', or a bbox.")
    if resolution is None:
        metres = _METRES_A_DEGREE if crs.is_geographic else crs.axis_info[0].unit_conversion_factor
        resolution = float(f"{outline.spacing / metres:.2g}")
    x, y = project(crs, lon, lat)
    if crs.is_geographic:
        x = lon if box else unwrap(x, centre)
    if not (resolution > 0 and np.isfinite(x + y).any()):
        raise RiftesError(f"No grid of resolution {resolution} in {crs.name} can hold the scene.")
    spare = 0 if box else resolution / 2
    west, south = np.nanmin([x, y], axis=tuple(range(1, x.ndim + 1))) - spare
    east, north = np.nanmax([x, y], axis=tuple(range(1, x.ndim + 1))) + spare
    if (count := (east - west) * (north - south) / resolution**2) > _LARGEST:
        raise RiftesError(
            f"A resolution of {resolution:g} would make {count:.2g} pixels. Give it in the units "
            f"of the CRS ({crs.axis_info[0].unit_name})."
        )
    return GeoBox.from_bbox((west, south, east, north), crs, resolution=resolution)


def _delayed(array: da.Array, window: windows.Window) -> Any:
    # Unoptimised, so that the tiles share the source's tasks instead of each fusing its own.
    return array[..., *window].rechunk(-1).to_delayed(optimize_graph=False).item()


def to_grid(
    ds: xr.Dataset,
    target: Any = "utm",
    *,
    resolution: float | None = None,
    bbox: Sequence[float] | None = None,
    resampling: Literal["nearest", "bilinear", "average"] = "nearest",
) -> xr.Dataset:
    """Resample a swath or a gridded result onto a map grid, in bounded memory.

    Parameters
    ----------
    ds : Dataset
        A result or a scene. A swath's geolocation is read once, to lay out the grid.
    target : "utm", "latlon", CRS or raster
        The scene's own UTM zone; latitude and longitude; anything that pyproj takes for a CRS; or
        the exact grid of a raster, as a file, an xarray object or an odc-geo ``GeoBox``.
    resolution : float, optional
        The pixel size in the units of the CRS. By default, about the source's.
    bbox : (west, south, east, north), optional
        The area to cover, in degrees. By default, the scene.
    resampling : {"nearest", "bilinear", "average"}
        For the values of a gridded source. Flags, and swaths, take their nearest neighbour.

    Returns
    -------
    Dataset
        On ``y`` and ``x`` with a CRS, lazy if `ds` is. Beyond the source, values are NaN and ``qa``
        is 0. Across the date line, longitudes run on past 180.
    """
    ds = tidy_coordinates(ds)
    if "qa" in ds and "lst" in ds:
        ds = ds.assign(qa=flags_of(ds))
    regular = crs_of(ds) is not None
    dims = ("y", "x") if regular else pixel_dims(ds)
    if len(dims) != 2:
        raise RiftesError(f"to_grid needs an image, but the pixels lie along {dims}. Select one.")
    if resampling not in _RESAMPLING[: None if regular else 1]:
        raise RiftesError(
            f"Cannot resample by {resampling!r}. A grid takes {', '.join(_RESAMPLING)}; a swath "
            "takes nearest, after which it is a grid."
        )
    source = Raster(ds, geobox_of(ds)) if regular else Swath(ds, dims)
    grid = _target_grid(target, resolution, bbox, source.outline)
    crs = grid.crs.proj  # type: ignore[union-attr]

    images = {
        n: v.transpose(..., *dims) for n, v in ds.data_vars.items() if set(dims) <= set(v.dims)
    }
    arrays = [da.asarray(image.data) for image in images.values()]
    fills = [np.nan if v.dtype.kind == "f" else ABSENT.get(str(n), 0) for n, v in images.items()]
    pixel = abs(grid.affine.a) * (_METRES_A_DEGREE if crs.is_geographic else 1)
    side = int(np.clip(_TILE * source.outline.spacing / pixel, 1, _TILE))
    tiles = GeoboxTiles(grid, (side, side))

    blocks = np.empty((len(arrays), *tiles.shape.yx), object)
    overlaps = False
    for index in np.ndindex(tiles.shape.yx):
        tile, task = cast("GeoBox", tiles[index]), None
        if window := source.window(tile):
            if isinstance(source, Raster):
                resample = partial(windows.resample_raster, tile, source.grid[window], resampling)
                inputs = arrays
            else:
                resample = partial(windows.resample_swath, tile, source.outline.reach)
                inputs = [da.asarray(a.data) for a in source.coordinates] + arrays
            task = dask.delayed(resample, pure=True)(fills, *(_delayed(a, window) for a in inputs))
            overlaps = True
        for k, (array, fill) in enumerate(zip(arrays, fills, strict=True)):
            shape = (*array.shape[:-2], *tile.shape.yx)
            blocks[k, *index] = (
                da.full(shape, fill, dtype=array.dtype, chunks=-1)
                if task is None
                else da.from_delayed(task[k], shape, array.dtype)
            )
    if not overlaps:
        raise RiftesError("The target grid misses the scene. Check the bbox, or the raster's CRS.")

    rest = ds.drop_dims(dims).drop_vars(grid_mapping_name(ds) or [])
    rest.attrs = {key: value for key, value in ds.attrs.items() if key not in BOUNDS}
    x, y = (grid.coordinates[dim].values for dim in grid.dimensions[::-1])
    gridded = rest.assign_coords(x=x, y=y).assign(
        {
            name: ((*image.dims[:-2], "y", "x"), da.block(blocks[k].tolist()), image.attrs)
            for k, (name, image) in enumerate(images.items())
        }
    )
    gridded = describe(with_crs(gridded, crs))
    return gridded if any(image.chunks for image in images.values()) else gridded.compute()
