"""NOAA's and JPL's own LST products, in the shape of our results, for comparison."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from riftes_xr.conventions import describe
from riftes_xr.core.flags import QA, CloudMask
from riftes_xr.core.tes import flag
from riftes_xr.errors import MissingFileError
from riftes_xr.geo.crop import crop
from riftes_xr.io import abi, abi_file, ecostress, ecostress_file
from riftes_xr.io.catalog import is_ecostress
from riftes_xr.io.ecostress_scene import YX, SceneBuilder
from riftes_xr.io.layers import dask_chunks, lazy, lazy_mapped, unpack
from riftes_xr.io.sources import Paths, Source, find_sources


def _noaa_flags(is_bit_mask: bool, dqf: NDArray) -> NDArray:
    if is_bit_mask:  # 2 bad input, 4 cloud, 8 view angle, 16 water, 32 out of range
        fill = dqf > 63
        return (
            flag(dqf & (2 | 16 | 32) > 0, QA.INVALID_INPUT)
            | flag((dqf & 4 > 0) & ~fill, QA.CLOUD)
            | flag((dqf & 8 > 0) & ~fill, QA.STEEP_VIEW)
        )
    # Levels: 0 high quality, 1 medium, 2 low, 3 no retrieval. The paper keeps clear sky only.
    return (
        flag(dqf == 1, QA.DEGRADED_INPUT)
        | flag(dqf == 2, QA.SUSPECTED_CLOUD)
        | flag(dqf > 2, QA.INVALID_INPUT)
    )


def _as_result(ds: xr.Dataset, method: str) -> xr.Dataset:
    """Blank what has no value, and flag what is blank."""
    no_value = ds["qa"] & int(QA.INVALID_INPUT | QA.CLOUD) > 0
    unexplained = ds["lst"].isnull() & ~no_value
    qa = ds["qa"] | int(QA.PROCESSED) | unexplained * np.uint16(QA.INVALID_INPUT)
    ds = describe(ds.assign(lst=ds["lst"].where(~no_value), qa=qa))
    ds["lst"].attrs["ancillary_variables"] = "qa"
    return ds.assign_attrs(method=method)


def _open_noaa(sources: Sequence[Source]) -> xr.Dataset:
    slots = abi.read_slots(sources, ["lst"])
    if not slots:
        raise MissingFileError(f"None of the files, such as {sources[0]}, is an ABI LST file.")
    parts = {}
    for time, slot in slots.items():
        lst, dqf, _ = slot["lst"].images["lst"]
        if dqf is None:
            raise MissingFileError(f"{lst.source} lacks DQF. Use NOAA's whole file.")
        chunks = dask_chunks(lst)
        flags = partial(_noaa_flags, "high_quality" not in dqf.attrs.get("flag_meanings", ""))
        variables = {
            "lst": lazy_mapped(partial(unpack, attrs=lst.attrs), lst, np.float32, chunks),
            "qa": lazy_mapped(flags, dqf, np.uint16, chunks),
        }
        parts[time] = xr.Dataset({name: (YX, array) for name, array in variables.items()})
    return _as_result(abi.assemble(slots, parts, chunks), "noaa")


def _jpl_flags(qc: NDArray) -> NDArray:
    overall = qc.astype(np.uint16) & 3  # 1 degraded, 2 cloud (in collection 1), 3 not produced
    return (
        flag(overall == 1, QA.DEGRADED_INPUT)
        | flag(overall == 2, QA.CLOUD)
        | flag(overall == 3, QA.INVALID_INPUT)
    )


def _jpl_scene(builder: SceneBuilder) -> xr.Dataset:
    ds = builder.dataset(builder.official() | builder.view_zenith() | builder.cloud_mask())
    ds = ds.rename({name: str(name).removeprefix("official_") for name in ds.data_vars})
    qa = da.zeros(builder.first.shape, dtype=np.uint16, chunks=builder.chunks)
    if qc := builder.find("lst", "QC"):
        qa = lazy(_jpl_flags, [qc], np.uint16, builder.chunks)
    mask = ds["cloud_mask"].data if "cloud_mask" in ds else np.uint8(CloudMask.UNKNOWN)
    qa = (
        qa
        | flag(mask == CloudMask.CLOUD, QA.CLOUD)
        | flag(mask == CloudMask.UNKNOWN, QA.NO_CLOUD_MASK)
    )
    qa = qa | flag(ds["poor_geolocation"].values > 0, QA.POOR_GEOLOCATION)
    return ds.drop_vars(["cloud_mask", "poor_geolocation"], errors="ignore").assign(qa=(YX, qa))


def open_official_lst(
    paths: Paths,
    *,
    bbox: Sequence[float] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open NOAA's ABI LST or JPL's ECOSTRESS LSTE product, with its flags translated to ours.

    Parameters
    ----------
    paths : path, folder, glob, URL, or a list of them
        ABI L2 LST files of one grid, in either flag scheme; or one ECOSTRESS scene: L2_LSTE with
        its L1B_GEO, L2G_LSTE or L2T_LSTE.
    bbox : (west, south, east, north), optional
        Crop to this box, in degrees.
    storage_options : dict, optional
        For fsspec.

    Returns
    -------
    Dataset
        Lazy ``lst`` (K) and ``qa``, on which ``good``, ``to_grid``, ``at_sites`` and ``plot`` work.
    """
    sources = find_sources(paths, abi_file.SUFFIXES + ecostress_file.SUFFIXES, storage_options)
    if jpl := [source for source in sources if is_ecostress(source)]:
        return crop(_as_result(ecostress.open_granules(jpl, "lst", "LST", _jpl_scene), "jpl"), bbox)
    return crop(_open_noaa(sources), bbox)
