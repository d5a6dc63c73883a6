"""Navigating the ABI fixed grid, after the GOES-R Product User's Guide, volume 3."""

from functools import lru_cache
from typing import NamedTuple

import dask.array as da
import numpy as np
import pyproj
from dask.tokenize import tokenize
from numpy.typing import NDArray

_STRIP = 32768  # pixels at a time, which keeps the temporary arrays in cache


class Projection(NamedTuple):
    """The fixed grid's ideal viewpoint, and where the satellite really is. Degrees and metres."""

    longitude: float
    height: float
    semi_major_axis: float
    semi_minor_axis: float
    satellite_longitude: float
    satellite_height: float

    @property
    def crs(self) -> pyproj.CRS:
        """The CRS of the scan angles times `height`. GOES sweeps about x, unlike PROJ's default."""
        return pyproj.CRS(
            proj="geos",
            lon_0=self.longitude,
            h=self.height,
            a=self.semi_major_axis,
            b=self.semi_minor_axis,
            sweep="x",
        )


@np.errstate(invalid="ignore")
def navigate(projection: Projection, x: NDArray, y: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Latitude, longitude and view zenith in degrees at scan angles in radians; NaN off Earth."""
    radius = projection.semi_major_axis
    squash = (radius / projection.semi_minor_axis) ** 2
    viewpoint = 1 + projection.height / radius  # lengths are in equatorial radii

    # Where the line of sight first meets the ellipsoid.
    ahead, across, up = np.cos(x) * np.cos(y), np.sin(x), np.cos(x) * np.sin(y)
    a, half_b = 1 + (squash - 1) * up * up, viewpoint * ahead
    distance = (half_b - np.sqrt(half_b * half_b - a * (viewpoint**2 - 1))) / a
    px, py, pz = viewpoint - distance * ahead, distance * across, distance * up

    off_axis, normal_z = px * px + py * py, squash * pz
    latitude = np.degrees(np.arctan(normal_z / np.sqrt(off_axis)))
    longitude = np.degrees(np.arctan(py / px)) + projection.longitude
    longitude -= 360 * np.rint(longitude / 360)

    drift = np.radians(projection.satellite_longitude - projection.longitude)
    orbit = 1 + projection.satellite_height / radius
    toward = px * (orbit * np.cos(drift)) + py * (orbit * np.sin(drift))
    slant_squared = orbit**2 - 2 * toward + off_axis + pz * pz
    cosine = (toward - 1) / np.sqrt(slant_squared * (off_axis + normal_z * normal_z))
    return latitude, longitude, np.degrees(np.arccos(np.minimum(cosine, 1)))


@lru_cache(maxsize=25)  # a full disk's blocks, so that a worker navigates its grid once
def _navigate_block(projection: Projection, x_bytes: bytes, y_bytes: bytes) -> NDArray:
    x, y = np.frombuffer(x_bytes), np.frombuffer(y_bytes)
    out = np.empty((3, y.size, x.size), np.float32)
    rows = max(_STRIP // x.size, 1)
    for start in range(0, y.size, rows):
        found = navigate(projection, x, y[start : start + rows, None])
        for target, values in zip(out, found, strict=True):
            target[start : start + rows] = values
    out.flags.writeable = False
    return out


def _block(y: NDArray, x: NDArray, projection: Projection) -> NDArray:
    return _navigate_block(projection, x.astype(float).tobytes(), y.astype(float).tobytes())


def lazy_navigation(
    projection: Projection, x: NDArray, y: NDArray, chunks: tuple[int, int]
) -> da.Array:
    """`navigate` a grid lazily, as float32 on (3, y, x)."""
    return da.blockwise(
        _block,
        "kyx",
        *(da.from_array(y, chunks[0]), "y", da.from_array(x, chunks[1]), "x"),
        new_axes={"k": 3},
        projection=projection,
        name=f"navigate-{tokenize(tuple(projection), x, y, chunks)}",
        meta=np.empty((0, 0, 0), np.float32),
    )
