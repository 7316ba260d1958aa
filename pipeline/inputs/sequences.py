"""Numbered files as one array: a stack that was saved plane by plane, or channel by channel."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...stages.errors import InputError
from ...stages.journal import notice
from ...stages.model import Array
from ..formats.base.raster import Box, Location, Raster


def stacked(rasters: Sequence[Raster]) -> Raster:
    """Rasters of one shape, along a new first axis that has no name."""
    first = rasters[0]

    def read(box: Box) -> Array:
        return np.stack([raster.read(box[1:]) for raster in rasters[box[0]]])

    return replace(
        first,
        read=read,
        shape=(len(rasters), *first.shape),
        axes=f"?{first.axes}",
        held_bytes=sum(raster.held_bytes for raster in rasters),
        strip_bytes=sum(raster.strip_bytes for raster in rasters),
    )


def members(files: dict[Location, Raster]) -> dict[Location, Raster]:
    """Without the files that neither are numbered like most nor have their shape."""
    patterns = {place: re.sub(r"\d+", "0", place.path.name) for place in files}
    ((usual, _),) = Counter(patterns.values()).most_common(1)
    model = next(place for place in files if patterns[place] == usual)
    kind = files[model].shape, files[model].dtype
    kept = {}
    for place, raster in files.items():
        if (raster.shape, raster.dtype) == kind:
            kept[place] = raster
        elif patterns[place] == usual:
            raise InputError(
                f"{place.name} has the shape {raster.shape} and the type {raster.dtype}, but "
                f"{model.name} has {kind[0]} and {kind[1]}. The files of a stack must be alike."
            )
        else:
            notice(f"{place.name} is not one of the numbered files, and is left out.")
    return kept
