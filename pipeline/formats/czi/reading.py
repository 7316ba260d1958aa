"""A CZI's pictures. Each scene is one, with the tiles of its mosaic in their places."""

from collections import defaultdict
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np

from ....stages.errors import InputError
from ....stages.model import Array
from ...storage import AnyPath
from ..base.libraries import library, quietly
from ..base.limits import MAX_PIECE_BYTES
from ..base.parts import at_indices, choose_part, numbered
from ..base.raster import Box, Location, Raster, extent
from .blocks import Block
from .metadata import describe, scene_name, with_stage


def list_parts(location: Location) -> list[str]:
    return numbered(len(_contents(location)[0]))


def open_czi(location: Location) -> Raster:
    pictures, document = _contents(location)
    names = [scene_name(document, blocks[0].picture[0]) for blocks in pictures]
    blocks = pictures[choose_part(location, names)]
    for block in blocks:
        block.check(location.name)
    samples, *others = {block.shape[-1] for block in blocks}
    if others:
        raise InputError(f"{location.name} mixes grey and colour channels. In ZEN, split them.")
    starts = np.array([block.start for block in blocks])
    corner = starts.min(0)
    starts -= corner
    stops = starts + [block.shape[:-1] for block in blocks]
    shape = (*stops.max(0).tolist(), samples)
    dtype = np.result_type(*{block.dtype for block in blocks})
    first = min(range(len(blocks)), key=lambda k: blocks[k].start)
    metadata = describe(document, corner.tolist(), shape)
    metadata = with_stage(metadata, _parsed(blocks[first].xml(location.path)), starts[first])
    sizes = [block.decoded_bytes for block in blocks]
    held = sum(size for size in sizes if size > MAX_PIECE_BYTES)
    raster = Raster(
        partial(_read, location.path, object(), blocks, starts, stops, dtype),
        shape,
        dtype,
        "tczyxs",
        metadata.but(lossy=metadata.lossy or blocks[0].lossy),
        held_bytes=held,
        strip_bytes=sum(sizes) - held,
    )
    return at_indices(raster, {k: 0 for k in (0, 1, 2, 5) if shape[k] == 1})


def _contents(location: Location) -> tuple[list[list[Block]], Element]:
    """The blocks of each picture, without those of the pyramid, and the file's XML."""
    czifile = library("czifile", location.name, "a Zeiss file")
    with quietly(), location.path.open("rb") as stream, czifile.CziFile(stream) as file:
        blocks, document = list(map(Block.of, file.subblock_directory)), file.metadata()
    pictures = defaultdict(list)
    for block in sorted(blocks, key=lambda block: (block.picture, block.tile)):
        if not block.scaled:
            pictures[block.picture].append(block)
    if blocks and not pictures:
        raise InputError(
            f"{location.name} is not stored at its own size, as is unprocessed Airyscan or PALM "
            "data. Process it in ZEN first."
        )
    return list(pictures.values()), _parsed(document or "")


def _parsed(xml: str | bytes) -> Element:
    try:
        return fromstring(xml)
    except ParseError:
        return Element("")


def _read(
    path: AnyPath,
    key: object,
    blocks: list[Block],
    starts: Array,
    stops: Array,
    dtype: np.dtype[Any],
    box: Box,
) -> Array:
    """Assemble a window from the blocks that overlap it. Gaps between them are zero."""
    window = np.zeros(extent(box), dtype)
    corner, end = np.transpose([(part.start, part.stop) for part in box[:-1]])
    lows, highs = np.maximum(starts, corner), np.minimum(stops, end)
    for k in np.flatnonzero((lows < highs).all(1)):
        within, inside = (
            tuple(map(slice, (lows[k] - zero).tolist(), (highs[k] - zero).tolist()))
            for zero in (starts[k], corner)
        )
        window[inside] = blocks[k].read(path, key, within)[..., box[-1]]
    return window
