"""Split-window formulas: for LST, and for ground-leaving temperature."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from riftes_xr.core.linear import interpolation_matrix


class CoefficientTable(NamedTuple):
    """Coefficients on (coefficient, PWV knot, secant knot), interpolated so that no seam shows."""

    pwv: NDArray
    secant: NDArray
    values: NDArray

    def weights(self, pwv: NDArray, secant: NDArray) -> NDArray:
        """Each knot's bilinear weight at each pixel, shaped (PWV knot x secant knot, pixel)."""
        rows, columns = (
            interpolation_matrix(pwv, self.pwv).T,
            interpolation_matrix(secant, self.secant).T,
        )
        return (rows[:, None] * columns).reshape(len(rows) * len(columns), len(pwv))

    def at(self, pwv: NDArray, secant: NDArray) -> NDArray:
        """The coefficients at each pixel, shaped (coefficient, pixel)."""
        return self.values.reshape(len(self.values), -1) @ self.weights(pwv, secant)


def lst_terms(temperature: NDArray, emissivity: NDArray, pwv: NDArray) -> NDArray:
    """What ``c0`` to ``c6`` multiply in `split_window_lst`."""
    d, w = temperature[1] - temperature[2], pwv / 10
    greyness, de = 1 - (emissivity[1] + emissivity[2]) / 2, emissivity[1] - emissivity[2]
    return np.array([np.ones_like(d), d, d**2, greyness, w * greyness, de, w * de])


def split_window_lst(
    temperature: NDArray, emissivity: NDArray, pwv: NDArray, coefficients: NDArray
) -> NDArray:
    """``Ti + c0 + c1 d + c2 d^2 + (c3 + c4 W)(1 - e) + (c5 + c6 W) de``, in K.

    After Jimenez-Munoz and Sobrino (2008): ``d = Ti - Tj`` of the second and third bands, ``e``
    their mean emissivity, ``de = ei - ej``, and ``W`` is `pwv` (kg m-2) in cm.
    """
    return temperature[1] + (coefficients * lst_terms(temperature, emissivity, pwv)).sum(axis=0)


def split_window_ground(temperature: Any, coefficients: Any) -> Any:
    """Ground-leaving temperatures by Eq. 22, from NumPy or torch arrays (3, ...) and (12, ...).

    The terms are centred and scaled, so that zeros change nothing and all matter alike.
    """
    t, c = temperature, coefficients
    d = t - t[[2, 2, 1]]
    return t + c[0:3] + c[3:6] * (t - 285) / 20 + c[6:9] * d / 2 + c[9:12] * d**2 / 20
