"""Compiling a kernel once, and keeping it on disk wherever that is possible."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

# Kernels allocate nothing, so they need no reference counting.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

_INTERNAL: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}

#: For a function that only compiled code calls.
inlined: Any = njit(**_INTERNAL)


def frozen(array: NDArray, dtype: Any = None) -> NDArray:
    """A read-only, contiguous view: to Numba, each other kind of array is another compilation."""
    view = np.require(array, dtype, ["C", "A"]).view()
    view.flags.writeable = False
    return view


def cached(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, without the GIL, through Numba's disk cache.

    Numba notices a change only in the function's own file, but constants and helpers from the rest
    of the core are compiled in too. Their hash in the name makes it notice those.
    """
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    function.__qualname__ += f"_{hashlib.sha256(sources).hexdigest()[:8]}"
    try:
        return njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install nor the home folder can be written to
        return njit(nogil=True, **_OPTIONS)(function)
