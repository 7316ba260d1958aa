"""What was understood of a job's first input, for its plan."""

from typing import Any

from ..formats.base.metadata import Metadata
from ..inputs.pictures import Picture
from ..inputs.setup import Setup
from ..outputs.losses import WORDS, stated_in

_ALSO = "alpha", "profile", "curve", "times", "labels", "sky", "spectrum", "map", "no-data"


def describe_input(setup: Setup) -> dict[str, Any]:
    frames, metadata = setup.frames, setup.frames.metadata
    return {
        "name": frames.first.name,
        "format": frames.first.raster.format,
        "axes": [
            {"axis": axis, "size": size, "taken_as": _role(axis, setup)} | _grid(axis, metadata)
            for axis, size in _stored_axes(frames.first)
            if size > 1 or axis in "yx"
        ],
        "channels": _channels(metadata, frames.sizes["c"]),
        "also": [WORDS[name] for name in stated_in(metadata) if name in _ALSO],
    }


def _stored_axes(picture: Picture) -> list[tuple[str, int]]:
    """Letters and lengths in the file's order, with the rows and columns of the upright picture."""
    axes = zip(picture.raster.axes, picture.raster.shape, strict=True)
    return [(axis, picture.sizes[axis] if axis in "yx" else size) for axis, size in axes]


def _role(axis: str, setup: Setup) -> str:
    one_psf = setup.frames.colour
    return {
        "t": "time points, each on its own"
        if setup.inputs.time_points > 1
        else "frames of one scene",
        "z": "planes, restored in 3-D" if setup.inputs.planes > 1 else "planes, each on its own",
        "c": "channels",
        "s": "colours that share a PSF" if one_psf else "channels",
        "y": "rows",
        "x": "columns",
    }[axis]


def _grid(axis: str, metadata: Metadata) -> dict[str, Any]:
    steps, origins = metadata.pixel_size or (None, None), metadata.origin or (None, None)
    step, origin, unit = {
        "t": (metadata.time_step, metadata.time_origin, metadata.time_unit),
        "z": (metadata.plane_spacing, metadata.plane_origin, metadata.unit),
        "y": (steps[0], origins[0], metadata.unit),
        "x": (steps[1], origins[1], metadata.unit),
    }.get(axis, (None, None, None))
    return {"step": step, "origin": origin, "unit": unit if step or origin else None}


def _channels(metadata: Metadata, count: int) -> list[dict[str, Any]]:
    """None unless the file says something of them."""
    names, colours, optics = metadata.channel_names, metadata.channel_colours, metadata.optics
    return [
        {
            "name": names[c] if names else None,
            "colour": colours[c] if colours else None,
            "optics": optics[c].model_dump(exclude_none=True) if optics else {},
        }
        for c in range(count if names or colours or optics else 0)
    ]
