"""The two ends of a frame's range: where it saturates, and whether it lies on a dark background."""

import numpy as np

from ..model import Array, Frames
from ..model.recording import NO_DATA
from ..operators.boxes import spread_boxes
from ..operators.resampling import cell_means

_MIN_PILE = 6  # samples at the largest value
# A picture is mostly background if its median is low. The limit follows the noise, between these.
_BLACK, _DARK = 0.01, 0.15  # of the range
_CLEARLY_RISES, _RISES_STEEPLY = 1.6, 6  # the variance at the top, over that at the background
_FEW_PHOTONS = 1000  # with more, a full scene gains most from the prior for photographs
_FAINT = 8  # a top within this many deviations of the background cannot show a rise


def find_saturation(frames: Frames, frame: int) -> Array:
    """(c): the largest sample if many pile up on it, else infinity."""
    source = frames.inputs.sources[frame]
    whole = max(source.shape[1:]) <= 4096
    boxes = spread_boxes(source.shape, 512, 5)
    if whole:
        boxes = [
            (slice(y, min(y + 512, source.shape[1])), slice(0, source.shape[2]))
            for y in range(0, source.shape[1], 512)
        ]
    tops: list[list[Array]] = [[] for _ in range(source.shape[0])]
    limit = max(NO_DATA, 1e9 * frames.recording.unit[frame])
    for box in boxes:
        for plane, own, fill in zip(
            source.read(*box), tops, frames.recording.fill[frame], strict=True
        ):
            if not plane.max() < np.float64(limit) or plane.max() == fill:
                plane = plane[(plane < np.float64(limit)) & (plane != fill)]
            if plane.size:
                near = plane[plane >= plane.max() - 0.01 * abs(float(plane.max()))]
                own.append(np.sort(near)[:: 1 + near.size // 100_000])
    return np.array([_pile(np.concatenate(own)) if own else np.inf for own in tops])


def _pile(samples: Array) -> float:
    """The largest sample if it is far more frequent than the next ones, or else infinity.

    Noise spreads a flat part of the scene over many values; only clipping gathers it on one.
    """
    values, counts = np.unique(samples, return_counts=True)
    piled = counts[-1] >= _MIN_PILE and counts[-1] > 4 * counts[-4:-1].max(initial=0)
    return float(values[-1]) if piled else np.inf


def background_and_top(blocks: Array, valid: Array) -> tuple[float, float, float]:
    """The darkest, median and brightest level of sample blocks, with little of their noise."""
    cells = cell_means(blocks, valid, 4, (0, 0))
    cells = cells[np.isfinite(cells)]
    if not cells.size:
        return 0, 0, 0
    low, median, top = np.quantile(cells, [0.05, 0.5, 1 - min(5 / cells.size, 0.05)]).tolist()
    return low, median, top


def holds_counts(levels: tuple[float, float, float], variance: Array) -> bool:
    """Whether a channel is counted light: mostly background, or else few photons all over."""
    low, median, top = levels
    dark, bright = np.maximum(np.polynomial.polynomial.polyval([low, top], variance), 0)
    if not bright or top - low < 2 * np.sqrt(dark):
        return False
    faint = top - low < _FAINT * np.sqrt(dark)
    # In a dark photograph, even the shadows hold a scene far above the noise.
    allowed = np.clip(np.sqrt(_FEW_PHOTONS * dark), _BLACK * (top - low), _DARK * (top - low))
    sparse = median - low - np.sqrt(dark) / 2 < allowed
    dim = top - low < _FEW_PHOTONS**0.5 * np.sqrt(bright) and bright > _RISES_STEEPLY * dark
    return bool(dim or (sparse and (faint or bright > _CLEARLY_RISES * dark)))
