"""The judge's features: what one frame, and the other estimates, show for or against a kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..model import Array
from ..model.patch import Patch
from ..operators.blur import Blur
from ..operators.canvas import Canvas
from ..operators.derivatives import edge_strength, gradient, gradient_power, regularity
from ..operators.fourier import convolve, fast_length, inverse
from ..operators.kernels import centred, extent, points, resized, similarity, stacked, trimmed
from ..operators.resampling import downscaled_kernels
from .edge_energy import above_the_noise, edge_energies
from .periodogram import SHARP_EXPONENT, periodogram
from .spectrum import canvas_cost

_MAX_BLUR, _MIN_SIDE = 33, 128  # pixels: a wider blur is halved, while the frame stays this large
_SYMMETRIC = 0.002
_TINY = 1e-12


class Indicators(NamedTuple):
    """Gains are natural logarithms, against no blur unless they say otherwise."""

    faint_edges: float
    """The gain in the edge energy of a cartoon that keeps faint edges."""
    strong_edges: float
    phase: float
    """The gain in edge energy against the kernel rotated by 180°, which has the same spectrum."""
    ripples: float
    """The gain in the spectrum's likelihood, for a scene of any smooth spectrum."""
    coarse_edges: float
    """The coarse gains are at half size, where compression has left the frame nearly intact."""
    coarse_phase: float
    coarse_ripples: float
    power_law: float
    """The gain in the spectrum's likelihood, for a scene with a typical sharp power law."""
    sparsity: float
    """The gain in the sparsity of the gradients, after a Wiener filter."""
    change: float
    """The log of how far that filter moves the frame, over the noise."""
    overshoot: float
    """The fraction of that change that lies beyond the frame's range."""
    area: float
    """The log of the kernel's effective area, 1 / Σh²."""
    relative_extent: float
    """The kernel's extent over the frame's side."""
    core: float
    """The kernel's largest mass in 3 × 3 pixels."""
    asymmetry: float
    """One minus the kernel's correlation with its rotation by 180°."""
    contrast: float
    """The log of the strong edges' height over the noise."""
    compressed: float
    """1 if the frame has an edge error, from lossy compression or from noise reduction."""
    stripes: float
    """How far the edges keep to one direction. A search can mistake stripes for motion blur."""
    lattice: float
    """How far they keep to two directions at right angles."""


class Consensus(NamedTuple):
    """How a kernel compares with independent estimates, which seldom share one mistake.

    All members are 0 if there are no such estimates.
    """

    has_rivals: float = 0
    agreement: float = 0
    """The kernel's similarity to the nearest estimate, other than the one that it came from."""
    shared_blur: float = 0
    """The agreement less the kernel's similarity to a point, on which failed searches agree."""
    rival_blur: float = 0
    """The largest `shared_blur` among the estimates that differ from this kernel."""
    edges_behind: float = 0
    """How far the kernel lies behind the best estimate, in each of three indicators."""
    phase_behind: float = 0
    ripples_behind: float = 0
    confirmed_shape: float = 0
    """`shared_blur` if the kernel is exactly symmetric, as only parametric ones are; else 0."""


def indicators(frame: Patch, kernels: list[Array], like: Sequence[Array] = ()) -> list[Indicators]:
    """The indicators of each kernel (1, 1, dy, dx), all on one part of a single frame.

    If kernels of `like` were measured before, their part and scale are used, so that all compare.
    """
    lines = regularity(frame.structure_tensor)
    tight = [centred(trimmed(kernel, lost=0.002)) for kernel in (*kernels, *like)]
    scale = _working_scale(frame, tight[len(kernels) :] or tight)
    frame = frame.downscaled(scale) if scale < 1 else frame
    tight = [downscaled_kernels(kernel, scale) for kernel in tight]
    size, kernels = max(kernel.shape[-1] for kernel in tight), tight[: len(kernels)]
    every = resized(stacked([points((1, 1), 1), *kernels])[:, 0], size)
    part, scaled = above_the_noise(frame, every)
    fine, coarse = _gains(part, scaled), _gains(*above_the_noise(frame, every, 0.5))
    power_law = _power_law_costs(frame.busiest(max(512, 4 * size)), every)
    contrast = np.log(edge_strength(part.value, part.known) / (part.noise[0] ** 2 + _TINY) + 1) / 2
    rows = [
        (
            *fine[at, :4],
            coarse[at, :2].mean(),
            *coarse[at, 2:4],
            power_law[0] - power_law[at],
            *fine[at, 4:],
            *_shape(kernel[0, 0], frame.side),
            contrast,
            frame.has_edge_error,
            *lines,
        )
        for at, kernel in enumerate(kernels, 1)
    ]
    return [Indicators._make(map(float, row)) for row in rows]


def consensus(kernels: Sequence[Array], own: Sequence[Indicators], independent: int) -> Array:
    """(kernel, `Consensus`). The kernels after the first `independent` derive from those."""
    if independent < 2:
        return np.array([Consensus()] * len(kernels), float)
    planes = [kernel[0, 0] for kernel in kernels]
    alike = np.array([[similarity(a, b) for b in planes[:independent]] for a in planes])
    agreement = np.sort(alike)[:, -2]
    shared = np.maximum(agreement - [similarity(plane, points((), 1)) for plane in planes], 0)
    rival = (shared[:independent] * (1 - alike)).max(1)
    gains = np.array(
        [(i.faint_edges + i.strong_edges, i.phase + i.coarse_phase, i.ripples) for i in own]
    )
    behind = gains[:independent].max(0) - gains
    confirmed = shared * [abs(i.asymmetry) < _SYMMETRIC for i in own]
    return np.column_stack([np.ones(len(planes)), agreement, shared, rival, behind, confirmed])


def _working_scale(frame: Patch, kernels: list[Array]) -> float:
    """A power of ½ at which the blur has a usual size. Long motion blur is never quite uniform."""
    widest, scale = max(extent(kernel, lost=0.1) for kernel in kernels), 1.0
    while widest * scale > _MAX_BLUR and frame.side * scale / 2 >= _MIN_SIDE:
        scale /= 2
    return scale


def _gains(part: Patch, kernels: Array) -> Array:
    """(kernel, 7): `faint_edges` to `ripples`, and `sparsity` to `overshoot`.

    The first kernel is a point, against which the gains are taken.
    """
    rows, noise = [], float(part.noise[0])
    for kernel in kernels[:, None]:
        canvas = part.completed(kernel)
        energies = rotated = edge_energies(canvas, kernel)
        if not np.allclose(kernel, np.flip(kernel), atol=1e-3 * kernel.max()):
            rotated = edge_energies(part.completed(np.flip(kernel)), np.flip(kernel))
        phase, spectral = np.mean(rotated) - np.mean(energies), canvas_cost(canvas, kernel, part)
        rows.append([*energies, phase, spectral, *_wiener_statistics(canvas, kernel, noise)])
    table, costs = np.array(rows), [0, 1, 3, 4]
    table[:, costs] = table[0, costs] - table[:, costs]
    return table


def _wiener_statistics(canvas: Canvas, kernel: Array, noise: float) -> tuple[float, float, float]:
    """The log of ℓ1 over ℓ2 of a Wiener estimate's gradients, its `change` and its `overshoot`."""
    blur, known = Blur(kernel, canvas.known), canvas.known[0]
    if not known.any():
        return 0, 0, 0
    penalty = np.float32(0.004 + (noise / 0.07) ** 2) * gradient_power(*canvas.shape)
    sharp = inverse(blur.backproject(canvas.observed) / (blur.power[0] + penalty), canvas.shape)[0]
    slopes = np.square(gradient(sharp)).sum(0)[known] + _TINY
    sharp, observed = sharp[known], canvas.observed[0, 0][known]
    change = np.mean((sharp - observed) ** 2) + _TINY
    beyond = np.mean((sharp - sharp.clip(observed.min(), observed.max())) ** 2)
    return (
        float(np.log(np.sqrt(slopes).mean() / np.sqrt(slopes.mean()))),
        float(np.log(1 + change / (noise**2 + _TINY)) / 2),
        float(np.sqrt(beyond / change)),
    )


def _power_law_costs(frame: Patch, kernels: Array) -> Array:
    side = min(fast_length(max(2 * kernels.shape[-1], 64)), 192, frame.side // 16 * 8)
    spectrum = periodogram(frame, side)
    if spectrum is None:
        return np.zeros(len(kernels))
    return np.array([spectrum.cost(kernel, 0, 2, SHARP_EXPONENT) for kernel in kernels[:, 0]])


def _shape(kernel: Array, side: int) -> tuple[float, float, float, float]:
    """The indicators `area` to `asymmetry`."""
    energy = float(np.square(kernel).sum())
    return (
        -np.log(energy),
        extent(kernel, lost=0.03) / side,
        9 * ndimage.uniform_filter(kernel, 3, mode="constant").max(),
        1 - convolve(np.pad(kernel, len(kernel) // 2), kernel).max() / energy,
    )
