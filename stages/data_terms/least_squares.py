"""The data term for Gaussian noise, in the form that any prior can use."""

import numpy as np
from scipy import ndimage

from ..model import Array, Window
from ..operators.arrays import Shape
from ..operators.blur import Blur
from ..operators.canvas import lay_out
from ..operators.derivatives import gradient_power
from ..operators.fourier import (
    fast_length,
    forward,
    inverse,
    near_origin,
    power,
    solve_diagonal,
    transfer,
)
from ..operators.kernels import extent, is_point
from ..solvers.completion import Tether, complete_jointly, complete_surround, smoothness
from .misfit import excess_misfit
from .stabiliser import Stabiliser

_FIRST_STEPS, _LATER_STEPS = 16, 2  # for holes; shared among the frames, which fill each other's
_DOUBTED_STEPS = 3
_PLAINLY_WRONG, _AROUND = 4, 31  # only within so many pixels of so much excess is any doubted
_STRONGEST_PULL = 4  # a pixel that is held more firmly is not worth moving
_LEAST_POWER = 3e-4  # what the blur passes less of is left to the prior
_CLOSE = 0.15  # of the noise
_MOST_ROUNDS = 30
_TAIL, _USUAL_REACH, _LONGEST_REACH, _REACH_CANVAS = 1.5e-4, 36, 384, 512
GAP = 16  # pixels beyond what the blur needs, so that opposite edges do not feel each other
_SHARP_START = 0.15  # of the penalty that suits a Gaussian scene: a sparse prior does the rest


class DataTerm:
    """The misfit Σₖ ‖hₖ ∗ u − gₖ‖² over a window's known pixels, weighted by each frame's noise."""

    def __init__(self, window: Window, kernels: Array) -> None:
        noise = window["noise"].values
        self.canvas = lay_out(
            window["value"].values, window["known"].values, kernels.shape[-1] + GAP
        )
        self.origin = int(window["y"].values[0]), int(window["x"].values[0])
        """The picture's row and column at the canvas's corner."""
        self.colour: bool = window.attrs["colour"]
        self.noise = float(np.sum(noise**-2.0) ** -0.5)
        """The standard deviation of the noise in the frames' weighted mean."""
        self.stabiliser = Stabiliser.of(window, blurred=not is_point(kernels).any())
        """Its `forward` makes that noise the same at every level, and `inverse` undoes it."""
        self._share = ((self.noise / noise) ** 2).astype(np.float32)[:, None, None, None]
        self._blur = blur = Blur(kernels, self.canvas.known)
        self._power = blur.power[0] if len(noise) == 1 else (self._share * blur.power).sum(0)
        # One frame's blur has zeros, at which an error in the surround rings far into the window.
        complete_surround(
            self.canvas, blur.power, noise, rounds=_MOST_ROUNDS if len(noise) == 1 else 1
        )
        # The surround far from any hole stays, so that a tile with none treats it alike.
        self._free = self.canvas.near_holes(kernels.shape[-1]) if self.canvas.has_holes else None
        self._backprojection = blur.backproject(self.canvas.observed, self._share)
        self._variance = (noise**2).astype(np.float32)[:, None, None]
        self._tether: Tether | None = None

    def doubt(self, restored: Array, window: Window) -> bool:
        """Weigh down the pixels that a first picture does not explain; say if there were any."""
        canvas, predicted = self.canvas, self._blur.predict(forward(restored))
        of_model = window["model_error"].values[:, None, None] ** 2
        of_noise = self._variance - of_model
        if "gain" in window:  # lights are noisier than the quiet parts that gave the noise
            dark, gain = (window[n].values[..., None, None] for n in ("dark_variance", "gain"))
            of_noise = np.maximum(of_noise, (dark + gain * predicted).mean(1))
        excess = excess_misfit(canvas, predicted, of_noise, of_model)
        if not (wrong := excess > _PLAINLY_WRONG * self._variance).any():
            return False
        doubted = ndimage.maximum_filter(wrong, _AROUND, axes=(1, 2)) & canvas.known
        doubted &= _STRONGEST_PULL * excess > self._variance
        pull = np.divide(self._variance, excess, out=np.zeros_like(excess), where=doubted)
        self._tether = Tether(canvas.observed.copy(), pull)
        self._free = doubted if self._free is None else doubted | self._free
        return True

    def start(self) -> Array:
        """A first picture (c, y, x) on the canvas: sharp but noisy."""
        divisor = self._power + _start_penalty(self.noise, self.canvas.shape)
        return self._picture(self._backprojection * (1 / divisor), divisor, _FIRST_STEPS)

    def minimise(self, penalty: Array | float, target: Array) -> Array:
        """The u with `(HᵀH + penalty) u = Hᵀg + target`; `penalty` may be a spectrum."""
        divisor = self._power + penalty
        spectrum = solve_diagonal(target, self._backprojection, divisor)
        return self._picture(spectrum, divisor, _LATER_STEPS)

    def solve(self, stiffness: Array | float, force: Array) -> Array:
        """`minimise`, under the names of version 1.0."""
        return self.minimise(stiffness, force)

    def _picture(self, spectrum: Array, divisor: Array, steps: int) -> Array:
        steps = max(steps // len(self._share), steps // 4, _DOUBTED_STEPS * bool(self._tether))
        if steps and self._free is not None:
            before, gain, close = spectrum, 1 / divisor, _CLOSE * self.noise
            spectrum = complete_jointly(
                self.canvas,
                self._blur,
                self._share,
                gain,
                before,
                steps,
                self._free,
                close,
                self._tether,
            )
            self._backprojection += (spectrum - before) * divisor
        return inverse(spectrum, self.canvas.shape, overwrite=True)


def _start_penalty(noise: float, shape: Shape) -> Array:
    """That of the first picture, whose filter reaches further than any later step's."""
    floor = np.float32(_LEAST_POWER) * np.minimum(20 * gradient_power(*shape), 1)
    return np.asarray(_SHARP_START * smoothness(noise, shape) + floor)


def reach_of(kernels: Array, noise: Array) -> int:
    """How far an error spreads: the radius beyond which the first picture's filter has died away.

    It is many times the blur's extent where that nearly removes some frequencies in every frame.
    """
    side, total = fast_length(max(_REACH_CANVAS, 2 * kernels.shape[-1])), np.sum(noise**-2.0)
    passed = np.zeros((kernels.shape[1], side, side // 2 + 1), np.float32)
    for own, sigma in zip(kernels, noise, strict=True):
        passed += power(transfer(own, (side, side))) * np.float32(sigma**-2 / total)
    lost = 1 - passed / (passed + _start_penalty(float(total**-0.5), (side, side)))
    energy = near_origin(lost.astype(np.complex64), (side, side), side - 1) ** 2
    # A long tail also means more error at the window's edge, so the reach grows faster than it.
    radius = extent(energy, lost=_TAIL) // 2
    return int(min(radius * max(1.4, radius / _USUAL_REACH), _LONGEST_REACH))
