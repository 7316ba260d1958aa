"""Predicting, before the work, that restored peaks will outgrow an integer sample type."""

from itertools import product

import numpy as np
from scipy import ndimage

from ...stages.model import Array, Inputs, Psfs, Source
from ...stages.model.frames import sample_range
from ...stages.operators.boxes import box_around, spread_boxes
from ...stages.operators.fourier import forward, inverse, transfer
from ...stages.prepare.sensor import is_photograph
from ..inputs.setup import Setup

_SAMPLED_SIDE, _SAMPLED_BOXES, _SAMPLED_PLANES, _MAX_CHANNELS = 256, 3, 12, 8
_TRIAL_SIDE, _TRIAL_PLANES, _TRIAL_ITERATIONS = 64, 24, 30
_MAX_GROWTH = 16  # a peak below the range over this is not worth a trial
_FULL_RISE = 2.4  # the final pass raises a peak this many times as far as the short trial
_DARK = 0.3  # a median above this share of the peak shows a scene that is bright all over


def may_outgrow(setup: Setup) -> bool:
    """Whether the result holds measurements in a narrow type, and the input is cheap to sample."""
    dtype, inputs = setup.frames.dtype, setup.inputs
    narrow = dtype.kind in "iu" and dtype.itemsize in ((1, 2) if inputs.planes > 1 else (2,))
    measured = narrow and not (is_photograph(inputs) or inputs.colour)
    return measured and setup.job.strength > 0 and not setup.frames.copied_bytes


def peak_warning(inputs: Inputs, psf: Psfs, dtype: np.dtype[np.generic]) -> str | None:
    """A warning, if the brightest spot that a sample of the first frame shows will be cut off."""
    source, top = inputs.selected().sources[0], sample_range(dtype)[1]
    source, peak = source.isel(t=source.sizes["t"] // 2), 0.0
    count = source.shape[0]
    for c in np.unique(np.linspace(0, count - 1, _MAX_CHANNELS).round().astype(int)).tolist():
        spot, background, median = _brightest_spot(source.isel(c=c))
        if c not in inputs.copied and spot.max() > max(top / _MAX_GROWTH, median / _DARK):
            kernel = psf.values[psf.sizes["patch"] // 2, 0, c % psf.sizes["c"]]
            peak = max(peak, spot.max() + _FULL_RISE * _rise(spot - background, kernel))
    if peak <= top:
        return None
    return (
        f"restored peaks will probably exceed {top:,.0f}, the most that {dtype.name} holds, and "
        "be cut off. To keep them, add --dtype float32."
    )


def _brightest_spot(channel: Source) -> tuple[Array, float, float]:
    """A block (z, y, x) around the brightest sampled place, the background, and the median."""
    depth, highest, centre, levels = channel.sizes["z"], -np.inf, (0, 0, 0), []
    planes = np.unique(np.linspace(0, depth - 1, _SAMPLED_PLANES).round().astype(int)).tolist()
    for z, box in product(planes, spread_boxes(channel.shape, _SAMPLED_SIDE, _SAMPLED_BOXES, 0.9)):
        samples = np.nan_to_num(channel.isel(z=z).read(*box)[0])
        levels.append(np.quantile(samples[::4, ::4], (0.05, 0.5)))
        pairs = np.minimum(samples, np.roll(samples, 1, 1))  # a hot pixel is no peak
        y, x = np.unravel_index(pairs.argmax(), pairs.shape)
        if pairs[y, x] > highest:
            highest, centre = pairs[y, x], (z, box[0].start + int(y), box[1].start + int(x))
    first = max(min(centre[0] - _TRIAL_PLANES // 2, depth - _TRIAL_PLANES), 0)
    box = box_around(np.array(centre[1:]), _TRIAL_SIDE, channel.shape)
    spot = channel.read_planes(*box, slice(first, first + _TRIAL_PLANES))[:, 0]
    opened = ndimage.grey_opening(np.nan_to_num(spot).astype(np.float32), (1, 2, 2))
    lows, medians = np.transpose(levels)
    return opened, lows.min(), float(np.median(medians))


def _rise(light: Array, kernel: Array) -> float:
    """How far some Richardson–Lucy iterations, with a periodic boundary, raise the maximum."""
    light, kernel = np.maximum(light, 1e-3), kernel.reshape(-1, *kernel.shape[-2:])
    radii = zip(np.array(kernel.shape) // 2, (np.array(light.shape) - 1) // 2, strict=True)
    core = kernel[tuple(slice(max(own - most, 0), own + most + 1) for own, most in radii)]
    otf, scene = transfer(core / max(core.sum(), 1e-9), light.shape), light.copy()
    for _ in range(_TRIAL_ITERATIONS):
        ratio = light / np.maximum(inverse(otf * forward(scene, 3), light.shape), 1e-3)
        scene *= inverse(otf.conj() * forward(ratio, 3), light.shape)
    return float(scene.max() - light.max())
