"""The masked residual network (DRNNMM, Eqs. 19-20) in NumPy: the reference for kernel and torch.

One trunk serves three kinds of model, which differ in what goes in and what comes out:

``paper``
    As published: radiances in, sigmoid blocks, and ground and sky radiance out of a Softplus.
``fast``
    Brightness temperatures in, ReLU, and ground radiance as a correction to the measured one.
``swedl``
    The paper's section 5.2: split-window coefficients out, which give ground temperatures.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from riftes_xr.core.planck import per_band

Kind = Literal["fast", "paper", "swedl"]
INPUTS = 6
#: Three ground radiances, three sky radiances and the logarithm of the LST uncertainty; or four
#: coefficients a band.
OUTPUTS: dict[Kind, int] = {"fast": 7, "paper": 7, "swedl": 12}
#: Bounds on that logarithm, which an input far from the training set could send anywhere.
LOG_SIGMA_RANGE = (-3.0, 3.0)


class Architecture(NamedTuple):
    """`blocks` residual blocks ``h + W2 f(W1 h)``, of widths `width`, `hidden` and `width`."""

    kind: Kind
    width: int
    hidden: int
    blocks: int

    def layer_shapes(self) -> list[tuple[int, int]]:
        """(outputs, inputs) of each layer in turn."""
        block = [(self.hidden, self.width), (self.width, self.hidden)]
        return [(self.width, INPUTS), *block * self.blocks, (OUTPUTS[self.kind], self.width)]


class Observation(NamedTuple):
    """Radiance (W m-2 sr-1 um-1) and temperature (K) by band, angle (degrees), PWV (kg m-2)."""

    radiance: NDArray
    temperature: NDArray
    view_zenith: NDArray
    pwv: NDArray

    @property
    def secant(self) -> NDArray:
        """The length of the path through the air, against the vertical."""
        return 1 / np.cos(np.radians(self.view_zenith))


class Scaling(NamedTuple):
    """The mean and standard deviation of the five `raw_features` in training."""

    mean: tuple[float, ...]
    std: tuple[float, ...]


class Layer(NamedTuple):
    """``weight @ x + bias``."""

    weight: NDArray
    bias: NDArray

    def __call__(self, x: NDArray) -> NDArray:
        """Apply the layer to (input, pixel)."""
        return self.weight @ x + self.bias[:, None]


def raw_features(kind: Kind, seen: Observation) -> NDArray:
    """The inputs before scaling and masking, shaped (5, pixel)."""
    if kind == "paper":
        l1, l2, l3 = seen.radiance
        return np.stack([l1, l2, l3 - l2, 1 / seen.secant, seen.pwv])
    t1, t2, t3 = seen.temperature
    return np.stack([t1 - t2, t2, t3 - t2, seen.secant, seen.pwv])


def features(kind: Kind, scaling: Scaling, seen: Observation) -> NDArray:
    """The z-scored inputs and the mask. Where PWV is NaN, it and the mask are 0 (Eq. 19)."""
    raw = raw_features(kind, seen)
    scaled = (raw - per_band(scaling.mean, raw)) / per_band(scaling.std, raw)
    mask = np.isfinite(seen.pwv)
    return np.vstack([scaled[:4], np.where(mask, scaled[4], 0), mask], dtype=raw.dtype)


def softplus(x: NDArray) -> NDArray:
    """``ln(1 + exp(x))``."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


@dataclass(frozen=True, eq=False)
class Network:
    """Trained layers. `calibration` multiplies the uncertainty without and with PWV."""

    architecture: Architecture
    scaling: Scaling
    layers: tuple[Layer, ...]
    calibration: tuple[float, float] = (1.0, 1.0)

    def outputs(self, seen: Observation) -> NDArray:
        """The last layer's values, shaped (output, pixel)."""
        kind = self.architecture.kind
        first, *inner, last = self.layers
        h = first(features(kind, self.scaling, seen))
        if kind == "fast":
            h = np.maximum(h, 0)
        for narrow, widen in zip(inner[::2], inner[1::2], strict=True):
            z = narrow(h)
            h = h + widen(np.maximum(z, 0) if kind == "fast" else 0.5 + 0.5 * np.tanh(z / 2))
        return last(h)

    def __call__(self, seen: Observation) -> tuple[NDArray, NDArray, NDArray]:
        """Ground-leaving and sky radiance by band, and the LST uncertainty in K."""
        out = self.outputs(seen)
        fast = self.architecture.kind == "fast"
        ground = seen.radiance + out[:3] if fast else softplus(out[:3])
        return ground, softplus(out[3:6]), self.uncertainty(out[6], seen.pwv)

    def uncertainty(self, log_sigma: NDArray, pwv: NDArray) -> NDArray:
        """The calibrated uncertainty in K, from the last output."""
        without, with_pwv = self.calibration
        sigma = np.exp(np.clip(log_sigma, *LOG_SIGMA_RANGE))
        return sigma * np.where(np.isfinite(pwv), with_pwv, without)
