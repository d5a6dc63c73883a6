"""How a batch scales."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from riftes_xr.batch import convert
from riftes_xr.evaluation.bench import inputs
from riftes_xr.evaluation.bench.measuring import GIB, Cost, Figure, Setting, best_seconds, riftes

_SCENES_A_YEAR = 365 * 144  # full disks, one every ten minutes


def _repeat(scan: Path, folder: Path, count: int) -> Path:
    """Copy a scan to `count` times, which is much quicker than compressing each."""
    import h5py

    folder.mkdir()
    for time in pd.date_range("2020-06-01T18:00:20", periods=count, freq="10min"):
        for path in scan.iterdir():
            copy = folder / path.name.replace("2020153180020", f"{time:%Y%j%H%M%S}")
            with h5py.File(shutil.copy(path, copy), "r+") as file:
                file.attrs["time_coverage_start"] = f"{time.isoformat()}Z"
    return folder


def batch(setting: Setting) -> Iterator[Figure]:
    """Whole ``riftes batch`` commands on full disks, cluster start included."""
    shape, few = ((100, 100), 1) if setting.quick else ((5424, 5424), 4)
    scan = inputs.abi(setting.folder / "scan", shape, "F")
    small, large = (_repeat(scan, setting.folder / f"{n}-scans", n) for n in (few, 10 * few))
    store = setting.folder / "batch.zarr"

    def run(folder: Path, workers: int) -> Cost:
        shutil.rmtree(store, ignore_errors=True)
        return riftes("batch", folder, "-o", store, "--workers", workers)

    short, alone, pair = run(small, 2), run(large, 1), run(large, 2)
    size = sum(path.stat().st_size for path in store.rglob("*")) / (10 * few)
    shutil.rmtree(store)
    detail = f"{pair.seconds:.0f} s for {10 * few} against {short.seconds:.0f} s for {few}"
    yield Figure("ten times the scenes: time", pair.seconds / short.seconds, detail, most=11)
    detail = f"{pair.memory / GIB:.2f} against {short.memory / GIB:.2f} GiB"
    yield Figure("ten times the scenes: peak memory", pair.memory / short.memory, detail, most=1.2)
    detail = f"{pair.seconds:.0f} against {alone.seconds:.0f} s"
    yield Figure("two workers against one", alone.seconds / pair.seconds, detail, 1.7)
    seconds = (pair.seconds - short.seconds) / (9 * few)
    detail = f"hours on two workers; {seconds:.2f} s and {size / 1e6:.0f} MB a scene"
    yield Figure("a year of such scenes", _SCENES_A_YEAR * seconds / 3600, detail)


def planning(setting: Setting) -> Iterator[Figure]:
    """A dry run on a list of names. None of the files exists, so none can have been opened."""
    count = 500 if setting.quick else 50_001
    times = pd.date_range("2020-01-01", periods=count // 3, freq="10min").strftime("%Y%j%H%M%S0")
    names = [f"OR_ABI-L1b-RadF-M6C{b}_G16_s{t}_e{t}_c{t}.nc" for t in times for b in (11, 13, 15)]
    listing = setting.folder / "granules.txt"
    listing.write_text("\n".join(np.random.default_rng(0).permutation(names)))
    (seconds,) = best_seconds(
        1, lambda: convert(listing, setting.folder / "plan.zarr", dry_run=True)
    )
    yield Figure(f"planning {len(names):,} file names", seconds, "s", most=10)
