"""The cube layout: one slot along ``time`` a scene, kept in time order as scenes are added.

A slot of an array is one folder of shards, so making room for an earlier date moves folders and
decodes nothing. Slots move up, last first, and each is emptied before it is relabelled. So at any
moment data lie under their own time, and an interrupted move can go on from its record.
"""

from collections.abc import Iterable

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray

from riftes_xr.batch.files import Store
from riftes_xr.batch.ledger import CURSOR, State
from riftes_xr.conventions import TIME_ENCODING, describe
from riftes_xr.errors import RiftesError
from riftes_xr.io.slots import same_axis
from riftes_xr.io.tiles import as_tiles, deliver
from riftes_xr.io.zarr import array_sink, consolidate, create, encoded, quietly

_TIME_CHUNK = 4096
_EPOCH = np.datetime64(TIME_ENCODING["units"].split()[2], "us").astype(np.int64)
#: Attributes that are true of one scene only.
PER_SCENE = (
    "source_files",
    "geolocation_accuracy",
    "orbit_correction_performed",
    "cloud_screening",
)


def microseconds(time: np.datetime64 | None) -> int:
    """A time as `State.times` holds it."""
    return int(np.array(time, "datetime64[us]").astype(np.int64))


def as_slot(ds: xr.Dataset, time: int) -> xr.Dataset:
    """A scene's Dataset as a cube of one time."""
    ds = ds.drop_vars("time", errors="ignore").expand_dims(time=np.array([time], "datetime64[us]"))
    ds.attrs = {key: value for key, value in ds.attrs.items() if key not in PER_SCENE}
    return describe(ds.transpose("band", "time", ...))


def start(store: Store, state: State, slot: xr.Dataset) -> None:
    """Lay out an empty cube like `slot`, and write what all its times share."""
    template = encoded(slot, shards=True)
    template["time"].encoding["chunks"] = (_TIME_CHUNK,)
    create(template, store.zarr)
    shared = template.drop_dims("time").reset_coords()
    deliver(shared, [array_sink(store.zarr)])
    consolidate(store.zarr)
    state.times = [microseconds(slot["time"].values[0])]
    state.save(store)


def _arrays(store: Store) -> dict[str, zarr.Array]:
    """The arrays that have ``time``, flags first."""
    with quietly():
        arrays = dict(zarr.open_group(store.zarr, mode="r+", use_consolidated=False).arrays())
    timed = [name for name, a in arrays.items() if "time" in (a.metadata.dimension_names or ())]  # type: ignore[union-attr]
    return {name: arrays[name] for name in sorted(timed, key=lambda name: name != "qa")}


def _folders(arrays: dict[str, zarr.Array], index: int) -> list[str]:
    """Where each array keeps a slot. ``band`` may come first, and is never split."""
    return [
        f"{name}/c/{'0/' * array.metadata.dimension_names.index('time')}{index}"  # type: ignore[union-attr]
        for name, array in arrays.items()
        if name != "time"
    ]


def clear(store: Store, index: int) -> None:
    """Make a slot read as not processed."""
    for folder in _folders(_arrays(store), index):
        store.remove(folder)


def _rearrange(store: Store, state: State, new: list[int]) -> None:
    arrays, old = _arrays(store), {time: index for index, time in enumerate(state.times)}
    labels = arrays["time"]
    # Readers see the new length only when it is consolidated, by when its slots are labelled.
    for array in arrays.values():
        names = array.metadata.dimension_names or ()  # type: ignore[union-attr]
        array.resize(
            [len(new) if n == "time" else s for n, s in zip(names, array.shape, strict=True)]
        )
    labels[len(old) :] = np.array(new[len(old) :]) - _EPOCH
    consolidate(store.zarr)

    cursor = store.read(CURSOR)
    top = cursor["done_from"] if cursor and cursor["length"] == len(new) else len(new)
    for index in reversed(range(top)):
        origin = old.get(new[index])
        if origin == index:
            break
        if origin is None and index >= len(old):
            continue
        targets = _folders(arrays, index)
        for folder in targets:
            store.remove(folder)
        labels[index] = new[index] - _EPOCH
        if origin is not None:
            for source, target in reversed(
                list(zip(_folders(arrays, origin), targets, strict=True))
            ):
                store.copy(source, target)
        store.write(CURSOR, {"length": len(new), "done_from": index})
    state.times, state.next_times = new, None
    state.save(store)
    store.remove(CURSOR)


def make_room(store: Store, state: State, times: Iterable[int]) -> dict[int, int]:
    """Give each time a slot, finishing an interrupted move first. Returns the slots by time."""
    if state.next_times:
        _rearrange(store, state, state.next_times)
    if (new := sorted({*state.times, *times})) != state.times:
        state.next_times = new
        state.save(store)
        _rearrange(store, state, new)
    return {time: index for index, time in enumerate(state.times)}


def outline(store: Store) -> xr.Dataset:
    """The cube's structure without its data or times: what `fit` compares a scene with."""
    with quietly():
        cube = xr.open_zarr(store.zarr, chunks=None, drop_variables="time")
    tiles: dict[str, int] = {}
    for array in cube.data_vars.values():
        shape = array.encoding.get("shards") or array.encoding["chunks"]
        tiles |= dict(zip(map(str, array.dims), shape, strict=True))
    small = {name: coord.compute() for name, coord in cube.coords.items() if coord.ndim < 2}
    dims = {name: array.dims for name, array in cube.data_vars.items()}
    attrs = {
        "tiles": tiles,
        "dims": dims,
        "sizes": dict(cube.sizes),
        "sensor": cube.attrs["sensor"],
    }
    return xr.Dataset(coords={name: coord.variable for name, coord in small.items()}, attrs=attrs)


def on_same_grid(first: xr.Dataset, second: xr.Dataset) -> bool:
    """Whether two Datasets of one sensor have the same axes and CRS."""

    def same(a: NDArray, b: NDArray) -> bool:
        return same_axis(a, b) if a.dtype.kind == "f" else np.array_equal(a, b)

    def systems(ds: xr.Dataset) -> set[str]:
        return {coord.attrs["crs_wkt"] for coord in ds.coords.values() if "crs_wkt" in coord.attrs}

    axes = (set(first.indexes) | set(second.indexes)) - {"time"}
    return (
        first.attrs["sensor"] == second.attrs["sensor"]
        and systems(first) == systems(second)
        and all(
            d in first.coords and d in second.coords and same(first[d].values, second[d].values)
            for d in axes
        )
    )


def fit(slot: xr.Dataset, cube: xr.Dataset) -> xr.Dataset:
    """A slot's variables in the tiles of the cube with this `outline`, which must have room."""
    sizes = cube.attrs["sizes"] | {"time": 1}
    if not on_same_grid(slot, cube) or any(sizes.get(d) != n for d, n in slot.sizes.items()):
        raise RiftesError(
            "It is not on the grid of the store's cube: another satellite, or a sector that has "
            "moved. Write it to another store; layout 'groups' takes any mix."
        )
    if extra := sorted(map(str, set(slot.data_vars) - set(cube.attrs["dims"]))):
        raise RiftesError(f"The store's cube has no place for {extra}. Use layout 'groups'.")
    variables = {
        n: a.variable.set_dims({d: sizes[d] for d in cube.attrs["dims"][n]})
        for n, a in slot.data_vars.items()
    }
    return as_tiles(xr.Dataset(variables), cube.attrs["tiles"])
