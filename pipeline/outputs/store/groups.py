"""The groups above the stores of a plate's fields, or of a file's series."""

import json
from collections.abc import Collection, Mapping
from typing import Any

import xarray as xr

from ....stages.errors import InputError
from ....stages.model import Source
from ...formats.base.metadata import Metadata
from ...formats.zarr.state import FORMAT, PARTS, finished_state, read_parts
from ...storage import AnyPath, put
from .small_files import GROUP, ROOT
from .store import open_finished

Groups = Mapping[str, Mapping[str, Any]]
"""OME-Zarr's attributes, by path."""


def stays_inside(path: str) -> bool:
    """Whether a path from a plate's description stays in the plate, as one with ".." does not."""
    return not path or not any(step in ("", ".", "..") or "\\" in step for step in path.split("/"))


def begin_groups(root: AnyPath, groups: Groups) -> None:
    """Write the groups without their OME attributes, so that no reader takes them for a plate."""
    for path in filter(stays_inside, groups):
        _write_group(root / path, {} if path else {PARTS: {"format": FORMAT, "complete": False}})


def finish_groups(root: AnyPath, groups: Groups, members: list[str], record: Any) -> None:
    """Describe the members that are there, so that a plate with a bad field still opens."""
    complete = not record["counts"]["failed"]
    state = {"format": FORMAT, "complete": complete, "members": members, "record": record}
    if "OME" in groups:
        _write_ome_xml(root, members)
    for path in sorted(filter(stays_inside, groups), reverse=True):
        ome = _restricted(groups[path], path, set(members))
        _write_group(root / path, ({"ome": ome} if ome else {}) | ({} if path else {PARTS: state}))


def open_members(root: AnyPath) -> xr.DataTree:
    state = read_parts(root) or {}
    if "members" not in state:
        raise InputError(f"{root}: is unfinished. Repeat the command that began it.")
    tree = xr.DataTree.from_dict({path: open_finished(root / path) for path in state["members"]})
    tree.attrs["record"] = state["record"]
    return tree


def read_series(member: AnyPath) -> tuple[str, Source, Metadata]:
    """A finished series' name in the input, its lazy pixels, and its metadata."""
    state = finished_state(member)
    name = state["record"]["frames"][0].rpartition("/")[2]
    image, metadata = open_finished(member)["image"].data, Metadata.from_json(state["metadata"])
    pixels = image.reshape(metadata.times, metadata.planes, -1, *image.shape[1:])
    return name, Source.of(pixels), metadata


def _write_ome_xml(root: AnyPath, members: list[str]) -> None:
    """Write the OME-XML by which napari finds the series. An image's number is its path."""
    from ...formats.tiff.document import document

    pictures = {int(path): read_series(root / path) for path in members}
    put(root / "OME" / "METADATA.ome.xml", document(pictures, paged=False))


def _restricted(ome: Mapping[str, Any], path: str, members: Collection[str]) -> dict[str, Any]:
    """The OME attributes of the group at `path`, listing only the finished `members`."""
    kept, wells = dict(ome), {member.rpartition("/")[0] for member in members}
    if "plate" in ome:
        kept["plate"] = ome["plate"] | {
            "wells": [w for w in ome["plate"]["wells"] if w["path"] in wells]
        }
    if "well" in ome:
        images = [i for i in ome["well"]["images"] if f"{path}/{i['path']}".lstrip("/") in members]
        return kept | {"well": ome["well"] | {"images": images}} if images else {}
    if "series" in ome:
        kept["series"] = [series for series in ome["series"] if series in members]
    return kept


def _write_group(group: AnyPath, attributes: dict[str, Any]) -> None:
    put(group / ROOT, json.dumps(GROUP | {"attributes": attributes}, indent=2).encode())
