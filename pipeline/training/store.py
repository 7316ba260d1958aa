"""Pairs on disk, in files that are made once and kept, and random batches of them."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.random import Generator
from PIL import Image

from ...stages.errors import InputError
from ...stages.model import Array
from .cases import SIDE
from .pairs import make_pair

CROP = 96
_PER_FILE = 50
_PICTURED = "planes", "conditions", "contrast", "wanted"


def pictures_in(folder: Path) -> list[Path]:
    """The files below a folder that Pillow can read, in a fixed order."""
    found = sorted(
        p for p in folder.rglob("*") if p.suffix.lower() in Image.registered_extensions()
    )
    if not found:
        raise InputError(f"{folder} holds no pictures. Give a folder of sharp photographs.")
    return found


def stored_pairs(
    photos: Sequence[Path],
    seed: Sequence[int],
    count: int,
    stem: Path,
    advance: Callable[[int], None],
) -> list[Array]:
    """`count` pairs, mapped from files whose names begin with `stem`. Missing files are made."""
    pairs: list[Array] = []
    for first in range(0, count, _PER_FILE):
        numbers = range(first, min(first + _PER_FILE, count))
        path = stem.with_name(f"{stem.name}-{numbers.start}-{numbers.stop}.npy")
        if not path.exists():
            made = [make_pair(photos, np.random.default_rng([*seed, n])) for n in numbers]
            np.save(draft := stem.with_name("partial.npy"), made)
            draft.replace(path)
        pairs.extend(np.load(path, mmap_mode="r"))
        advance(len(numbers))
    return pairs


def batch_of(pairs: Sequence[Array], rng: Generator | None = None) -> dict[str, Array]:
    """The pairs' members, stacked. With `rng`, each pair is cropped, flipped and turned."""
    members = [
        {name: pair[name] for name in pair.dtype.names or ()} | (_varied(pair, rng) if rng else {})
        for pair in pairs
    ]
    return {name: np.stack([each[name] for each in members]) for name in members[0]}


def _varied(pair: Array, rng: Generator) -> dict[str, Array]:
    top, left = rng.integers((SIDE - CROP) // 2 + 1, size=2)
    down, across, swapped = rng.choice([1, -1], 3)
    varied = {}
    for name in _PICTURED:
        step = 2 * len(pair[name]) // SIDE
        part = pair[name][step * top :, step * left :][: step * CROP // 2, : step * CROP // 2]
        varied[name] = part[::down, ::across].swapaxes(0, int(swapped < 0))
    return varied
