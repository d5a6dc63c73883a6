"""Layer optical depths from RTTOV's version 7 regression (Saunders et al. 2018).

Arrays are shaped (..., profile, level or layer), from the top of the atmosphere down.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

EARTH_RADIUS = 6371e3  # m
_SCALE_HEIGHT_PER_KELVIN = 287.05 / 9.80665  # m K-1
#: The largest secant that the tables were fitted to, and a smaller one to take a slope from.
_FITTED_SECANT, _ANCHOR_SECANT = 2.25, 1.5


@dataclass(frozen=True)
class DepthTable:
    """A coefficient table.

    `reference` holds temperature (K), water and ozone (ppmv) on the levels of `pressure` (hPa).
    `coefficients` is (predictor, channel, layer): mixed gases, then water, then ozone.
    """

    channels: tuple[int, ...]
    pressure: NDArray
    reference: NDArray
    coefficients: NDArray


def _predictors(table: DepthTable, layers: NDArray) -> list[tuple[float, NDArray]]:
    """The 36 predictors, each as the power of the secant in it and the rest."""
    t, w, o = layers
    t_ref, w_ref, o_ref = (table.reference[:, 1:] + table.reference[:, :-1]) / 2
    upper = table.pressure[:-1]
    g = upper * np.diff(upper, prepend=0)
    one, tr, dt, wr, zr = np.ones_like(t), t / t_ref, t - t_ref, w / w_ref, o / o_ref
    ww = np.cumsum(g * w, axis=-1) / np.cumsum(g * w_ref)
    zw = np.cumsum(g * o, axis=-1) / np.cumsum(g * o_ref)
    tw = np.pad(np.cumsum(g[1:] * tr[:, :-1], axis=-1), ((0, 0), (1, 0)))
    root_w, root_z = np.sqrt(wr), np.sqrt(zr)
    mixed = [
        (1, one), (2, one), (1, tr), (1, tr**2), (0, tr), (0, tr**2), (1, tw), (1, tw / tr),
        (0.5, one), (0.5, tw**0.25),
    ]  # fmt: skip
    water = [
        (1, wr), (0.5, root_w), (1, wr**2 / ww), (1, wr * dt), (2, wr**2), (0.5, root_w * dt),
        (0.25, wr**0.25), (0.5, root_w * wr / ww), (3, wr**3), (4, wr**4), (1, wr * dt * abs(dt)),
        (4, ww**4), (2, ww**2), (1, wr**2 / tr), (1, wr**2 / tr**4),
    ]  # fmt: skip
    ozone = [
        (1, zr), (0.5, root_z), (1, zr * dt), (2, zr**2), (0.5, root_z * dt), (1, zr**2 * zw),
        (0.5, root_z * zr / zw), (1, zr * zw), (1.5, zr * np.sqrt(zw)), (1, zw), (2, zw**2),
    ]  # fmt: skip
    return [*mixed, *water, *ozone]


def cumulative_depth(
    table: DepthTable, channels: list[int], edges: NDArray, layers: NDArray, view_zenith: NDArray
) -> NDArray:
    """Optical depth from space to each layer edge, shaped (channel, path, profile, level).

    `edges` are the table's pressures cut off at the ground, `layers` the mean temperature, water
    and ozone between them, and `view_zenith` is (path, profile) in degrees.
    """
    coefficients = table.coefficients[:, [table.channels.index(c) for c in channels]]
    share_above_ground = np.diff(edges) / np.diff(table.pressure)
    by_power: dict[float, NDArray] = {}
    for (power, rest), coefficient in zip(_predictors(table, layers), coefficients, strict=True):
        by_power[power] = by_power.get(power, 0) - coefficient[:, None, None] * rest

    def depth(secant: NDArray, profiles: NDArray | slice) -> NDArray:
        total = sum(term[:, :, profiles] * secant**power for power, term in by_power.items())
        return np.cumsum(np.maximum(total, 0) * share_above_ground[profiles], axis=-1)[:, 0]

    thickness = _SCALE_HEIGHT_PER_KELVIN * layers[0] * np.diff(np.log(edges))
    base_height = np.cumsum(thickness[:, ::-1], axis=-1)[:, ::-1] - thickness
    paths = []
    for zenith in np.radians(view_zenith)[..., None]:
        secant = (1 - (np.sin(zenith) * EARTH_RADIUS / (EARTH_RADIUS + base_height)) ** 2) ** -0.5
        excess = np.maximum(1 / np.cos(zenith) / _FITTED_SECANT, 1)
        path = depth(secant / excess, slice(None))
        # Past its range the regression is up to 10 K off, so continue it as a power law.
        steep = excess[:, 0] > 1
        anchor = depth((secant / excess)[steep] * _ANCHOR_SECANT / _FITTED_SECANT, steep)
        ratio = np.maximum(path[:, steep], 1e-12) / np.maximum(anchor, 1e-12)
        exponent = np.clip(np.log(ratio) / np.log(_FITTED_SECANT / _ANCHOR_SECANT), 0, 1)
        path[:, steep] *= excess[steep] ** exponent
        paths.append(path)
    return np.pad(np.stack(paths, axis=1), ((0, 0), (0, 0), (0, 0), (1, 0)))
