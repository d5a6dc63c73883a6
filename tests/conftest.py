import os
from pathlib import Path
from typing import NamedTuple

import dask
import matplotlib
import pytest

from riftes_xr.cli import main

matplotlib.use("Agg")

DATA = Path(os.environ.get("RIFTES_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def data():
    """The folder of real files, which may not be redistributed."""
    if not DATA.is_dir():
        pytest.skip("the real data are absent; set RIFTES_TEST_DATA to their folder")
    return DATA


@pytest.fixture
def no_compute():
    """A context in which any dask computation fails."""

    def refuse(*args, **kwargs):
        raise AssertionError("dask computed something that should have stayed lazy")

    return lambda: dask.config.set(scheduler=refuse)


class Run(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def riftes(capsys):
    """Run the command line in this process. An exception that would be a traceback escapes."""

    def run(*args):
        with pytest.raises(SystemExit) as stop:
            main([str(arg) for arg in args])
        return Run(stop.value.code or 0, *capsys.readouterr())

    return run
