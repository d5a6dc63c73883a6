"""Timing functions and commands."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from riftes_xr.errors import RiftesError

GIB = 2**30


class Figure(NamedTuple):
    """A measurement, with what it must be at least or at most."""

    name: str
    value: float
    detail: str
    least: float | None = None
    most: float | None = None

    @property
    def verdict(self) -> str:
        """The target, and whether it was met."""
        if self.least is not None:
            return f"at least {self.least:g}: {'met' if self.value >= self.least else 'MISSED'}"
        if self.most is not None:
            return f"at most {self.most:g}: {'met' if self.value <= self.most else 'MISSED'}"
        return ""


class Setting(NamedTuple):
    """A scratch folder, and whether to run on small inputs, once, just to see that all works."""

    folder: Path
    quick: bool

    @property
    def repeats(self) -> int:
        """How often each rival runs."""
        return 1 if self.quick else 3


class Cost(NamedTuple):
    """Wall seconds, and the peak resident bytes of a process and its children together."""

    seconds: float
    memory: int


def best_seconds(repeats: int, *rivals: Callable[[], object]) -> list[float]:
    """Each function's best time. They take turns, so that a busy spell hits all alike."""

    def seconds(function: Callable[[], object]) -> float:
        start = time.perf_counter()
        function()
        return time.perf_counter() - start

    rounds = [[seconds(function) for function in rivals] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def python(*args: object, env: Mapping[str, str] | None = None) -> Cost:
    """Run a new Python process, sampling its memory twenty times a second."""
    with tempfile.TemporaryFile() as log:
        start, peak = time.perf_counter(), 0
        process = psutil.Popen([sys.executable, *map(str, args)], stdout=log, stderr=log, env=env)
        try:
            while process.poll() is None:
                with suppress(
                    psutil.NoSuchProcess, psutil.TimeoutExpired, subprocess.TimeoutExpired
                ):
                    family = [process, *process.children()]
                    peak = max(peak, sum(member.memory_info().rss for member in family))
                    process.wait(0.05)
        finally:
            if process.poll() is None:
                process.kill()
        if process.wait():
            log.seek(0)
            raise RiftesError(f"A benchmark command failed:\n{log.read().decode()[-2000:]}")
    return Cost(time.perf_counter() - start, peak)


def riftes(*args: object, env: Mapping[str, str] | None = None) -> Cost:
    """Run our command."""
    return python("-m", "riftes_xr", *args, env=env)
