"""What one frame shows for or against a kernel, as numbers for the judge to weigh."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..model import Array
from ..model.patch import Patch
from ..operators.blur import Blur
from ..operators.canvas import Canvas
from ..operators.derivatives import edge_strength, gradient, gradient_power
from ..operators.edges import regularity
from ..operators.fourier import convolve, fast_length, inverse
from ..operators.kernels import centred, extent, odd, points, resized, similarity
from ..operators.resampling import rescaled_kernels, shrunk
from .edge_energy import above_the_noise, edge_energies
from .periodogram import SHARP_EXPONENT, periodogram
from .spectrum import canvas_cost

_WIDEST, _LEAST_REDUCED = 33, 128  # pixels: a blur, and a frame's side
_TINY = 1e-12


class Indicators(NamedTuple):
    """Gains are natural logarithms, against no blur unless they say otherwise."""

    faint_edges: float
    """The gain in the cost of a cartoon that keeps faint edges."""
    strong_edges: float
    phase: float
    """The same against the kernel turned by half a circle, which has the same spectrum."""
    ripples: float
    """The gain in the spectrum's likelihood, for a scene of any smooth spectrum."""
    coarse_edges: float
    """These three again at half the size, where compression has left the frame nearly intact."""
    coarse_phase: float
    coarse_ripples: float
    power_law: float
    """The gain in the spectrum's likelihood, for a scene as sharp as most."""
    sparsity: float
    """The gain in the sparsity of the gradients, under a linear restoration."""
    change: float
    """The log of how far that restoration moves the frame, over the noise."""
    overshoot: float
    """How much of that change lies beyond the frame's range."""
    area: float
    """The log of the area that the kernel's light covers."""
    sprawl: float
    """The kernel's extent over the frame's side."""
    core: float
    """The kernel's largest share in 3 × 3 pixels."""
    asymmetry: float
    contrast: float
    """The log of the strong edges' height over the noise."""
    compressed: float
    grain: float
    """How far the edges keep to one direction. A search can take such lines for a trail."""
    lattice: float
    """The same for two directions at right angles."""


def indicators(
    frame: Patch, kernels: list[Array], compressed: bool, like: Sequence[Array] = ()
) -> list[Indicators]:
    """For each kernel (1, 1, dy, dx), all on one part of a single frame.

    The part and its scale are those that the kernels of `like` got, so that both can be compared.
    """
    lines = regularity(frame.value[0, 0], frame.known[0])
    snug = [centred(resized(k, max(extent(k, lost=0.002), 3))) for k in (*kernels, *like)]
    widest = max(extent(kernel, lost=0.1) for kernel in snug[len(kernels) :] or snug)
    frame, snug = _reduced(frame, snug, widest)
    size, kernels = max(kernel.shape[-1] for kernel in snug), snug[: len(kernels)]
    every = np.concatenate([resized(k, size) for k in (points((1, 1), 1), *kernels)])
    (part, fine), (half, coarse) = (above_the_noise(frame, every, s) for s in (1, 0.5))
    shown, coarsely = _views(part, fine), _views(half, coarse)
    shown[:, 3], coarsely[:, 3] = (views[0, 3] - views[:, 3] for views in (shown, coarsely))
    for views in (shown, coarsely):
        views[:, 2] -= views[:, :2].mean(1)
        views[:, :2] = views[0, :2] - views[:, :2]
    power_law = _power_law_costs(frame.busiest(max(512, 4 * size)), every)
    contrast = np.log(edge_strength(part.value, part.known) / (part.noise[0] ** 2 + _TINY) + 1) / 2
    rows = [
        (
            *shown[at, :4],
            coarsely[at, :2].mean(),
            *coarsely[at, 2:4],
            power_law[0] - power_law[at],
            shown[0, 4] - shown[at, 4],
            *shown[at, 5:],
            *_shape(kernel[0, 0], frame.side),
            contrast,
            compressed,
            *lines,
        )
        for at, kernel in enumerate(kernels, 1)
    ]
    return [Indicators._make(map(float, row)) for row in rows]


def _reduced(frame: Patch, kernels: list[Array], widest: int) -> tuple[Patch, list[Array]]:
    """Halved until the blur is of a usual size. A long trail is never quite the same everywhere."""
    scale = 1.0
    while widest * scale > _WIDEST and frame.side * scale / 2 >= _LEAST_REDUCED:
        scale /= 2
    if scale == 1:
        return frame, kernels
    canvas = shrunk(frame.value, frame.known, scale, 2)
    small = Patch(canvas.crop(canvas.observed), canvas.crop(canvas.known), frame.noise * scale)
    return small, [rescaled_kernels(k, scale, odd(k.shape[-1] * scale + 2)) for k in kernels]


def _views(part: Patch, kernels: Array) -> Array:
    """(kernel, 7): two edge energies, the turned kernel's, the spectral cost, and `_restored`."""
    rows = []
    for kernel in kernels[:, None]:
        canvas = part.completed(kernel)
        energies = turned = edge_energies(canvas, kernel)
        if not np.allclose(kernel, np.flip(kernel), atol=1e-3 * kernel.max()):
            turned = edge_energies(part.completed(np.flip(kernel)), np.flip(kernel))
        noise = float(part.noise[0])
        spectral = canvas_cost(canvas, kernel, noise)
        rows.append([*energies, np.mean(turned), spectral, *_restored(canvas, kernel, noise)])
    return np.array(rows)


def _restored(canvas: Canvas, kernel: Array, noise: float) -> tuple[float, float, float]:
    """The log of ℓ1 over ℓ2 of a Wiener restoration's gradients, its change and its overshoot."""
    blur, known = Blur(kernel, canvas.known), canvas.known[0]
    if not known.any():
        return 0, 0, 0
    penalty = np.float32(0.004 + (noise / 0.07) ** 2) * gradient_power(*canvas.shape)
    sharp = inverse(blur.backproject(canvas.observed) / (blur.power[0] + penalty), canvas.shape)[0]
    slopes = np.square(gradient(sharp)).sum(0)[known] + _TINY
    sharp, seen = sharp[known], canvas.observed[0, 0][known]
    change = np.mean((sharp - seen) ** 2) + _TINY
    beyond = np.mean((sharp - sharp.clip(seen.min(), seen.max())) ** 2)
    return (
        float(np.log(np.sqrt(slopes).mean() / np.sqrt(slopes.mean()))),
        float(np.log(1 + change / (noise**2 + _TINY)) / 2),
        float(np.sqrt(beyond / change)),
    )


def _power_law_costs(frame: Patch, kernels: Array) -> Array:
    side = min(fast_length(max(2 * kernels.shape[-1], 64)), 192, frame.side // 16 * 8)
    spectrum = periodogram(frame.value[0, 0], frame.known[0], float(frame.noise[0]), side)
    if spectrum is None:
        return np.zeros(len(kernels))
    cut = resized(kernels[:, 0], min(kernels.shape[-1], side - 1))
    return np.array([spectrum.cost(kernel, 0, 2, SHARP_EXPONENT) for kernel in cut])


def _shape(kernel: Array, side: int) -> tuple[float, float, float, float]:
    energy = float(np.square(kernel).sum())
    return (
        -np.log(energy),
        extent(kernel, lost=0.03) / side,
        9 * ndimage.uniform_filter(kernel, 3, mode="constant").max(),
        1 - convolve(np.pad(kernel, len(kernel) // 2), kernel).max() / energy,
    )


_EXACT = 0.002


class Consensus(NamedTuple):
    """All are 0 for a kernel that has no rivals."""

    rivalled: float = 0
    agreement: float = 0
    """The kernel's similarity to the nearest estimate but its own source."""
    shared_blur: float = 0
    """How far that exceeds its similarity to a point, on which any failed searches agree."""
    rival_blur: float = 0
    """The most shared blur that an estimate unlike this kernel has."""
    edges_behind: float = 0
    """How far the kernel lies behind the best estimate in each of three indicators."""
    phase_behind: float = 0
    ripples_behind: float = 0
    confirmed_shape: float = 0
    """The shared blur of a kernel that is exactly symmetric, as only a family's is."""


def consensus(kernels: Sequence[Array], shown: Sequence[Indicators], voters: int) -> Array:
    """(kernel, `Consensus`). The first `voters` are independent; the rest were made from them."""
    if voters < 2:
        return np.array([Consensus()] * len(kernels), float)
    planes = [kernel[0, 0] for kernel in kernels]
    alike = np.array([[similarity(own, other) for other in planes[:voters]] for own in planes])
    agreement = np.sort(alike)[:, -2]
    shared = np.maximum(agreement - [similarity(own, points((), 1)) for own in planes], 0)
    rival = (shared[:voters] * (1 - alike)).max(1)
    gains = np.array(
        [(s.faint_edges + s.strong_edges, s.phase + s.coarse_phase, s.ripples) for s in shown]
    )
    behind = gains[:voters].max(0) - gains
    confirmed = shared * [abs(s.asymmetry) < _EXACT for s in shown]
    return np.column_stack([np.ones(len(planes)), agreement, shared, rival, behind, confirmed])
