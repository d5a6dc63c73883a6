"""Temperature-emissivity separation (TES), as Eqs. 5-18 of the RIFTES paper give it.

Radiances are in W m-2 sr-1 um-1 and shaped (band, ...). This is the reference for the kernel.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from riftes_xr.core.flags import QA
from riftes_xr.core.planck import Planck

MAX_EMISSIVITY = 0.99
#: NEM emissivities outside this range are a failure. The top leaves room for noise, which lifts
#: them past 1 where the sky is brighter than the ground.
NEM_RANGE = (0.5, 1.05)
#: Bands whose emissivity is this close to the highest share in the final temperature.
TIE_WIDTH = 1e-4
#: Where ``(B(T) - L_sky) / B(T)`` is below this in any band, emissivity is barely constrained.
MIN_CONTRAST = 0.05


class MmdCurve(NamedTuple):
    """The empirical law ``emissivity_min = a - b MMD^c``."""

    a: float
    b: float
    c: float

    def minimum(self, mmd: NDArray) -> NDArray:
        """The lowest emissivity of a spectrum with this max-min difference."""
        return self.a - self.b * mmd**self.c


class Separation(NamedTuple):
    """Temperature in K, emissivity by band, and `QA` bits."""

    temperature: NDArray
    emissivity: NDArray
    qa: NDArray


def flag(condition: ArrayLike, bit: QA) -> NDArray:
    """`bit` where `condition` holds and 0 elsewhere, as uint16."""
    return np.multiply(condition, np.uint16(bit))


def surface_temperature(
    ground: NDArray, sky: NDArray, emissivity: NDArray | float, planck: Planck
) -> NDArray:
    """Each band's temperature, ``B^-1((L_ground - (1 - e) L_sky) / e)`` (Eqs. 5 and 18)."""
    return planck.temperature((ground - (1 - emissivity) * sky) / emissivity)


def nem_flags(emissivity: NDArray, blackbody: NDArray, sky: NDArray) -> NDArray:
    """The range and contrast checks on a finished NEM. NaN fails the first."""
    in_range = ((emissivity >= NEM_RANGE[0]) & (emissivity <= NEM_RANGE[1])).all(axis=0)
    low_contrast = (blackbody - sky < MIN_CONTRAST * blackbody).any(axis=0)
    return flag(~in_range, QA.TES_FAILED) | flag(low_contrast, QA.LOW_CONTRAST)


@np.errstate(all="ignore")
def nem(
    ground: NDArray, sky: NDArray, planck: Planck, max_emissivity: float = MAX_EMISSIVITY
) -> Separation:
    """The normalised emissivity method in closed form (Eq. 14).

    ``T = max(T_i)`` at `max_emissivity`, then ``e = (L_ground - L_sky) / (B(T) - L_sky)``.
    """
    temperature = surface_temperature(ground, sky, max_emissivity, planck).max(axis=0)
    blackbody = planck.radiance(temperature[np.newaxis])
    emissivity = (ground - sky) / (blackbody - sky)
    return Separation(temperature, emissivity, nem_flags(emissivity, blackbody, sky))


@np.errstate(all="ignore")
def iterative_nem(
    ground: NDArray,
    sky: NDArray,
    planck: Planck,
    max_emissivity: float = MAX_EMISSIVITY,
    *,
    rounds: int = 13,
    tolerance: float = 0.015,
) -> Separation:
    """The normalised emissivity method by iteration (Eqs. 5-8).

    A pixel has converged, and is left alone, once no band's emitted radiance moves by more than
    `tolerance` (W m-2 sr-1 um-1; by default the sensor noise). It has diverged if a larger move
    grows: each move is the last one times ``L_sky / B(T)``.
    """
    shape = ground.shape
    ground, sky = ground.reshape(len(ground), -1), sky.reshape(len(sky), -1)
    emissivity = np.full_like(ground, max_emissivity)
    temperature = np.empty_like(ground[0])
    last_move = np.full_like(ground, np.inf)
    qa = np.zeros(temperature.shape, np.uint16)
    active = np.arange(temperature.size)
    for _ in range(rounds):
        e, reflected = emissivity[:, active], sky[:, active]
        emitted = ground[:, active] - (1 - e) * reflected
        temperature[active] = t = planck.temperature(emitted / e).max(axis=0)
        emissivity[:, active] = updated = emitted / planck.radiance(t[np.newaxis])
        move = np.abs(updated - e) * reflected
        moving = move > tolerance
        diverged = (moving & (move > last_move[:, active])).any(axis=0)
        qa[active[diverged]] = QA.TES_FAILED | QA.NEM_DIVERGED
        last_move[:, active] = move
        active = active[moving.any(axis=0) & ~diverged]
        if not active.size:
            break
    qa[active] = QA.TES_FAILED | QA.NEM_NOT_CONVERGED
    qa |= nem_flags(emissivity, planck.radiance(temperature[np.newaxis]), sky)
    return Separation(
        temperature.reshape(shape[1:]), emissivity.reshape(shape), qa.reshape(shape[1:])
    )


@np.errstate(all="ignore")
def ratio_mmd(
    first: Separation, ground: NDArray, sky: NDArray, planck: Planck, curve: MmdCurve
) -> Separation:
    """Finish TES from a NEM result (Eqs. 16-18). Failed pixels become NaN.

    The temperature comes from the band of highest emissivity. A strict choice would jump when
    rounding reorders two equal bands, so a band's weight instead falls linearly from 1 at the
    highest emissivity to 0 at `TIE_WIDTH` below it.
    """
    beta = first.emissivity / first.emissivity.mean(axis=0)
    mmd = beta.max(axis=0) - beta.min(axis=0)
    emissivity = beta * curve.minimum(mmd) / beta.min(axis=0)
    weight = np.maximum(1 - (emissivity.max(axis=0) - emissivity) / TIE_WIDTH, 0)
    by_band = surface_temperature(ground, sky, emissivity, planck)
    temperature = (weight * by_band).sum(axis=0) / weight.sum(axis=0)
    return conclude(temperature, emissivity, first.qa)


def conclude(temperature: NDArray, emissivity: NDArray, qa: NDArray) -> Separation:
    """Flag what is unphysical, and blank whatever has failed."""
    physical = np.isfinite(temperature) & (emissivity.max(axis=0) <= 1)
    qa = qa | flag(~physical, QA.TES_FAILED)
    failed = qa & np.uint16(QA.TES_FAILED) > 0
    return Separation(
        np.where(failed, np.nan, temperature), np.where(failed, np.nan, emissivity), qa
    )


def tes(
    ground: NDArray,
    sky: NDArray,
    planck: Planck,
    curve: MmdCurve,
    max_emissivity: float = MAX_EMISSIVITY,
) -> Separation:
    """Closed-form TES: `nem`, then `ratio_mmd`."""
    return ratio_mmd(nem(ground, sky, planck, max_emissivity), ground, sky, planck, curve)
