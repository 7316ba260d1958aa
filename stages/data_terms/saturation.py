"""Taking saturated highlights out of the frames, so that a linear solver does not ring."""

import numpy as np
from scipy import ndimage

from ..model import Array, Window
from ..operators.blur import Blur
from ..operators.canvas import lay_out
from ..operators.compiled import compiled
from ..operators.fourier import convolve, forward, inverse
from ..operators.kernels import extent

_CELL = 4  # clipped areas are found on cells of this side
_LEAST_CLIPPED = 6  # pixels of a cell; fewer are noise or a glint, and do no harm
_MOST_FRAMES = 3
_PEDESTAL = 0.01  # keeps the multiplicative update alive in black areas
_SMOOTHING, _FLAT = np.float32(0.002), np.float32(0.02)
_HEADROOM = 1.1
_LEAST_SEEN = 0.05
_EARLY, _MISFIT = 12, 0.04  # an iteration, and a share of the range
_EXCESS = 0.04  # of the range: the PSF's errors in so much light are as large as the noise


def desaturated(window: Window, kernels: Array, iterations: int) -> Array:
    """The frames' values as if nothing in the scene had been brighter than the sensor can hold.

    Around each clipped area the scene is found by Richardson and Lucy's method, which lets a
    highlight grow far beyond the ceiling. That scene is clipped, blurred again and blended in.
    """
    value, ceiling = window["value"].values, window["ceiling"].values[..., None, None]
    size = extent(kernels, lost=0.01)
    if not iterations or size < 3 or (value.max((2, 3), keepdims=True) < ceiling).all():
        return value
    known, black = window["known"].values, window.attrs["black"] - _PEDESTAL
    clipped = _clipped_cells(((value >= ceiling).any(1) & known).any(0), window)
    reach = size // (2 * _CELL) + 1
    near = ndimage.maximum_filter(clipped, 2 * reach + 1)
    blend = ndimage.uniform_filter(near.astype(np.float32), reach | 1)
    areas, _ = ndimage.label(ndimage.maximum_filter(near, 4 * reach + 1))
    cell_y, cell_x = (
        window[axis].values // _CELL - window[axis].values[0] // _CELL for axis in "yx"
    )
    value = value.copy()
    for spans in _merged(ndimage.find_objects(areas)):
        rows, columns = (
            slice(*np.searchsorted(cell, [span.start, span.stop]))
            for cell, span in zip((cell_y, cell_x), spans, strict=True)
        )
        part = value[..., rows, columns]
        share = ndimage.uniform_filter(blend[np.ix_(cell_y[rows], cell_x[columns])], _CELL + 1)
        dimmed = _dimmed(
            part - black, known[:, rows, columns], ceiling - black, kernels, iterations
        )
        part += share * (dimmed + black - part)
    return value


def _clipped_cells(clipped: Array, window: Window) -> Array:
    """Cells lie on the picture's own lattice, so that tiles agree."""
    before = [int(window[axis].values[0]) % _CELL for axis in "yx"]
    padded = np.pad(
        clipped, [(b, -(b + n) % _CELL) for b, n in zip(before, clipped.shape, strict=True)]
    )
    return np.asarray(
        padded.reshape(len(padded) // _CELL, _CELL, -1, _CELL).sum((1, 3)) >= _LEAST_CLIPPED
    )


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
    canvas = lay_out(np.maximum(light, _PEDESTAL), known, kernels.shape[-1])
    coverage = known.mean((1, 2)) ** 4
    best = np.argsort(-np.square(kernels).sum((2, 3)).mean(1) * coverage)[:_MOST_FRAMES]
    observed, seen, limits = canvas.observed[best], canvas.known[best], ceiling[best, :, 0, 0]
    blur = Blur(kernels[best], seen)
    scene = observed.mean(0)
    ahead, top = scene.copy(), np.float32(_HEADROOM * ceiling[0].max())
    # What few unsaturated pixels see would hardly move, so its steps are longer.
    unsaturated = (observed < limits[..., None, None]).astype(np.float32)
    stride = 1 / (_LEAST_SEEN + (1 - _LEAST_SEEN) * blur.adjoint(unsaturated) / len(best))
    for iteration in range(iterations):
        ratios = blur.predict(forward(ahead))
        _compare(ratios, observed, seen, limits.astype(np.float32))
        factors = inverse(blur.backproject(ratios), canvas.shape, overwrite=True) / len(best)
        _smooth(factors, ahead, top)
        factors = 1 + stride * (factors - 1)
        _advance(scene, ahead, factors, np.float32(iteration / (iteration + 3)))
        if iteration == min(_EARLY, iterations - 1):
            early = scene.copy()
    ratios = blur.predict(forward(scene))
    _compare(ratios, observed, seen, limits.astype(np.float32))
    scene += _misfit_share(observed * (1 - 1 / np.maximum(ratios, 0.5)), kernels) * (early - scene)
    shown = np.minimum(scene, ceiling[0] + 2 * _PEDESTAL)
    # Where little light was cut off, the frames' own detail is better than this rough scene's.
    dimmed, excess = (canvas.crop(convolve(part, kernels)) for part in (shown, scene - shown))
    residual = light - np.where(
        light < ceiling, dimmed + excess, np.minimum(dimmed + excess, light)
    )
    return np.asarray(dimmed + residual / (1 + np.square(excess.max(1, keepdims=True) / _EXCESS)))


def _misfit_share(residuals: Array, kernels: Array) -> Array:
    """(y, x), from 0 to 1: how surely the PSF is wrong nearby. Late iterations only ring there."""
    size = extent(kernels, lost=0.01)
    misfit = ndimage.uniform_filter(np.square(residuals).mean((0, 1)), size)
    misfit = ndimage.uniform_filter(ndimage.maximum_filter(misfit, size), size) / _MISFIT**2
    return np.asarray(misfit**2 / (1 + misfit**2))


@compiled
def _compare(predicted: Array, observed: Array, known: Array, ceiling: Array) -> None:
    """Replace predictions by observed over predicted; 1 where a frame has nothing to object."""
    frames, channels, rows, columns = predicted.shape
    for k in range(frames):
        for c in range(channels):
            for y in range(rows):
                for x in range(columns):
                    seen, guess = observed[k, c, y, x], max(predicted[k, c, y, x], np.float32(1e-3))
                    counts = known[k, y, x] & ((seen < ceiling[k, c]) | (guess < seen))
                    predicted[k, c, y, x] = seen / guess if counts else np.float32(1)


@compiled
def _smooth(factors: Array, scene: Array, top: np.float32) -> None:
    """Add the pull of total variation on the scene as it will be shown, that is, below `top`."""
    channels, rows, columns = scene.shape
    down, across = (
        np.empty((channels, columns), np.float32),
        np.empty((channels, columns), np.float32),
    )
    size = np.empty(columns, np.float32)
    for y in range(rows - 1):
        size[:] = _FLAT * _FLAT
        for c in range(channels):
            for x in range(columns - 1):
                here = min(scene[c, y, x], top)
                down[c, x] = min(scene[c, y + 1, x], top) - here
                across[c, x] = min(scene[c, y, x + 1], top) - here
                size[x] += (down[c, x] ** 2 + across[c, x] ** 2) / np.float32(channels)
        for x in range(columns - 1):
            size[x] = _SMOOTHING / np.sqrt(size[x])
        for c in range(channels):
            for x in range(columns - 1):
                factors[c, y, x] += size[x] * (down[c, x] + across[c, x]) * (scene[c, y, x] < top)
            for x in range(columns - 1):
                factors[c, y + 1, x] -= size[x] * down[c, x] * (scene[c, y + 1, x] < top)
            for x in range(columns - 1):
                factors[c, y, x + 1] -= size[x] * across[c, x] * (scene[c, y, x + 1] < top)


@compiled
def _advance(scene: Array, ahead: Array, factors: Array, momentum: np.float32) -> None:
    """Take the step, and look ahead along it by a ratio, which keeps the scene positive."""
    scene, ahead, factors = scene.ravel(), ahead.ravel(), factors.ravel()
    for at in range(len(scene)):
        new = max(ahead[at] * max(factors[at], np.float32(0.1)), np.float32(1e-4))
        growth = min(max(new / scene[at], np.float32(0.5)), np.float32(2))
        scene[at], ahead[at] = new, new * (np.float32(1) + momentum * (growth - np.float32(1)))
