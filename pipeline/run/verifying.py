"""`unsmear verify`: whether every file of a store is there and sound."""

import json
from pathlib import PurePosixPath

from ...stages.errors import InputError
from ..executors import Machines
from ..formats.zarr.state import read_parts, read_state
from ..outputs.store.accounting import Audit, audit
from ..outputs.store.small_files import DAMAGED, GROUP, MISSING, ROOT, checksums, faults_among
from ..storage import AnyPath
from ..version import __version__
from .record import Observer, Record, Silent


def verify_store(path: AnyPath, machines: Machines, observer: Observer) -> Record:
    if not path.exists():
        raise InputError(f"{path}: does not exist.")
    root, state = path.absolute(), read_parts(path) or read_state(path)
    if not state and not (path.is_dir() and (path / "estimates" / "calibration" / ROOT).exists()):
        raise InputError(f"{path}: is not an unsmear store.")
    machines, complete = machines.seeing([root]), not state or state["complete"]
    if state and "members" in state:
        found = audit_members(root, state["members"], machines, observer)
    else:
        found = _audit(root, machines, observer) if complete else Audit(0, {})
    return {
        "version": __version__,
        "store": str(path),
        "sound": complete and not found.faults,
        "complete": complete,
        "files": found.files,
    } | {
        kind: [name for name, fault in found.faults.items() if fault == kind]
        for kind in (MISSING, DAMAGED)
    }


def _audit(root: AnyPath, machines: Machines, observer: Observer) -> Audit:
    """Check a store that should be finished."""
    state = read_state(root)
    if state and state["complete"]:
        return audit(root, state, machines, observer)
    return Audit(1, {ROOT: DAMAGED if (root / ROOT).exists() else MISSING})


def audit_members(
    root: AnyPath, members: list[str], machines: Machines, observer: Observer
) -> Audit:
    """Check a plate's fields or a file's series, and the groups above them."""
    above = {str(group) for member in members for group in PurePosixPath(member).parents} - {"."}
    groups = {f"{group}/{ROOT}": json.dumps(GROUP).encode() for group in sorted(above)}
    files, faults = len(groups), faults_among(root, checksums(groups))
    observer.expect("parts", len(members))
    for member in members:
        found = _audit(root / member, machines, Silent())
        files += found.files
        faults |= {f"{member}/{name}": fault for name, fault in found.faults.items()}
        observer.advance("parts")
    return Audit(files, faults)
