"""The tutorials' inputs, each with the truth that it was made from."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ...stages.errors import InputError
from ...stages.model import Array, Source
from ..formats.base.metadata import Metadata
from ..outputs.pictures import write_picture
from . import cells, pages, scene, tissue

Files = Iterator[tuple[str, Array | Source, Metadata]]

_SEED = 4
_COLOUR = Metadata(colour=True)
_SLIDE_SIDE = 4096
_PAGES, _TORN = 6, 5


def write_example(name: str, folder: Path, side: int | None = None) -> list[Path]:
    """Write an example's files, none of which may exist yet. `side` is that of the slide."""
    rng = np.random.default_rng(_SEED)
    files = list(_slide(rng, side or _SLIDE_SIDE) if name == "slide" else _SMALL[name](rng))
    paths = [folder / file for file, _, _ in files]
    for path in paths:
        if path.exists():
            raise InputError(f"{path}: exists. Choose another folder with -o.")
    for path, (file, pixels, metadata) in zip(paths, files, strict=True):
        make_folder(path.parent)
        write_picture(path, pixels, metadata)
        if file == f"pages/page-{_TORN}.png":  # as by a copy that broke off
            path.write_bytes(path.read_bytes()[:2000])
    return paths


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be the demo's folder: {error.strerror}.") from error


def _photograph(rng: np.random.Generator) -> Files:
    street = scene.draw_scene(rng)
    yield "truth.png", scene.photograph(street, None, rng), _COLOUR
    yield "street.jpg", scene.snapshot(street, scene.shake(rng, 19), rng), _COLOUR


def _slide(rng: np.random.Generator, side: int) -> Files:
    sharp, metadata = tissue.draw_tissue(rng), _COLOUR.with_pixel_size(0.5, 0.5, "micrometer")
    yield "truth.png", sharp.round().astype(np.uint8), metadata
    yield "slide.tif", tissue.slide(tissue.defocused(sharp), side), metadata


def _stack(rng: np.random.Generator) -> Files:
    photons = cells.draw_cells(rng)
    yield "truth.ome.tif", cells.as_samples(photons), cells.METADATA
    yield "cells.ome.tif", cells.recorded(photons, rng), cells.METADATA
    yield "beads.ome.tif", cells.recorded(cells.draw_beads(rng), rng), cells.METADATA


def _batch(rng: np.random.Generator) -> Files:
    for number in range(1, _PAGES + 1):
        page = pages.draw_page(number, rng)
        yield f"truth/page-{number}.png", page.astype(np.uint8), Metadata()
        yield f"pages/page-{number}.png", pages.scanned(page, rng), Metadata()
        if number == _TORN:
            yield f"rescanned/page-{number}.png", pages.scanned(page, rng), Metadata()


_SMALL: dict[str, Callable[[np.random.Generator], Files]] = {
    "photograph": _photograph,
    "stack": _stack,
    "batch": _batch,
}
