"""Workers as jobs of SLURM or another queue, submitted through dask-jobqueue."""

import asyncio
import copy
import logging
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib import import_module
from ipaddress import ip_address
from math import ceil
from pathlib import Path
from typing import Any

import dask.config
from dask.utils import parse_bytes

from ...stages.errors import InputError
from ...stages.model.registry import suggest
from ..sizes import format_bytes
from .base import Capacity, Demand, Machines
from .cluster import join_cluster
from .connecting import security_for
from .threads import for_planning, local_threads

QUEUES = {
    "slurm": "SLURMCluster",
    "pbs": "PBSCluster",
    "sge": "SGECluster",
    "lsf": "LSFCluster",
    "oar": "OARCluster",
    "moab": "MoabCluster",
    "htcondor": "HTCondorCluster",
}
MAX_CORES = 64
"""The most cores that a run asks for, unless --workers is given."""
GONE_SECONDS = 10.0
"""How long a job has for restarting a worker that died. It is also how often the queue is asked."""
# Without --all, squeue leaves out the jobs in hidden partitions.
_LISTINGS = {"slurm": ("squeue", "--me", "--all", "--noheader", "--format=%i")}
_TASKS_PER_CORE = 8
_AMPLE_BYTES, _MIN_BYTES, _HEADROOM = 16 * 2**30, 2**30, 1.25
_MAX_FAILED_STARTS = 3


@dataclass(frozen=True)
class Request:
    """How many jobs to submit, and the cores, processes and bytes of each."""

    jobs: int
    cores: int
    processes: int
    memory: int

    def capacity(self, limit: int | None) -> Capacity:
        usable = limit or int(_usable_share() * self.memory / self.processes)
        return Capacity(self.cores // self.processes, usable, self.jobs * self.processes, True)


@contextmanager
def queued_workers(
    name: str,
    workers: int | None,
    memory: int | None,
    tell: Callable[[str], None],
    warn: Callable[[str], None],
    demand: Callable[[Machines], Demand],
    dry: bool = False,
) -> Iterator[Machines]:
    """Submit jobs for a run's demand, replace those that end, and cancel all at the end."""
    kind = _cluster_class(name)
    request = _request(name, workers, memory, demand)
    if not request.jobs:
        with local_threads(1, None) as threads:
            yield threads
        return
    asked = (
        f"{request.jobs} {name} job{'s' * (request.jobs > 1)}, each with {request.cores} "
        f"core{'s' * (request.cores > 1)} and {format_bytes(request.memory)}"
    )
    if dry:
        tell(f"The run would submit {asked}.")
        with for_planning(request.capacity(memory)) as machines:
            yield machines
        return
    command = shlex.split(kind.job_cls.submit_command)[0]
    if not shutil.which(command):
        raise InputError(f"--cluster {name} submits jobs with {command}, which is not on the PATH.")
    with _deployment(kind, name, request, tell) as deployment:
        if _resolves_to_loopback(name):
            warn(
                f"this host's name resolves to the loopback address {_own_address(name)}, which "
                f"workers on other hosts cannot reach. Set jobqueue.{name}.interface in Dask's "
                "configuration to the cluster's network, such as eth0 or ib0."
            )
        jobs = _Jobs(name, deployment, request.jobs, tell)
        tell(f"Submitting {asked}.")
        try:
            with join_cluster(deployment, memory, tell, jobs.replace_ended) as cluster:
                processes = request.jobs * request.processes  # though only one has joined
                yield replace(cluster, capacity=replace(cluster.capacity, processes=processes))
        finally:
            jobs.cancel()


def _cluster_class(name: str) -> Any:
    if name not in QUEUES:
        raise InputError(f'--cluster cannot be "{name}". {suggest(name, QUEUES)}')
    # Its import makes Ctrl-C exit with status 0, as if the run had ended well.
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        return getattr(import_module("dask_jobqueue"), QUEUES[name])
    except ImportError as error:
        raise InputError(
            '--cluster needs dask-jobqueue. Install it with: pip install "unsmear[jobqueue]"'
        ) from error
    except ValueError as error:
        raise InputError(
            f"dask-jobqueue cannot be loaded here: {error}. "
            "Import dask_jobqueue in the program's main thread first."
        ) from error
    finally:
        if on_interrupt is not None and signal.getsignal(signal.SIGINT) is not on_interrupt:
            signal.signal(signal.SIGINT, on_interrupt)


def _setting(name: str, key: str) -> Any:
    return dask.config.get(f"jobqueue.{name}.{key}", None)


def _usable_share() -> float:
    """The share of its memory limit that a Dask worker may fill before it pauses."""
    return float(dask.config.get("distributed.worker.memory.pause") or 1)


def _request(
    name: str, workers: int | None, limit: int | None, demand: Callable[[Machines], Demand]
) -> Request:
    """Size the jobs by the site's configuration, and by the run's plan where that is silent."""
    try:
        cores = int(_setting(name, "cores") or 1)
        processes = int(_setting(name, "processes") or cores)  # threads would share the GIL
        stated = parse_bytes(_setting(name, "memory") or 0)
        if not 1 <= processes <= cores:
            raise ValueError(f"{processes} processes cannot share {cores} cores")
    except (ValueError, TypeError) as error:
        raise InputError(f"jobqueue.{name} in Dask's configuration is wrong: {error}.") from error
    trial = Request(1, cores, processes, stated or cores * _AMPLE_BYTES)
    with for_planning(trial.capacity(limit)) as machines:
        needs = demand(machines)
    each = max((limit or needs.memory * _HEADROOM) / _usable_share(), _MIN_BYTES)
    busy = min(workers, needs.tasks) if workers else ceil(needs.tasks / _TASKS_PER_CORE)
    jobs = ceil(min(busy, workers or MAX_CORES) / cores)
    return Request(jobs, cores, processes, stated or processes * ceil(each / 2**28) * 2**28)


@contextmanager
def _deployment(
    kind: Any, name: str, request: Request, tell: Callable[[str], None]
) -> Iterator[Any]:
    """Start a scheduler in this process. It listens on one address, and has no dashboard."""
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    scheduler |= _setting(name, "scheduler-options") or {}
    interface = scheduler.get("interface") or _setting(name, "interface")
    if not _network_is_configured(name):
        scheduler["host"] = _own_address(name)
    encrypted = dask.config.get("distributed.comm.require-encryption", False)
    private = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    try:
        deployment = kind(
            cores=request.cores,
            processes=request.processes,
            memory=f"{request.memory}B",
            scheduler_options=scheduler,
            security=security_for("client", "scheduler", "worker") if encrypted else None,
            worker_extra_args=private + list(_setting(name, "worker-extra-args") or ()),
            **_quoted_paths(name),
            silence_logs=logging.CRITICAL,
        )
    except InputError:
        raise
    except (ValueError, RuntimeError, OSError) as error:
        raise InputError(
            f"no scheduler can be started from jobqueue.{name} in Dask's configuration: {error}"
        ) from error
    with deployment:
        where = f"interface {interface}" if interface and "host" not in scheduler else "this host"
        tell(
            f"Workers reach the scheduler at {deployment.scheduler_address}, on {where}. "
            f"To choose another network, set jobqueue.{name}.interface in Dask's configuration."
        )
        yield deployment


def _network_is_configured(name: str) -> bool:
    scheduler = _setting(name, "scheduler-options") or {}
    return bool(scheduler.get("interface") or _setting(name, "interface") or "host" in scheduler)


def _resolves_to_loopback(name: str) -> bool:
    """Debian, for one, maps the host's name to 127.0.1.1."""
    return not _network_is_configured(name) and ip_address(_own_address(name)).is_loopback


def _quoted_paths(name: str) -> dict[str, str]:
    """dask-jobqueue pastes paths into the job script as they are. Shell code stays unquoted."""
    python, folder = _setting(name, "python") or sys.executable, _setting(name, "local-directory")
    paths = {"python": shlex.quote(python)} if Path(python).is_file() else {}
    if folder and not re.search(r"""[$`"'~\\]""", folder):
        paths["local_directory"] = shlex.quote(folder)
    return paths


def _quoted_certificates(security: Any) -> Any:
    """A copy of the TLS settings for the job script. A key may lie in its certificate's file."""
    quoted = copy.copy(security)
    quoted.tls_worker_key = security.tls_worker_key or security.tls_worker_cert
    for file in ("tls_ca_file", "tls_worker_cert", "tls_worker_key"):
        if Path(path := getattr(quoted, file)).is_file():
            setattr(quoted, file, shlex.quote(path))
    return quoted


def _own_address(name: str) -> str:
    try:
        return socket.gethostbyname(socket.gethostname())
    except OSError as error:
        raise InputError(
            f"this host's name has no address. Set jobqueue.{name}.interface in Dask's "
            "configuration to the network on which workers can reach it."
        ) from error


@dataclass
class _Job:
    handle: Any
    seen: float
    """When it was submitted, or last had a worker."""
    joined: bool = False

    def owns(self, worker: str) -> bool:
        return self.handle.name in (worker, worker.rpartition("-")[0])


@dataclass
class _Jobs:
    """The run's jobs. dask-jobqueue's own scaling hides refusals, and overlooks dead jobs."""

    name: str
    deployment: Any
    wanted: int
    tell: Callable[[str], None]
    live: list[_Job] = field(default_factory=list)
    _submitted: int = 0
    _failed_starts: int = 0
    """How many jobs in a row have ended before a worker of theirs joined."""
    _listed_at: float = float("-inf")
    _lock: asyncio.Lock = field(default_factory=asyncio.Lock)

    def replace_ended(self) -> None:
        """Replace the jobs that were cancelled, failed, or reached their time limit."""
        workers = list(self.deployment.scheduler.workers.values())
        now, names = time.monotonic(), [str(worker.name) for worker in workers]
        for job in self.live:
            if any(map(job.owns, names)):
                if not job.joined:
                    self._failed_starts = 0
                job.seen, job.joined = now, True
        silent = [job for job in self.live if now - job.seen >= GONE_SECONDS]
        queued = self._queued(now) if not all(job.joined for job in silent) else None
        for job in silent:
            if job.joined or (queued is not None and job.handle.job_id not in queued):
                self._drop(job)
        while len(self.live) < self.wanted:
            self.deployment.sync(self._submit)

    def cancel(self) -> None:
        self.deployment.sync(self._cancel)

    def _drop(self, job: _Job) -> None:
        self.deployment.sync(job.handle.close)
        self.live.remove(job)
        self._failed_starts += not job.joined
        if self._failed_starts >= max(_MAX_FAILED_STARTS, self.wanted):
            raise InputError(
                f"{self._failed_starts} {self.name} jobs in a row ended before their workers "
                f"reached {self.deployment.scheduler_address}. See the log of job "
                f"{job.handle.job_id}, and jobqueue.{self.name}.interface and .python in Dask's "
                "configuration."
            )
        self.tell(f"The {self.name} job {job.handle.job_id} has ended, and is replaced.")

    def _queued(self, now: float) -> list[str] | None:
        """The ids of the jobs that wait or run; None if it is too soon to ask, or asking fails."""
        if self.name not in _LISTINGS or now - self._listed_at < GONE_SECONDS:
            return None
        self._listed_at = now
        # A user's SQUEUE_PARTITION, SQUEUE_STATES and the like would hide jobs too.
        unfiltered = {key: value for key, value in os.environ.items() if "SQUEUE_" not in key}
        try:
            listing = subprocess.run(
                _LISTINGS[self.name], capture_output=True, env=unfiltered, timeout=30, check=True
            )
        except (OSError, subprocess.SubprocessError):
            return None
        return listing.stdout.decode(errors="replace").split()

    async def _submit(self) -> None:
        async with self._lock:  # Ctrl-C must not cancel before a job's number is known
            if len(self.live) >= self.wanted:
                return
            spec, scheduler = self.deployment.new_spec, self.deployment.scheduler
            self._submitted += 1
            address = scheduler.contact_address or scheduler.address
            options = dict(spec["options"], name=f"unsmear{self._submitted}")
            if options.get("security"):
                options["security"] = _quoted_certificates(options["security"])
            handle = spec["cls"](address, **options)
            try:
                await handle.start()
            except (RuntimeError, ValueError) as error:
                cause = str(error).rpartition("stderr:")[2].strip()
                if not any(job.joined for job in self.live):
                    raise InputError(f"{self.name} refused the job: {cause}") from error
                self.tell(f"{self.name} refused one more job, so the run has fewer: {cause}")
                self.wanted = len(self.live)
            else:
                self.live.append(_Job(handle, time.monotonic()))

    async def _cancel(self) -> None:
        async with self._lock:
            self.wanted = 0
            await asyncio.gather(*(job.handle.close() for job in self.live))
