"""Fitting the gross temperature test: how cold clear ground gets, by latitude, season and height."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.optimize import linprog

from riftes_xr.core.screen import LAPSE_RATE, season

STEP = 2.5  # degrees between the fitted rows and columns
_BAND = 5.0  # degrees of latitude either side that a row is fitted to
#: K, by absolute latitude. The profiles are a few days of weather. Poleward, those miss the long
#: calm nights; in the tropics they miss the peaks, and humid air cools a steep view.
_MARGIN = ([20, 30, 45, 65], [15, 5, 5, 20])


def _lower_envelope(temperature: NDArray, wave: NDArray) -> NDArray:
    """The highest ``mean + amplitude * wave`` that lies under every temperature."""
    design = np.column_stack([np.ones_like(wave), wave])
    return linprog([-1, 0], design, temperature, bounds=[(None, None), (0, None)]).x


def fit_climatology(profiles: xr.Dataset) -> dict[str, Any]:
    """Fit the coldest surface, reduced to sea level, and find the highest terrain near each place.

    One limit a latitude would have to let Tibet through, and so would pass most cloud over the
    plains and seas beside it.
    """
    latitude, longitude = profiles["latitude"].values, profiles["longitude"].values
    height = np.maximum(profiles["surface_altitude"].values, 0)
    surface = np.fmin(profiles["t2m"].values, profiles["skin_temperature"].values)
    reduced = surface + LAPSE_RATE * height
    wave = season(latitude, profiles["time"].dt.month.values)

    rows, columns = np.arange(-90, 90 + STEP, STEP), np.arange(-180, 180, STEP)
    fitted, terrain = [], []
    for row in rows:
        # Few profiles lie over the Southern Ocean, so a band widens until it has enough.
        distance = abs(latitude - row)
        band = distance <= max(_BAND, np.sort(distance)[min(300, len(distance) - 1)])
        fitted.append(_lower_envelope(reduced[band], wave[band]))
        near = distance <= STEP
        apart = abs((longitude[near] - columns[:, None] + 180) % 360 - 180)
        reach = STEP / max(np.cos(np.radians(row)), 0.05)
        terrain.append(np.where(apart <= reach, height[near], 0).max(axis=1, initial=0))
    mean, amplitude = np.transpose(fitted)
    return {
        "latitude": rows.tolist(),
        "longitude": columns.tolist(),
        "mean": np.round(mean - np.interp(abs(rows), *_MARGIN), 1).tolist(),
        "amplitude": np.round(amplitude, 1).tolist(),
        "terrain_hm": np.ceil(np.array(terrain) / 100).astype(int).tolist(),
    }
