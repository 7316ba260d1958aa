"""Before and after: the whole picture reduced, and a few places at full size."""

from dataclasses import dataclass

import numpy as np

from ...stages.model import Array, Source
from ..formats.base.metadata import Metadata
from .images import MAX_CHANNELS, data_url, display_for, plane_ratio

_OVERVIEW_SIDE = 1600
_CROP_SIDE = 320
_CROPS = 4
_BLOCK_SAMPLES = 2**22
_LOSSLESS_PIXELS = 2**19


@dataclass(frozen=True)
class View:
    """A part of the picture, with both versions as data urls."""

    before: str
    after: str
    top: int
    left: int
    rows: int
    columns: int


@dataclass(frozen=True)
class Comparison:
    whole: View
    reduction: int
    crops: list[View]
    remark: str
    section: View | None = None
    """The xz section of a stack. Its `rows` are its height in units of the pixel size."""


def compare(first: Source, result: Source, metadata: Metadata) -> Comparison:
    channels, rows, columns = first.shape
    before, after = (
        source.isel(c=slice(min(channels, MAX_CHANNELS))) for source in (first, result)
    )
    reduction = -(-max(rows, columns) // _OVERVIEW_SIDE)
    overviews = [reduced(source, reduction) for source in (before, after)]
    display = display_for(overviews[0], before.dtype, metadata)

    def urls(pair: list[Array]) -> tuple[str, str]:
        lossless = pair[0][0].size <= _LOSSLESS_PIXELS
        first, second = (data_url(display.render(part), lossless, display.icc) for part in pair)
        return first, second

    crops = []
    height, width = min(_CROP_SIDE, rows), min(_CROP_SIDE, columns)
    detail = _detail(np.asarray(display.render(overviews[1]).convert("L"), np.float32))
    for row, column in _places(detail, _CROP_SIDE // reduction):
        top = int(np.clip(row * reduction - height // 2, 0, rows - height))
        left = int(np.clip(column * reduction - width // 2, 0, columns - width))
        box = slice(top, top + height), slice(left, left + width)
        pair = [source.read(*box) for source in (before, after)]
        crops.append(View(*urls(pair), top, left, height, width))
    whole, section = View(*urls(overviews), 0, 0, rows, columns), None
    if metadata.planes > 1:
        light = np.nan_to_num(overviews[1]).sum(0)
        row, wide = int(light.sum(1).argmax()), min(columns, _OVERVIEW_SIDE)
        left = int(np.clip(light[row].argmax() * reduction - wide // 2, 0, columns - wide))
        box = slice(row * reduction, row * reduction + 1), slice(left, left + wide)
        pair = [
            source.read_planes(*box, slice(None))[:, :, 0].swapaxes(0, 1)
            for source in (before, after)
        ]
        height = round(metadata.planes * plane_ratio(metadata)) or 1
        section = View(*urls(pair), row * reduction, left, height, wide)
    return Comparison(whole, reduction, crops, display.remark, section)


def reduced(source: Source, factor: int) -> Array:
    """The means of squares of `factor` pixels, read in blocks of bounded size."""
    channels, rows, columns = source.shape
    cells = max(1, int((_BLOCK_SAMPLES / channels) ** 0.5) // factor)
    step = cells * factor
    small = np.empty((channels, -(-rows // factor), -(-columns // factor)))
    for top in range(0, rows, step):
        for left in range(0, columns, step):
            box = slice(top, min(top + step, rows)), slice(left, min(left + step, columns))
            row, column = top // factor, left // factor
            means = _means(source.read(*box), factor)
            small[:, row : row + cells, column : column + cells] = means
    return small


def _means(block: Array, factor: int) -> Array:
    for axis in (1, 2):
        starts = np.arange(0, block.shape[axis], factor)
        counts = np.diff(starts, append=block.shape[axis]).reshape(-1, *[1] * (2 - axis))
        with np.errstate(invalid="ignore"):
            block = np.add.reduceat(block, starts, axis, np.float64) / counts
    return block


def _detail(grey: Array) -> Array:
    return np.asarray(sum(np.abs(np.diff(grey, axis=k, prepend=grey.take([0], k))) for k in (0, 1)))


def _places(detail: Array, side: int) -> list[tuple[int, int]]:
    """The centres of the most detailed squares of the overview that do not overlap."""
    from scipy.ndimage import uniform_filter

    side = max(side, 3)
    margins = [min(side, length - 1) // 2 for length in detail.shape]
    inside = [slice(margin, n - margin) for margin, n in zip(margins, detail.shape, strict=True)]
    score = np.full(detail.shape, -np.inf)
    score[*inside] = uniform_filter(detail, side, mode="constant")[*inside]
    places: list[tuple[int, int]] = []
    while len(places) < _CROPS and np.isfinite(score).any():
        row, column = map(int, np.unravel_index(score.argmax(), score.shape))
        places.append((row, column))
        score[max(0, row - side) : row + side, max(0, column - side) : column + side] = -np.inf
    return places
