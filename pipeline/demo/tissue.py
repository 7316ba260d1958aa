"""A stained section under a slide scanner that is out of focus, of any size."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ...stages.model import Array, Source
from ...stages.model.source import Block
from ...stages.operators.families import disc
from ...stages.operators.fourier import convolve

PERIOD = 768
_CELLS = 1100
_EOSIN, _HAEMATOXYLIN = np.array([[0.1, 0.75, 0.35], [1.1, 1.5, 0.6]])[..., None, None]
_DEFOCUS = 4.0  # the radius of its disc, in pixels
_NOISE = 1.0


def draw_tissue(rng: np.random.Generator) -> Array:
    """The sharp section (c, y, x) in 0 to 255. It is periodic, so it can cover any slide."""

    def texture(*sigma: float) -> Array:
        smooth = ndimage.gaussian_filter(rng.normal(size=(PERIOD, PERIOD)), sigma, mode="wrap")
        return np.asarray(smooth / smooth.std())

    def inside(depth: Array) -> Array:
        return np.asarray(np.clip(depth + 0.5, 0, 1))

    bent = np.indices((PERIOD, PERIOD)) + 1.5 * np.stack([texture(7, 7), texture(7, 7)])
    cells = KDTree(rng.uniform(0, PERIOD, (_CELLS, 2)), boxsize=PERIOD)
    distances, nearest = cells.query(np.moveaxis(bent, 0, -1), 2)
    own, other, cell = distances[..., 0], distances[..., 1], nearest[..., 0]
    glands = texture(30, 30)
    filled, stroma = inside(20 * (glands + 1.1)), inside(20 * (glands - 0.7))
    nuclei = inside(np.minimum(rng.uniform(4, 7.5, _CELLS)[cell] - own, other - own - 2))
    plasma = rng.uniform(0.5, 0.9, _CELLS)[cell] + 0.6 * inside(1.4 - other + own)
    fibres = 0.4 + 0.7 * inside(2 * texture(1, 7))
    eosin = (plasma + stroma * (fibres - plasma)) * (1 + 0.08 * texture(1, 1))
    chromatin = nuclei * (1 - stroma) * (0.8 + 0.2 * texture(1, 1))
    absorbed = filled * (_EOSIN * eosin + _HAEMATOXYLIN * chromatin)
    return np.asarray(240 * np.exp(-absorbed), np.float32)


def defocused(tissue: Array) -> Array:
    return convolve(tissue, disc(_DEFOCUS, 0.5).astype(np.float32))


def slide(pattern: Array, side: int) -> Source:
    """A noisy scan of the repeated pattern. Its pixels are made as they are read."""

    def read(block: Block) -> Array:
        channels, rows, columns = (np.arange(span.start, span.stop) for span in block[2:])
        light = pattern[channels].take(rows, 1, mode="wrap").take(columns, 2, mode="wrap")
        rng = np.random.default_rng([channels[0], rows[0], columns[0]])
        light += _NOISE * rng.standard_normal(light.shape, np.float32)
        return np.asarray(light.round().clip(0, 255), np.uint8)[None, None]

    return Source.lazy(read, (len(pattern), side, side), np.dtype(np.uint8))
