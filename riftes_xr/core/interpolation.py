"""Sampling a latitude-longitude field at pixels, fast."""

import numpy as np
from numpy.typing import NDArray

from riftes_xr.core.compiling import cached, frozen, inlined

#: Degrees by which a pixel may overshoot the field, through rounding.
EDGE = 1e-4


@inlined
def _locate(axis: NDArray, value: float, guess: int) -> tuple[int, float]:
    """The interval of a rising axis that holds `value`, and how far along it that is.

    Neighbouring pixels share an interval, so walking from the last one beats a search.
    """
    i = guess
    while i > 0 and value < axis[i]:
        i -= 1
    while i < axis.size - 2 and value > axis[i + 1]:
        i += 1
    return i, min(max((value - axis[i]) / (axis[i + 1] - axis[i]), 0.0), 1.0)


@inlined
def _bilinear(field: NDArray, a: int, b: int, i: int, j: int, k: int, u: float, v: float) -> float:
    south = field[a, b, i, j, k] * (1 - u) + field[a, b, i, j + 1, k] * u
    north = field[a, b, i + 1, j, k] * (1 - u) + field[a, b, i + 1, j + 1, k] * u
    return south * (1 - v) + north * v


@cached
def _sample(
    field: NDArray,
    rows: NDArray,
    columns: NDArray,
    latitude: NDArray,
    longitude: NDArray,
    hour: NDArray,
    angle: NDArray,
    out: NDArray,
) -> None:
    i = j = 0
    west = columns[0] - EDGE
    for p in range(latitude.size):
        y, x = latitude[p], longitude[p] - 360 * np.floor((longitude[p] - west) * (1 / 360))
        t, s = hour[p if hour.size > 1 else 0], angle[p if angle.size > 1 else 0]
        if not (rows[0] - EDGE <= y <= rows[-1] + EDGE and x <= columns[-1] + EDGE and t + s >= 0):
            for k in range(len(out)):
                out[k, p] = np.nan
            continue
        i, v = _locate(rows, y, i)
        j, u = _locate(columns, x, j)
        m, n = int(t), int(s)
        if t == m and s == n:  # the usual case, and twice as fast
            for k in range(len(out)):
                out[k, p] = _bilinear(field, m, n, i, j, k, u, v)
            continue
        for k in range(len(out)):
            total = 0.0
            for a in range(m, m + 1 + (t > m)):
                for b in range(n, n + 1 + (s > n)):
                    weight = (1 - abs(t - a)) * (1 - abs(s - b))
                    total += weight * _bilinear(field, a, b, i, j, k, u, v)
            out[k, p] = total


def sample(
    field: NDArray,
    rows: NDArray,
    columns: NDArray,
    latitude: NDArray,
    longitude: NDArray,
    hour: NDArray,
    angle: NDArray,
) -> NDArray:
    """Interpolate `field`, on (hour, angle, row, column, value), linearly along all but value.

    `rows` and `columns` are its rising latitudes and longitudes; pixel longitudes are taken modulo
    360. `hour` and `angle` are fractional indices, and may have one element. Returns
    (value, pixel), with NaN outside the field.
    """
    out = np.empty((field.shape[-1], latitude.size), np.float32)
    field, *pixels = (frozen(a, np.float32) for a in (field, latitude, longitude, hour, angle))
    _sample(field, np.array(rows, float), np.array(columns, float), *pixels, out)
    return out
