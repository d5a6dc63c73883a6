"""Linear interpolation as a matrix, for many quantities known at the same knots."""

import numpy as np
from numpy.typing import NDArray


def interpolation_matrix(x: NDArray, knots: NDArray, period: float | None = None) -> NDArray:
    """Each knot's weight at each `x`, shaped (x, knot). Beyond an end, that knot has it all."""
    return np.transpose([np.interp(x, knots, unit, period=period) for unit in np.eye(len(knots))])
