"""The attributes of an OME-Zarr image, from version 0.1 to 0.6."""

import re
from typing import Any

import numpy as np

from ....stages.errors import InputError
from ....stages.journal import warn
from ....stages.model import Array
from ..base.arrays import letters_for
from ..base.metadata import Metadata, positive_pair
from ..base.units import SECONDS, converted, positive, unit_named

_TYPES = {"time": "t", "channel": "c"}
_LATEST = (0, 6)


def ome_attributes(node: Any) -> dict[str, Any]:
    """A node's OME attributes. They are under the key `ome` only since version 0.5."""
    return dict(node.attrs.get("ome", node.attrs))


def check_version(ome: dict[str, Any], name: str) -> None:
    version = str(ome.get("version", ""))
    if tuple(map(int, re.findall(r"\d+", version)[:2])) > _LATEST:
        latest = ".".join(map(str, _LATEST))
        raise InputError(f"{name} is OME-Zarr {version}; versions up to {latest} can be read.")


def described(
    ome: dict[str, Any], dimensions: int, name: str, metadata: Metadata
) -> tuple[str, Metadata]:
    """The letters of the finest array's axes, and `metadata` with what is said of them."""
    pyramid = ome["multiscales"][0]
    axes, steps = _axes_and_transformations(pyramid, dimensions)
    letters = letters_for(_TYPES.get(axis.get("type", ""), axis["name"]) for axis in axes)
    if len(letters) != dimensions:
        raise ValueError(f"it names {len(letters)} axes for an array that has {dimensions}")
    channels = ome.get("omero", {}).get("channels", [])
    metadata = metadata.with_channels(
        [str(c.get("label") or "") for c in channels] or metadata.channel_names,
        [_colour(c.get("color")) for c in channels] or metadata.channel_colours,
        metadata.optics,
    )
    if "x" not in letters:
        return letters, metadata
    scale, shift = _composed(steps, np.ones(dimensions), np.zeros(dimensions), name)
    units = [axis.get("unit") for axis in axes]
    return letters, _with_grid(
        metadata, dict(zip(letters, zip(scale, shift, units, strict=True), strict=True))
    )


def _axes_and_transformations(
    pyramid: dict[str, Any], dimensions: int
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    own = pyramid["datasets"][0].get("coordinateTransformations", [])
    if systems := pyramid.get("coordinateSystems"):
        # Since 0.6 the arrays map into one system; those that follow are other views of it.
        target = own[-1].get("output") if own else None
        target = target.get("name") if isinstance(target, dict) else target
        return next((s for s in systems if s["name"] == target), systems[0])["axes"], own
    # Before version 0.4 the axes were bare names, and before 0.3 always the same five.
    axes = pyramid.get("axes", "tczyx"[-dimensions:])
    return [axis if isinstance(axis, dict) else {"name": axis} for axis in axes], [
        *own,
        *pyramid.get("coordinateTransformations", []),
    ]


def _composed(
    steps: list[dict[str, Any]], scale: Array, shift: Array, name: str
) -> tuple[Array, Array]:
    """The scale and the translation that result from a list of coordinate transformations."""
    for step in steps:
        if "transformations" in step:
            scale, shift = _composed(step["transformations"], scale, shift, name)
        elif "scale" in step:
            scale, shift = scale * step["scale"], shift * step["scale"]
        elif "translation" in step:
            shift = shift + step["translation"]
        elif step.get("type") != "identity":
            warn(f"{name}: its transformation of the type {step.get('type')} is not kept.")
    return scale, shift


def _with_grid(metadata: Metadata, axes: dict[str, tuple[float, float, str | None]]) -> Metadata:
    """Add each axis's step and origin, given with their unit in `axes`. Lengths take x's unit."""
    unit = axes["x"][2]

    def along(letter: str, which: int) -> float | None:
        if letter not in axes:
            return None
        amount = axes[letter][which]
        return converted(amount, axes[letter][2], unit) or float(amount or 0)

    if "t" in axes and axes["t"] != (1, 0, None):
        step, origin, time_unit = axes["t"]
        metadata = metadata.with_time(step, time_unit, origin or None)
    if all(axes.get(letter, (1, 0, None)) == (1, 0, None) for letter in "zyx"):
        return metadata
    name = unit_named(unit)
    return metadata.but(
        pixel_size=positive_pair(along("y", 0), along("x", 0)),
        plane_spacing=positive(along("z", 0)),
        unit=None if name in SECONDS else name,
    ).with_origin(*(along(letter, 1) or None for letter in "zyx"))


def _colour(text: Any) -> str | None:
    found = re.fullmatch(r"#?([0-9A-F]{6})", str(text).upper())
    return found and found[1]
