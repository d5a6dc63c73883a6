"""Whole commands in new processes, against copying the same files."""

import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

from riftes_xr.evaluation.bench import inputs
from riftes_xr.evaluation.bench.measuring import GIB, Cost, Figure, Setting, python, riftes

_COPYING = Path(__file__).with_name("copying.py")
_SMALL = (300, 300)


def _race(
    setting: Setting, ours: Callable[[Path], Cost], base: Callable[[Path], Cost]
) -> tuple[Cost, float]:
    """Our best time and worst memory, and the baseline's best time. They take turns."""
    output = setting.folder / "output.zarr"
    rounds = []
    for command in [ours] * (not setting.quick) + [base, ours] * setting.repeats:  # one to warm up
        rounds.append(command(output))
        shutil.rmtree(output, ignore_errors=True)
    own, others = rounds[::-2][: setting.repeats], rounds[-2::-2]
    return Cost(min(c.seconds for c in own), max(c.memory for c in own)), min(
        c.seconds for c in others
    )


def _against_copying(setting: Setting, kind: str, most: float, *args: object) -> Iterator[Figure]:
    cost, copying = _race(
        setting,
        lambda output: riftes("retrieve", *args, "-o", output),
        lambda output: python("-P", _COPYING, kind, args[0], output),
    )
    detail = f"{cost.seconds:.1f} against {copying:.1f} s"
    yield Figure(f"{kind} to Zarr: time against copying", cost.seconds / copying, detail, most=most)
    yield Figure(f"{kind} to Zarr: peak memory", cost.memory / GIB, "GiB", most=1.5)


def _swath(setting: Setting) -> Path:
    return inputs.swath(setting.folder / "swath", _SMALL if setting.quick else (5632, 5400))


def swath(setting: Setting) -> Iterator[Figure]:
    """A full gzipped ECOSTRESS swath with GEO, PWV and cloud."""
    yield from _against_copying(setting, "swath", 1, _swath(setting))


def grid(setting: Setting) -> Iterator[Figure]:
    """The same swath, retrieved and gridded to a GeoTIFF."""
    cost = riftes("retrieve", _swath(setting), "-o", setting.folder / "swath.tif")
    yield Figure(
        "swath to GeoTIFF: peak memory", cost.memory / 1e9, f"GB, in {cost.seconds:.0f} s", most=4
    )


def disk(setting: Setting) -> Iterator[Figure]:
    """An ABI full disk with ERA5 PWV."""
    folder = inputs.abi(setting.folder / "disk", _SMALL if setting.quick else (5424, 5424), "F")
    pwv = inputs.era5(setting.folder / "tcwv.nc")
    yield from _against_copying(setting, "abi", 1.3, folder, "--pwv", pwv)


def startup(setting: Setting) -> Iterator[Figure]:
    """A mesoscale scene: warm against importing the libraries, and with nothing compiled."""
    folder = inputs.abi(setting.folder / "mesoscale", (500, 500), "M1")
    cost, imports = _race(
        setting,
        lambda output: riftes("retrieve", folder, "-o", output),
        lambda _: python("-c", "import xarray, dask.array, zarr"),
    )
    detail = f"{cost.seconds:.2f} against {imports:.2f} s"
    yield Figure("500 x 500 scene: time against imports", cost.seconds / imports, detail, most=2.5)
    cold = os.environ | {"NUMBA_CACHE_DIR": str(setting.folder / "empty")}
    first = riftes("retrieve", folder, "-o", setting.folder / "first.zarr", env=cold)
    yield Figure("first call, compiling included", first.seconds, "s", most=10)
