"""Finding a frame's constant fill, and the sharpness beyond which a pixel is a sensor defect."""

from itertools import product

import numpy as np
from scipy import ndimage

from ..model import Array, Source
from ..model.recording import NO_DEFECTS
from ..model.validity import flat_areas
from ..noise.level import measure_noise
from ..operators.boxes import Box, box_around, centre_of, spread_boxes
from ..operators.outliers import BINS, find_defects

_MIN_FILL = 48  # pixels
_DRAWING = 0.25  # if this share of the other pixels is flat too, the picture is a drawing
_WIDER_THAN_LAMPS = 25  # pixels
_DEPTH = 6  # pixels beside the fill that are looked at
# Sharpness is about 0.3 for any smooth feature, and 1 for a single pixel or a line that thin.
_BLIND_LIMITS = 0.7, 0.65  # the least sharpness of a defective spot and track, with no PSF given
_MIN_LIMIT, _PSF_MARGIN = 0.5, 0.15  # with a PSF: the least limit, and its excess over the PSF's
_HARMLESS = 0.05  # of the range: a weaker defect is left in
_SHARP_PICTURE = 0.003  # a picture is sharp if this share of its pixels is as sharp as defects


def find_fill(source: Source, channels: slice) -> tuple[Array, int] | None:
    """The samples (c) of a constant area that the picture meets in a step, and its rim's width.

    Scene that the sensor clipped is constant too, but the picture reaches it through the blur.
    """
    boxes = spread_boxes(source.shape, 128, 5, overlap=0.3)
    rows, columns = source.shape[1:]
    boxes += [
        box_around(np.array(at), 128, source.shape) for at in product((0, rows), (0, columns))
    ]
    blocks = np.stack([source.read(*box)[channels] for box in boxes])
    middle = blocks[..., 1:-1, 1:-1]
    sides = (
        blocks[..., :-2, 1:-1],
        blocks[..., 2:, 1:-1],
        blocks[..., 1:-1, :-2],
        blocks[..., 1:-1, 2:],
    )
    flat = np.all([(side == middle).all(1) for side in sides], axis=0)
    flat &= np.isfinite(middle).all(1)  # infinite samples are missing anyway
    if flat.sum() < _MIN_FILL:
        return None
    values, counts = np.unique(middle[:, 0][flat], return_counts=True)
    fill = np.moveaxis(middle, 1, -1)[flat & (middle[:, 0] == values[counts.argmax()])][0]
    equal = (blocks == fill[:, None, None]).all(1)
    if counts.max() < _MIN_FILL or equal.all():
        return None
    others = ~equal[:, 1:-1, 1:-1] & (middle[:, 0] < np.nanmax(middle[:, 0]))
    if flat[others].sum() > _DRAWING * others.sum():
        return None
    shares = equal.mean((1, 2))
    if shares.max() > 0.9 and shares.min() < 0.1:
        edge = _block_between(
            source, channels, fill, boxes[shares.argmax()], boxes[shares.argmin()]
        )
        blocks = np.concatenate([blocks, edge[None]])
    heights = _heights_by_depth(blocks, fill)
    if not len(heights[0]) or 2 * len(heights[-1]) < len(heights[0]):
        return None  # marks on paper are thin; a picture is not
    first, second, *_, last = (float(np.median(height)) for height in heights)
    noise = measure_noise(
        blocks[:, 0].astype(float),
        ~(blocks == fill[:, None, None]).all(1) & np.isfinite(blocks[:, 0]),
    )
    brightest = not (blocks > fill[:, None, None]).any()  # as saturated lamps and stars are
    corners = ndimage.minimum_filter(equal[-4:], _WIDER_THAN_LAMPS, axes=(1, 2))
    if brightest and not (corners[:, [0, -1]].any() or corners[..., [0, -1]].any()):
        return None
    noise = max(noise, 0.75 * (source.dtype.kind != "f"))
    # Fill meets the picture at its full height within two pixels. A blurred edge rises slowly.
    if second < max(0.8 * last, 4 * noise) or first < (0.85 if brightest else 0.3) * last:
        return None
    # Resampling mixes the fill into a rim, whose lowest samples then lie nearer to it.
    return fill, 0 if np.quantile(heights[0], 0.1) > 0.6 * np.quantile(heights[2], 0.1) else 2


def _block_between(
    source: Source, channels: slice, fill: Array, inside: Box, outside: Box
) -> Array:
    """A block on the fill's edge, by bisection: in a large picture, no sample may lie on it."""
    ends = [centre_of(outside), centre_of(inside)]
    for _ in range(16):
        block = source.read(*box_around((ends[0] + ends[1]) / 2, 128, source.shape))[channels]
        share = (block == fill[:, None, None]).all(0).mean()
        if 0.1 < share < 0.9:
            break
        ends[int(share > 0.5)] = (ends[0] + ends[1]) / 2
    return block


def _heights_by_depth(blocks: Array, fill: Array) -> list[Array]:
    """For 1, 2, ... pixels from the fill: how far the samples there are from its value."""
    areas = np.stack([flat_areas(equal) for equal in (blocks == fill[:, None, None]).all(1)])
    heights, found = np.abs(blocks - fill[:, None, None].astype(float)).max(1), []
    for _ in range(_DEPTH):
        grown = ndimage.maximum_filter(areas, 3, axes=(1, 2))
        found.append(heights[grown & ~areas & np.isfinite(heights)])
        areas = grown
    return found


def sharpness_limits(
    blocks: Array, valid: Array, noise: Array, kernels: Array | None, counts: bool
) -> Array:
    """The four limits of `find_defects`: the sharpness of a spot, that of a track, whether thin
    lines are defects, and the height below which a defect is left in.

    A PSF's `kernels` (n, dy, dx) bound the scene's sharpness. Each limit is then raised to a gap in
    the histogram of the picture's features: a scene's sharpness is continuous, and defects stand
    apart from it. A PSF that is too wide for the picture is ignored.
    """
    off = np.array(NO_DEFECTS)
    histograms = sum(find_defects(block, noise, off)[1] for block in blocks)
    if kernels is not None:
        # Filled and saturated pixels have steps whatever the PSF.
        measured = np.where(valid & (blocks < noise[-1]), blocks, np.nan)
        kernels = (
            None if _is_too_wide(kernels, measured, noise, np.asarray(histograms)) else kernels
        )
    least = np.array(_BLIND_LIMITS) if kernels is None else _sharpness_of(kernels) + _PSF_MARGIN
    limits = off.astype(float)
    for kind, histogram in enumerate(np.asarray(histograms)):
        allowed = (
            2 + histogram[-3:].sum() / 2 + (kernels is not None) * _SHARP_PICTURE * blocks.size
        )
        start = int(np.ceil(max(least[kind], _MIN_LIMIT) * BINS - 1e-6))
        clear = (at for at in range(start, BINS - 2) if histogram[at - 3 : at + 1].sum() <= allowed)
        limits[kind] = next(clear, off[kind] * BINS) / BINS
    if kernels is None and (limits[0] > _BLIND_LIMITS[0] + 0.01 or _has_steps(blocks, noise)):
        return off
    limits[2] = limits[1] < 1 if kernels is None else _blurs_both_ways(kernels)
    # Among counts even a faint defect would become a star.
    limits[3] = (
        0 if counts else _HARMLESS * np.ptp(np.quantile(blocks[..., ::2, ::2], [0.01, 0.99]))
    )
    return limits if limits[0] < 1 else off


def _is_too_wide(kernels: Array, blocks: Array, noise: Array, histograms: Array) -> bool:
    """Whether the scene has spots or edges that are sharper than the PSF allows.

    Faint defects seem less sharp than they are, so each clear defect excuses two such spots.
    """
    spot, track = _sharpness_of(kernels)
    too_sharp = histograms[0, round((spot + _PSF_MARGIN) * BINS) : -3].sum()
    if too_sharp > 2 + 2 * histograms[1, -2:].sum():
        return True
    return bool(track < _MIN_LIMIT) and _has_steps(blocks, noise)


def _has_steps(blocks: Array, noise: Array) -> bool:
    """Whether edges rise within one pixel, which no blur allows. A defect falls again at once."""
    steps = 0
    for lines in (blocks, blocks.swapaxes(1, 2)):
        rises = np.diff(lines)
        rise, beside = np.abs(rises[..., 1:-1]), np.abs(rises[..., :-2]) + np.abs(rises[..., 2:])
        sigma = np.sqrt(np.maximum(noise[0], noise[1] + noise[2] * lines[..., 1:-2]))
        steps += int(np.count_nonzero(rise > 2 * beside + 8 * sigma))
    return bool(steps > _SHARP_PICTURE * blocks.size)


def _sharpness_of(kernels: Array) -> Array:
    """The sharpness of the sharpest spot and track in the PSF itself."""
    off, noise = np.array(NO_DEFECTS), np.array([0.002**2, 0, 0, 2])
    some = kernels[:: 1 + len(kernels) // 16]
    counts = sum(find_defects(np.pad(k / k.max(), 3), noise, off)[1] for k in some)
    return np.array([(np.flatnonzero(row).max(initial=0) + 1) / BINS for row in np.asarray(counts)])


def _blurs_both_ways(kernels: Array) -> bool:
    """Whether no row or column holds half of the PSF, so that no line of the scene stays thin."""
    return all(kernels.sum(axis).max() < 0.5 for axis in (1, 2))
