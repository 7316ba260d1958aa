"""PSFs of a few parameters, fitted to a frame's spectrum.

A free-form search prunes a broad PSF to a fragment, and misses its faint wings.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import product
from typing import Literal

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from .. import journal
from ..model import Array, Parameters, Patches, stage
from ..model.patch import Patch, by_channel
from ..model.psf_estimate import Origin, PsfEstimate
from ..operators import families
from ..operators.fourier import inverse
from ..operators.kernels import centred, extent, points, resized, stacked
from ..scores.periodogram import SHARP_EXPONENT, Periodogram, periodogram

Name = Literal["gaussian", "disc", "wave-optics", "line"]
_SIDES = (40, 64, 96, 160)  # of the periodogram's blocks
_BLURS_PER_BLOCK = 2.5
_PARAMETER_PENALTY = 0.0005  # nats per frequency that one more parameter must gain
_STEP_SCALES = (1, 1, 0.5, 0.5, 0.25)  # of the steps, in each sweep over the parameters


@dataclass(frozen=True)
class _Family:
    kernel: Callable[..., Array]
    starts: Callable[[Periodogram, float], Iterable[tuple[float, ...]]]
    """Parameters to try first, for a blur up to a radius."""
    steps: tuple[float, ...]
    """The first step along each parameter."""


def _log_radii(min_radius: float, max_radius: float, ratio: float) -> list[float]:
    return list(np.arange(np.log(min_radius), np.log(max_radius), np.log(ratio)))


def _line_starts(spectrum: Periodogram, max_radius: float) -> Iterable[tuple[float, ...]]:
    """The cepstrum of straight motion has its deepest dip at the path's length."""
    side = len(spectrum.taper)
    cepstrum = inverse(np.log(spectrum.measured + 1e-20), (side, side))[: side // 2]
    y, x = np.indices(cepstrum.shape)
    x = (x + side // 2) % side - side // 2
    cepstrum[(np.hypot(y, x) < 3) | (np.hypot(y, x) > 2 * max_radius)] = 0
    return [(x.flat[at], y.flat[at], 0.4) for at in np.argsort(cepstrum, None)[:4]]


_FAMILIES: dict[Name, _Family] = {
    "gaussian": _Family(
        lambda sigma, a, b: families.gaussian(np.exp(sigma), complex(a, b)),
        lambda _, max_radius: product(_log_radii(0.4, max_radius / 2, 1.3), [0], [0]),
        (0.1, 0.1, 0.1),
    ),
    "disc": _Family(
        lambda radius, soft, rim: families.disc(np.exp(radius), abs(soft), rim),
        lambda _, max_radius: product(_log_radii(1.5, max_radius, 1.1), [0.5], [0]),
        (0.04, 0.25, 0.5),
    ),
    "wave-optics": _Family(
        lambda radius, cutoff, spherical, a, b: families.wave_optics(
            np.exp(radius), min(np.exp(cutoff), 0.9), spherical, complex(a, b)
        ),
        lambda _, max_radius: product(
            _log_radii(2, max_radius, 1.2), np.log([0.3, 0.55]), [0], [0], [0]
        ),
        (0.07, 0.15, 0.15, 0.06, 0.06),
    ),
    "line": _Family(
        lambda x, y, soft: families.line(complex(x, y), abs(soft)), _line_starts, (0.5, 0.5, 0.25)
    ),
}


class FitParametric(Parameters):
    families: list[Name] = Field(list(_FAMILIES), min_length=1, description="The shapes to try.")
    exponent: PositiveFloat = Field(
        SHARP_EXPONENT, description="A sharp scene's power falls by this power of the frequency."
    )
    psf_size: PositiveInt | None = Field(None, description="The blur's extent, at most.")


@stage("parametric-psf", per_patch=True)
def parametric_psf(patches: Patches, settings: FitParametric) -> PsfEstimate:
    """Fit defocus, soft optics or straight motion to each frame, by the likelihood of its spectrum.

    The shapes are a Gaussian, a disc or ring, the wave optics of defocus with spherical aberration
    and astigmatism, and a line.
    """

    def estimate(patch: Patch, channel: int) -> Array:
        found = [_fitted(patch.of_frames([k]), settings) for k in range(len(patch.value))]
        return centred(stacked(found)[:, None])

    return PsfEstimate.of(by_channel(patches, estimate), Origin.PARAMETRIC)


def _fitted(frame: Patch, settings: FitParametric) -> Array:
    """The likeliest kernel of any family, for one frame.

    Small blocks give a periodogram of low variance; larger ones are used if the blur needs them.
    """
    kernel, name = points((), 1), "none"
    for side in _SIDES[1:] if frame.side >= 2 * _SIDES[1] else _SIDES[:1]:
        spectrum = periodogram(frame, side)
        if spectrum is None:
            break
        max_radius = max(min(side / _BLURS_PER_BLOCK, settings.psf_size or np.inf) / 2, 2.1)
        fits = {
            n: _coordinate_search(_FAMILIES[n], spectrum, max_radius, settings)
            for n in settings.families
        }
        name = min(fits, key=lambda each: fits[each][0])
        kernel = fits[name][1]
        if extent(kernel, lost=0.15) < 1.4 * max_radius:
            break
    journal.choose("family", name)
    return kernel


def _coordinate_search(
    family: _Family, spectrum: Periodogram, max_radius: float, settings: FitParametric
) -> tuple[float, Array]:
    """The lowest cost in one family and its kernel, by stepping along each parameter in turn."""
    costs: dict[tuple[float, ...], float] = {}

    def kernel(point: tuple[float, ...]) -> Array:
        whole = family.kernel(*point)
        return resized(whole, min(len(whole), len(spectrum.taper) - 1))

    def cost(point: tuple[float, ...]) -> float:
        if point not in costs:
            fits = extent(own := kernel(point), lost=0.3) <= 2 * max_radius + 1
            costs[point] = spectrum.cost(own, 0, 2, settings.exponent) if fits else np.inf
        return costs[point]

    best = min(family.starts(spectrum, max_radius), key=cost)
    for share, step in product(_STEP_SCALES, np.diag(family.steps)):
        best = min(best, tuple(best + share * step), tuple(best - share * step), key=cost)
    return cost(best) + _PARAMETER_PENALTY * len(best), kernel(best)
