"""The first phase for a time-lapse whose blur changes: one task for each time point."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol
from uuid import uuid4

from dask.local import get_sync
from dask.task_spec import DataNode, Task
from dask.typing import Key

from ..stages.model import Inputs
from ..stages.model.recording import Recording
from .estimation import Estimates, estimate, pack, unpack
from .graph import Graph, Node
from .tasks import Executor, Progress, TableLog, TaskLog, logged

_LABEL = "time points"
_MAX_MESSAGES, _MAX_NUMBERS = 20, 5


class EstimateCache(Protocol):
    """Keeps packed estimates, so that an interrupted run need not make them again."""

    def get(self, name: str) -> bytes | None: ...

    def put(self, name: str, packed: bytes) -> None: ...


def estimate_each(
    graph: Graph, inputs: Inputs, executor: Executor, progress: Progress, cache: EstimateCache
) -> Estimates:
    """Estimate each time point's blur. The sensor is measured once, so intensities compare."""
    count, token, handle = inputs.time_points, uuid4().hex, executor.share(inputs)
    load = next((node for node in graph.nodes if node.stage.name == "load"), None)
    measured: list[Any] = []
    sensor = Task(f"sensor-{token}", _measure, DataNode(None, load), handle)
    executor.run([sensor], {sensor.key: measured.extend})
    recording, task_log = measured
    found: dict[int, Estimates] = {}

    def receive(time: int, packed: bytes, new: bool = True) -> None:
        if new:
            cache.put(str(time), packed)
        found[time] = unpack(packed, inputs.isel(t=time))
        if time != count // 2:
            for log in found[time].logs.values():
                log.choices, log.traces = {}, {}
        progress.advance(_LABEL)

    progress.expect(_LABEL, count)
    for time in range(count):
        if packed := cache.get(str(time)):
            receive(time, packed, new=False)
    shared = executor.share((graph, replace(inputs, measured=recording)))
    missing = {(f"time-{token}", t): t for t in range(count) if t not in found}
    tasks = [Task(key, _estimate_one, shared, time) for key, time in missing.items()]
    executor.run(tasks, {key: partial(receive, time) for key, time in missing.items()})
    each = [found[time] for time in range(count)]
    logs = {name: _merged([one.logs[name] for one in each]) for name in each[0].logs}
    if load and task_log:
        logs[load.name] = TableLog()
        logs[load.name].add(task_log)
        logs[load.name].keep_choices([task_log.journal])
    channels = inputs.sources[0].shape[0]
    widest = max(
        each, key=lambda one: graph.footprint(one.psf, channels, one.frames.recording).halo
    )
    return replace(widest, logs=logs, each=tuple((one.frames, one.psf) for one in each))


def _measure(load: Node | None, inputs: Inputs) -> tuple[Recording | None, TaskLog | None]:
    if load is None:
        return None, None
    with logged(load) as task_log:
        recording = load.stage.run({}, load.settings, inputs.selected()).recording
    return recording, task_log


def _estimate_one(shared: tuple[Graph, Inputs], time: int) -> bytes:
    graph, inputs = shared
    return pack(estimate(graph, inputs.isel(t=time), _WithinTask(), _WithinTask()))


class _WithinTask(Executor):
    """Dask's synchronous scheduler, with no progress to show."""

    def share(self, value: Any) -> DataNode:
        return DataNode(None, value)

    def run(
        self,
        tasks: Sequence[Task],
        receive: Mapping[Key, Callable[[Any], None]],
        keep: Sequence[Key] = (),
    ) -> list[Any]:
        wanted: Any = [list(keep), list(receive)]
        kept, results = get_sync({task.key: task for task in tasks}, wanted)
        for receiver, result in zip(receive.values(), results, strict=True):
            receiver(result)
        return list(map(self.share, kept))

    def expect(self, label: str, tasks: int) -> None:
        pass

    def advance(self, label: str) -> None:
        pass


def _merged(logs: list[TableLog]) -> TableLog:
    """One table's log over all time points, with the choices and traces of the middle one."""
    return replace(
        logs[len(logs) // 2],
        tasks=sum(log.tasks for log in logs),
        seconds=round(sum(log.seconds for log in logs), 4),
        notices=_by_time([log.notices for log in logs]),
        warnings=_by_time([log.warnings for log in logs]),
    )


def _by_time(messages: list[list[str]]) -> list[str]:
    """Each distinct message once, with the time points that it concerns."""
    times = defaultdict(list)
    for time, own in enumerate(messages, start=1):
        for message in own:
            times[message].append(time)
    told = [f"{_named(when)}: {message}" for message, when in times.items()]
    if rest := sorted({time for when in list(times.values())[_MAX_MESSAGES:] for time in when}):
        told[_MAX_MESSAGES:] = [f"{_named(rest)}: there are more messages like these."]
    return told


def _named(times: list[int]) -> str:
    more = f" and {len(times) - _MAX_NUMBERS:,} more" * (len(times) > _MAX_NUMBERS)
    return f"time point{'s' * (len(times) > 1)} {', '.join(map(str, times[:_MAX_NUMBERS]))}{more}"
