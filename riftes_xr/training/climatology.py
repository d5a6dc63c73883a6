"""Fitting the gross temperature test: how cold clear ground gets, by place and season.

One limit a latitude would have to let Tibet and Manchuria through, and so would pass most cloud
over milder land. The limit therefore follows the coldest profiles of the surrounding region.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.polynomial import legendre
from numpy.typing import NDArray

from riftes_xr.core.screen import SEASONS, season
from riftes_xr.geo.location import unwrap

_ROWS, _COLUMNS = np.arange(-90.0, 91, 5), np.arange(-180.0, 180, 5)
_REACH = (5.0, 20.0)  # degrees of latitude and longitude
_FEWEST = 30  # profiles; a region grows until it has them
#: The margin lets this share of a day's profiles survive limits fitted without that day.
_SURVIVAL = 0.99
#: More margin (K) by absolute latitude. A pixel on a peak or in a frost hollow is colder than a
#: weather model's cell, and a few days of weather miss the long, calm polar nights.
_LOCAL_MARGIN = ([45, 65], [8, 18])
#: No limit is warmer (K), since high tropical ground looks this cold under a clear sky.
_WARMEST = 260.0


class _Ground(NamedTuple):
    latitude: NDArray
    longitude: NDArray
    season: NDArray
    temperature: NDArray


def _trend(latitude: NDArray, wave: NDArray) -> NDArray:
    """The terms of a smooth fit by latitude and season."""
    terms = legendre.legvander(np.abs(latitude) / 45 - 1, 3)
    return np.hstack([terms, terms * wave[:, None]])


def _coldest(known: _Ground, latitude: NDArray, longitude: NDArray, wave: NDArray) -> NDArray:
    """The coldest known ground around each place and season, moved there along the trend."""
    design = _trend(known.latitude, known.season)
    coefficients = np.linalg.lstsq(design, known.temperature)[0]
    anomaly = known.temperature - design @ coefficients
    coldest = _trend(latitude, wave) @ coefficients
    for index, (y, x, s) in enumerate(zip(latitude, longitude, wave, strict=True)):
        alike = abs(known.season - s) <= 0.6
        east = unwrap(known.longitude[alike] - x, 0)
        distance = np.hypot((known.latitude[alike] - y) / _REACH[0], east / _REACH[1])
        reach = max(1, np.partition(distance, _FEWEST)[_FEWEST])
        coldest[index] += anomaly[alike][distance <= reach].min()
    return coldest


def fit_climatology(profiles: xr.Dataset) -> dict[str, Any]:
    """Fit the limits in K on (season, latitude, longitude), with a cross-validated margin."""
    placed = profiles["time"].notnull() & np.isfinite(profiles["latitude"] + profiles["longitude"])
    profiles = profiles.isel(profile=placed.values)
    latitude = profiles["latitude"].values
    ground = _Ground(
        latitude,
        profiles["longitude"].values,
        season(latitude, profiles["time"].dt.month.values),
        np.fmin(profiles["t2m"].values, profiles.get("skin_temperature", profiles["t2m"]).values),
    )
    days = profiles["time"].values.astype("datetime64[D]")
    surprise = []
    for day in np.unique(days):
        others = _Ground(*(field[days != day] for field in ground))
        *place, temperature = (field[days == day] for field in ground)
        surprise.append(_coldest(others, *place) - temperature)
    margin = np.quantile(np.concatenate(surprise), _SURVIVAL)

    wave, y, x = np.meshgrid(SEASONS, _ROWS, _COLUMNS, indexing="ij")
    limit = _coldest(ground, y.ravel(), x.ravel(), wave.ravel()).reshape(y.shape)
    limit = np.minimum(limit - margin - np.interp(abs(y), *_LOCAL_MARGIN), _WARMEST)
    return {
        "margin": round(float(margin), 1),
        "latitude": _ROWS.tolist(),
        "longitude": _COLUMNS.tolist(),
        "limit": np.round(limit).astype(int).tolist(),
    }
