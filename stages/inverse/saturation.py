"""Taking saturated highlights out of the frames, so that a linear solver does not ring.

Around each clipped area the scene is found as photon counts, for which a saturated sample is only
a lower bound. So a highlight can grow far beyond the ceiling (Whyte, Sivic and Zisserman 2014).
That scene is clipped at the ceiling, blurred again, and blended into the frames.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..data_terms.poisson_gaussian import PoissonGaussian
from ..model import Array, Observation
from ..operators.canvas import cropped, lay_out
from ..operators.compiled import compiled
from ..operators.fourier import convolve
from ..operators.kernels import extent
from ..solvers.scaled_gradient import scaled_gradient

_CELL = 4  # clipped areas are found on cells of this side
_MIN_CLIPPED = 6  # pixels of a cell; fewer are noise or a glint, and do no harm
_MAX_FRAMES = 3
_PEDESTAL = 0.01  # keeps the multiplicative update alive in black areas
_SMOOTHING = 0.002  # the weight of total variation
_KNEE = np.float32(0.02)  # the gradient below which total variation turns quadratic
_HEADROOM = 1.1  # times the ceiling: brighter light is not shown, and so not smoothed
_EARLY_STOP, _MAX_RESIDUAL = 12, 0.04  # the iteration that is kept where the residual exceeds this
_MAX_EXCESS = 0.04  # of the range: the PSF's errors in so much light are as large as the noise


def desaturated(observation: Observation, kernels: Array, iterations: int) -> Observation:
    """The observation as if nothing in the scene had been brighter than the sensor can hold."""
    size, origin = extent(kernels, lost=0.01), observation.origin
    if not iterations or size < 3 or not (saturated := observation.saturated).any():
        return observation
    clipped = _clipped_cells(np.any(saturated.any(1) & observation.known, axis=0), origin)
    reach = size // (2 * _CELL) + 1
    near = ndimage.maximum_filter(clipped, 2 * reach + 1)
    blend = ndimage.uniform_filter(near.astype(np.float32), reach | 1)
    areas, _ = ndimage.label(ndimage.maximum_filter(near, 4 * reach + 1))
    cell_y, cell_x = (
        (np.arange(length) + start % _CELL) // _CELL
        for length, start in zip(observation.shape, origin, strict=True)
    )
    samples, black = observation.samples.copy(), observation.zero - _PEDESTAL
    for spans in _merged(ndimage.find_objects(areas)):
        rows, columns = (
            slice(*np.searchsorted(cell, [span.start, span.stop]))
            for cell, span in zip((cell_y, cell_x), spans, strict=True)
        )
        part = samples[..., rows, columns]
        share = ndimage.uniform_filter(blend[np.ix_(cell_y[rows], cell_x[columns])], _CELL + 1)
        known = observation.known[:, rows, columns]
        dimmed = _dimmed(part - black, known, observation.ceiling - black, kernels, iterations)
        part += share * (dimmed + black - part)
    return replace(observation, samples=samples)


def _clipped_cells(clipped: Array, origin: tuple[int, ...]) -> Array:
    """The cells with many clipped pixels, on the picture's lattice so that tiles agree."""
    before = np.mod(origin, _CELL)
    margins = [(b, -(b + n) % _CELL) for b, n in zip(before, clipped.shape, strict=True)]
    padded = np.pad(clipped, margins)
    counts = padded.reshape(len(padded) // _CELL, _CELL, -1, _CELL).sum((1, 3))
    return np.asarray(counts >= _MIN_CLIPPED)


def _merged(boxes: list[tuple[slice, ...]]) -> list[tuple[slice, ...]]:
    """Boxes joined until none overlaps another."""
    done: list[tuple[slice, ...]] = []
    while boxes:
        box = boxes.pop()
        for other in done:
            pairs = list(zip(box, other, strict=True))
            if all(a.start < b.stop and b.start < a.stop for a, b in pairs):
                done.remove(other)
                boxes.append(
                    tuple(slice(min(a.start, b.start), max(a.stop, b.stop)) for a, b in pairs)
                )
                break
        else:
            done.append(box)
    return done


def _dimmed(light: Array, known: Array, ceiling: Array, kernels: Array, iterations: int) -> Array:
    """The frames (frame, c, y, x) of the scene that is clipped at the ceiling before the blur."""
    sharpness = np.square(kernels).sum((2, 3)).mean(1) * known.mean((1, 2)) ** 4
    best = np.argsort(-sharpness)[:_MAX_FRAMES]
    photons = Observation.of_photons(np.maximum(light[best], _PEDESTAL), known[best], ceiling[best])
    scene = _bright_scene(photons, kernels[best], float(ceiling[0].max()), iterations)
    shown = np.minimum(scene, ceiling[0] + 2 * _PEDESTAL)
    dimmed, excess = (cropped(convolve(a, kernels), photons.shape) for a in (shown, scene - shown))
    # Where little light was cut off, the frames' own detail is better than this rough scene's.
    predicted = np.where(light < ceiling, dimmed + excess, np.minimum(dimmed + excess, light))
    trust = 1 / (1 + np.square(excess.max(1, keepdims=True) / _MAX_EXCESS))
    return np.asarray(dimmed + trust * (light - predicted))


def _bright_scene(photons: Observation, kernels: Array, ceiling: float, iterations: int) -> Array:
    """The scene on its canvas. It stops early where the PSF fits badly, since later steps ring."""
    data = PoissonGaussian(photons, kernels, kernels.shape[-1], damping=0.01)
    start = lay_out(photons.samples, photons.known, kernels.shape[-1]).observed.mean(0)
    early = start.copy()

    def keep_early(iteration: int, scene: Array) -> None:
        if iteration == min(_EARLY_STOP, iterations - 1):
            early[:] = scene

    prior = _ClippedVariation(_SMOOTHING * len(kernels), _HEADROOM * ceiling)
    scene = scaled_gradient([data, prior], start, iterations, callback=keep_early)
    residual = np.maximum(data.residual(scene), -data.excess)
    size = extent(kernels, lost=0.01)
    power = ndimage.uniform_filter(np.square(residual).mean((0, 1)), size)
    power = ndimage.uniform_filter(ndimage.maximum_filter(power, size), size) / _MAX_RESIDUAL**2
    return np.asarray(scene + power**2 / (1 + power**2) * (early - scene))


@dataclass(frozen=True)
class _ClippedVariation:
    """The total variation of the scene as it will be shown, that is, clipped at `top`."""

    weight: float
    top: float

    def add_gradient(self, scene: Array, gradient: Array, curvature: Array, iteration: int) -> None:
        _add_variation(scene, np.float32(self.weight), np.float32(self.top), gradient)


@compiled
def _add_variation(scene: Array, weight: np.float32, top: np.float32, gradient: Array) -> None:
    channels, rows, columns = scene.shape
    down = np.empty((channels, columns), np.float32)
    across = np.empty((channels, columns), np.float32)
    size = np.empty(columns, np.float32)
    for y in range(rows - 1):
        size[:] = _KNEE * _KNEE
        for c in range(channels):
            for x in range(columns - 1):
                here = min(scene[c, y, x], top)
                down[c, x] = min(scene[c, y + 1, x], top) - here
                across[c, x] = min(scene[c, y, x + 1], top) - here
                size[x] += (down[c, x] ** 2 + across[c, x] ** 2) / np.float32(channels)
        for x in range(columns - 1):
            size[x] = weight / np.sqrt(size[x])
        for c in range(channels):
            for x in range(columns - 1):
                gradient[c, y, x] -= size[x] * (down[c, x] + across[c, x]) * (scene[c, y, x] < top)
            for x in range(columns - 1):
                gradient[c, y + 1, x] += size[x] * down[c, x] * (scene[c, y + 1, x] < top)
            for x in range(columns - 1):
                gradient[c, y, x + 1] += size[x] * across[c, x] * (scene[c, y, x + 1] < top)
