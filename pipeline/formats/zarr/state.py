"""What one of unsmear's own stores says of itself, to its readers and to its writer."""

import json
from pathlib import Path
from typing import Any

from ....stages.errors import InputError
from ...version import __version__

FORMAT = 2
"""The newest. A store that needs nothing of it is written as format 1."""


def read_state(path: Path) -> dict[str, Any] | None:
    """unsmear's attributes of a store, or None if the path is not one of its stores."""
    try:
        state = dict(json.loads((path / "zarr.json").read_bytes())["attributes"]["unsmear"])
        newer = state["format"] > FORMAT
    except (OSError, ValueError, LookupError, TypeError):
        return None
    if newer:
        raise InputError(
            f"{path}: is a store of format {state['format']}, written by unsmear "
            f"{state.get('version')}. This is unsmear {__version__}, which knows format {FORMAT}."
        )
    return state


def finished_state(path: Path) -> dict[str, Any]:
    state = read_state(path)
    if state is None:
        raise InputError(f"{path}: is not an unsmear store.")
    if not state["complete"]:
        raise InputError(f"{path}: is unfinished. Repeat the command that began it.")
    return state
