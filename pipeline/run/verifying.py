"""`unsmear verify`: whether every file of a store is there and sound."""

from ...stages.errors import InputError
from ..executors import Machines
from ..formats.zarr.state import read_state
from ..outputs.store.accounting import Audit, audit
from ..outputs.store.small_files import DAMAGED, MISSING, ROOT
from ..storage import AnyPath
from ..version import __version__
from .record import Observer, Record


def verify_store(path: AnyPath, machines: Machines, observer: Observer) -> Record:
    if not path.exists():
        raise InputError(f"{path}: does not exist.")
    root, state = path.absolute(), read_state(path)
    if state and state["complete"]:
        found = audit(root, state, machines.seeing([root]), observer)
    elif state:
        found = Audit(0, {})
    elif path.is_dir() and (path / "estimates" / "calibration" / ROOT).exists():
        found = Audit(1, {ROOT: DAMAGED if (path / ROOT).exists() else MISSING})
    else:
        raise InputError(f"{path}: is not an unsmear store.")
    complete = not state or state["complete"]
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
