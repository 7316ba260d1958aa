"""What a plate's fields, or a file's series, have lost since they were finished."""

from collections.abc import Iterable
from dataclasses import replace

from ..executors import Machines
from ..formats.zarr.state import read_parts, read_state
from ..run.record import Observer
from ..storage import AnyPath, remove_tree
from .entries import Entry


def is_finished(root: AnyPath) -> bool:
    return bool((read_parts(root) or {}).get("complete"))


def faults_of_parts(
    root: AnyPath, paths: Iterable[str], machines: Machines, observer: Observer
) -> list[str]:
    """An unfinished output is read too, since it must not be finished around a hole."""
    from ..outputs.store.groups import stays_inside
    from ..run.verifying import audit_members

    if not (state := read_parts(root)):
        return []
    if state["complete"]:
        members = state["members"]
    else:
        inside = filter(stays_inside, paths)
        members = [path for path in inside if (read_state(root / path) or {}).get("complete")]
    root = root.absolute()
    return list(audit_members(root, members, machines.seeing([root]), observer).faults)


def with_damage(entry: Entry, faults: list[str]) -> Entry:
    """A part that has lost its state cannot be repaired, so it makes way for a new one."""
    if entry.job and entry.job.out and f"{entry.name}/zarr.json" in faults:
        remove_tree(entry.job.out)
        return entry
    return replace(entry, damaged=any(name.startswith(f"{entry.name}/") for name in faults))
