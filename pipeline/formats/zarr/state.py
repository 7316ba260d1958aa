"""The attributes in which one of unsmear's stores records its format and its progress."""

import json
from typing import Any

from ....stages.errors import InputError
from ...storage import AnyPath
from ...version import __version__

PARTS = "unsmear_parts"
FORMAT = 2
"""The newest format. A store that needs nothing of it is written as format 1."""


def read_state(path: AnyPath) -> dict[str, Any] | None:
    """unsmear's attributes of a store, or None if the path is not one of its stores."""
    try:
        return _state_in(json.loads((path / "zarr.json").read_bytes())["attributes"], path)
    except (OSError, json.JSONDecodeError, UnicodeError, LookupError, TypeError):
        return None


def finished_state(path: AnyPath) -> dict[str, Any]:
    """unsmear's attributes of a store. A foreign or unfinished store is refused."""
    return _finished(read_state(path), path)


def finished_state_in(attributes: Any, name: str) -> dict[str, Any]:
    """As `finished_state`, from the attributes of a group that is already open."""
    return _finished(_state_in(attributes, name), name)


def _state_in(attributes: Any, name: AnyPath | str) -> dict[str, Any] | None:
    try:
        state = dict(attributes["unsmear"])
        newer = state["format"] > FORMAT
    except (ValueError, LookupError, TypeError):
        return None
    if newer:
        raise InputError(
            f"{name}: is a store of format {state['format']}, written by unsmear "
            f"{state.get('version')}. This is unsmear {__version__}, which knows format {FORMAT}."
        )
    return state


def _finished(state: dict[str, Any] | None, name: AnyPath | str) -> dict[str, Any]:
    if state is None:
        raise InputError(f"{name}: is not an unsmear store.")
    if not state["complete"]:
        raise InputError(f"{name}: is unfinished. Repeat the command that began it.")
    return state


def read_parts(path: AnyPath) -> dict[str, Any] | None:
    """What a restored plate or set of series says of itself, or None if the path is neither."""
    try:
        return dict(json.loads((path / "zarr.json").read_bytes())["attributes"][PARTS])
    except (FileNotFoundError, NotADirectoryError, ValueError, LookupError, TypeError):
        return None
