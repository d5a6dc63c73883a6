"""Granules of either instrument: opening one scene, and sorting an archive into many."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from riftes_xr.errors import RiftesError
from riftes_xr.io import abi_file, ecostress_file
from riftes_xr.io.sources import Source

SUFFIXES = abi_file.SUFFIXES + ecostress_file.SUFFIXES


class Entry(NamedTuple):
    """A scene in an archive.

    `key` names it for good. `grid` is the same for scenes that should share one; None for a swath.
    `lacks` says what it needs and has not, or why its one file could not be read.
    """

    key: str
    time: np.datetime64 | None
    sensor: str
    grid: str | None
    sources: tuple[Source, ...]
    lacks: str = ""

    @property
    def problem(self) -> str:
        """`lacks` as a sentence; empty if the scene is complete."""
        if self.lacks and self.sensor:
            return f"The scene of {self.sources[0]} lacks {self.lacks}. Add it to the inputs."
        return self.lacks


def is_granule_name(name: str) -> bool:
    """Whether a name is in NOAA's or JPL's naming."""
    return bool(abi_file.identify_by_name(name) or ecostress_file.identify_by_name(name))


def is_ecostress(source: Source) -> bool:
    """Whether a file is, by its name, for the ECOSTRESS loader."""
    name = source.name.lower()
    return name.startswith("eco") or name.endswith(ecostress_file.SUFFIXES[:2])


def open_scene(
    sources: Sequence[Source], bbox: Sequence[float] | None = None, view_zenith: float | None = None
) -> xr.Dataset:
    """Open the granules of one scene with the loader that they call for."""
    from riftes_xr.io.abi import open_abi
    from riftes_xr.io.ecostress import open_ecostress

    netcdf = [s for s in sources if s.name.lower().endswith(abi_file.SUFFIXES)]
    jpl = [s for s in sources if is_ecostress(s) and s not in netcdf]
    if not jpl:
        if view_zenith is not None:
            raise RiftesError("ABI files give their own view angle. Leave --view-zenith out.")
        return open_abi([s for s in sources if s in netcdf or not s.listed] or sources, bbox=bbox)
    if noaa := [s for s in netcdf if abi_file.identify_by_name(s.name)]:
        raise RiftesError(
            f"{noaa[0]} is from ABI, and {jpl[0]} from ECOSTRESS. Open one instrument at a time."
        )
    sources = [s for s in sources if s in jpl or not s.listed]
    return open_ecostress(sources, bbox=bbox, view_zenith=view_zenith)


def stamp(time: np.datetime64) -> str:
    """A time as part of a key: 20191027T200027."""
    return str(time.astype("M8[s]")).replace("-", "").replace(":", "")


def _abi_entries(files: list[tuple[Source, abi_file.Identity]], lst: bool) -> Iterable[Entry]:
    needs = ("lst",) if lst else abi_file.BANDS
    scans: dict[tuple, dict[int | str, Source]] = defaultdict(dict)
    # Later files win: reprocessed ones, and single bands over MCMIP if all three are there.
    for source, found in sorted(
        files, key=lambda f: (-len(f[1].gives), "L1b" in f[0].url, f[1].created)
    ):
        for part in found.gives:
            if (part == "lst") == lst:
                scans[found[:3]][part] = source
    multiband = {source for source, found in files if len(found.gives) > 1}
    for (sensor, sector, time), parts in scans.items():
        if whole := next((s for s in parts.values() if s in multiband), None):
            parts |= dict.fromkeys(needs, whole)
        missing = [str(part) for part in needs if part not in parts]
        yield Entry(
            f"{sensor}_{sector}_{stamp(time)}",
            time,
            sensor,
            f"{sensor} {sector}",
            tuple(sorted(set(parts.values()))),
            f"band {' and '.join(missing)}" if missing else "",
        )


def _ecostress_entries(
    files: list[tuple[Source, ecostress_file.Identity]], lst: bool, has_angle: bool
) -> Iterable[Entry]:
    lead = "lst" if lst else "radiance"
    for key, granules in ecostress_file.pair(files).items():
        products = ecostress_file.PRODUCTS[key.geometry]
        first = granules.get(lead, next(iter(granules.values())))[0][1]
        needs = [lead, "geo"] if key.geometry == "swath" else [lead]
        if key.geometry != "swath" and not (
            lst or has_angle or first.version[0] > 2 > len(key.tile)
        ):
            needs.append("lst")  # for its view angle, which only collection 3's grids carry
        missing = [products[role] for role in needs if role not in granules]
        if key.tile and not lst and lead in granules:
            layers = {identity.layer for _, identity in granules[lead]}
            missing += [n for b in ecostress_file.BANDS if (n := f"radiance_{b}") not in layers]
        yield Entry(
            f"ecostress_{key.tile or key.geometry}_{key.orbit:05}_{key.scene:03}",
            first.time,
            "ecostress",
            key.tile or None,
            tuple(source for found in granules.values() for source, _ in found),
            " and ".join(missing),
        )


def sort_into_scenes(
    sources: Iterable[Source], *, lst: bool = False, has_angle: bool = False
) -> list[Entry]:
    """Sort files into scenes, in time order, opening only those whose names do not say enough.

    With `lst` the scenes are those of the official LST products. `has_angle` says that the user
    states the view angle.
    """
    noaa, jpl, unread = [], [], []
    for source in sources:
        name = source.name
        try:
            if named := abi_file.identify_by_name(name):
                noaa.append((source, named))
            elif name.lower().endswith(ecostress_file.SUFFIXES):
                if found := ecostress_file.identify(source):
                    jpl.append((source, found))
                elif not source.listed:
                    raise RiftesError(f"{source} is not an ECOSTRESS granule. Leave it out.")
            elif file := abi_file.read_abi_file(source):
                noaa.append((source, file.identity))
            elif not source.listed:
                raise RiftesError(f"{source} is not an ABI file. Leave it out.")
        except RiftesError as error:
            unread.append(Entry(name, None, "", None, (source,), str(error)))
    entries = [*_abi_entries(noaa, lst), *_ecostress_entries(jpl, lst, has_angle)]
    return sorted(entries, key=lambda entry: (entry.time, entry.key)) + unread
