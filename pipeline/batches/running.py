"""A batch, from its list to its summary."""

import time

from ...graphs.graph import load_graph
from ...stages import journal
from ...stages.errors import InputError
from ..executors import Machines
from ..outputs.claims import claim
from ..outputs.destination import check_address, check_replaceable
from ..run.record import Messages, Observer, Record
from ..storage import AnyPath, Url
from .collection import attempt_collection, parts_of_job
from .entries import Defaults, read_entries
from .receipts import FOLDER
from .side_by_side import run_all
from .summary import FILES, summarise, write_summary


def run_batch(
    source: AnyPath, defaults: Defaults, machines: Machines, observer: Observer
) -> Record:
    start, folder = time.perf_counter(), defaults.folder
    with journal.recording() as own:
        entries = read_entries(source, defaults)
    Messages(observer).pass_on(own)
    if defaults.job.graph:  # a fault here would fail every job alike
        load_graph(defaults.job.graph)
    prepare_folder(source, defaults)
    with claim(folder / FILES[0]) as held:
        held.seize()
        several = {n for n, entry in enumerate(entries) if entry.job and parts_of_job(entry.job)}
        single = [entry for n, entry in enumerate(entries) if n not in several]
        done = iter(run_all(single, held.owner, machines, observer))
        outcomes = [
            attempt_collection(entry, machines, observer) if n in several else next(done)
            for n, entry in enumerate(entries)
        ]
        summary = summarise(outcomes, time.perf_counter() - start)
        write_summary(folder, summary, defaults.reports)
    return summary


def prepare_folder(source: AnyPath, defaults: Defaults) -> None:
    folder = defaults.folder
    if isinstance(folder, Url):
        check_address(folder)
    for file in (folder / name for name in FILES[: 2 + defaults.reports]):
        if file.resolve() == source.resolve():
            raise InputError(f"{file}: is the job list, and the summary would replace it.")
        check_replaceable(file, defaults.job.overwrite or (folder / FOLDER).is_dir())
    try:
        for name in [FOLDER, "reports"][: 1 + defaults.reports]:
            (folder / name).mkdir(parents=True, exist_ok=True)
        if not (folder / FOLDER).is_dir():  # an object store has no empty folders
            (folder / FOLDER / "batch").write_bytes(b"")
    except OSError as error:
        raise InputError(f"{folder}: cannot be the results' folder: {error.strerror}.") from error
