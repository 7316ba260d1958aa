"""`--cluster`, with three shell scripts in SLURM's place. benchmarks/slurm.py runs the real one."""

import json
import os
import shlex
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import dask
import psutil
import pytest
import toys
from distributed import Security
from unsmear.pipeline import InputError, batch, open_store, plan, restore
from unsmear.pipeline.executors import open_machines, queues, roster
from unsmear.pipeline.executors.base import Demand

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs setsid"),
    pytest.mark.filterwarnings("ignore:.*tmpfile.*:FutureWarning"),
]
PENDING = 'echo "Submitted batch job 1$(ls queue | wc -l)"'
RUNNING = 'setsid bash "$job" >>log 2>&1 & echo $! | tee -a started'


@pytest.fixture
def site(desk, tmp_path, monkeypatch):
    """Gives a function that defines what `sbatch` does with a job."""
    for folder in ("bin", "queue"):
        Path(folder).mkdir()

    def define(name, body):
        Path("bin", name).write_text(f"#!/bin/bash\n{body}\n")
        Path("bin", name).chmod(0o755)

    define("scancel", "echo $1 >>cancelled; grep -qx $1 started && kill -9 -- -$1; true")
    define("squeue", "cat started")
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", str(Path(toys.__file__).parent), prepend=":")
    monkeypatch.setattr(roster, "POLL_SECONDS", 0.05)
    Path("started").touch()
    queues._cluster_class("slurm")  # its defaults must be there before a test sets its own
    with dask.config.set({"jobqueue.slurm.interface": "lo"}):
        yield lambda body: define("sbatch", f'job=$(mktemp -p queue); cp "$1" "$job"; {body}')
    for number in lines("started"):
        with suppress(ProcessLookupError):
            os.killpg(int(number), signal.SIGKILL)


@pytest.fixture
def first_import(site, monkeypatch):
    """dask-jobqueue sets a handler for Ctrl-C as it is imported."""
    for name in [name for name in sys.modules if name.startswith("dask_jobqueue")]:
        monkeypatch.delitem(sys.modules, name)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def lines(name):
    return Path(name).read_text().split()


def test_a_job_that_ends_half_way_is_replaced_and_all_are_released(
    desk, site, command, monkeypatch
):
    site(RUNNING)
    monkeypatch.setattr(queues, "GONE_SECONDS", 0.2)
    tiles = []

    def cancel_first(_, label):
        tiles.append(label)
        if tiles.count("image") == 2:
            os.killpg(int(lines("started")[0]), signal.SIGKILL)

    monkeypatch.setattr("unsmear.pipeline.run.record.Observer.advance", cancel_first)
    words = "scan.tif", "--graph", "toy.toml", "--tile", 16, "-o", "out.zarr", "--workers", 1
    with dask.config.set({"jobqueue.slurm.worker-extra-args": ["--no-nanny"]}):  # starts sooner
        ending = command("restore", *words, "--cluster", "slurm")
    assert ending.status == 0, ending.err
    assert "tcp://127.0.0.1:" in ending.err
    assert "on interface lo" in ending.err
    assert "has ended, and is replaced" in ending.err
    assert abs(open_store("out.zarr")["image"].values[0] - toys.smoothed(desk)).max() < 0.6
    assert lines("cancelled") == lines("started")
    assert len(lines("started")) == 2
    with suppress(psutil.NoSuchProcess):
        psutil.Process(int(lines("started")[1])).wait(10)


def test_ctrl_c_releases_jobs_that_still_wait(site, first_import, monkeypatch):
    site(PENDING)
    monkeypatch.setattr(roster, "_SILENT_SECONDS", 0)

    def interrupt(message):
        if "Waiting up to 24 h" in message:
            signal.raise_signal(signal.SIGINT)

    machines = open_machines(
        cluster="slurm", tell=interrupt, demand=lambda _: Demand(3 * 2**30, 20)
    )
    with pytest.raises(KeyboardInterrupt), machines:
        pass
    assert sorted(lines("cancelled")) == ["11", "12", "13"]
    assert all("#SBATCH --mem=5G" in job.read_text() for job in Path("queue").iterdir())


def submit_and_wait(polls, monkeypatch, **options):
    """Submit one job that stays pending, and give up after some polls of the queue."""
    monkeypatch.setattr(queues, "GONE_SECONDS", 0)
    replace_ended, counts = queues._Jobs.replace_ended, iter(range(polls, -1, -1))

    def poll(jobs):
        replace_ended(jobs)
        if not next(counts):
            raise KeyboardInterrupt

    monkeypatch.setattr(queues._Jobs, "replace_ended", poll)
    machines = open_machines(cluster="slurm", demand=lambda _: Demand(2**30, 1), **options)
    with pytest.raises(KeyboardInterrupt), machines:
        pass


def test_a_job_that_waits_in_a_hidden_partition_is_waited_for(site, monkeypatch):
    site(PENDING)
    listing = '[[ "$*" == *--all* && -z $SQUEUE_PARTITION ]] && echo 11; true'
    Path("bin/squeue").write_text(f"#!/bin/bash\n{listing}\n")
    monkeypatch.setenv("SQUEUE_PARTITION", "another")
    submit_and_wait(5, monkeypatch)
    assert lines("cancelled") == ["11"]


@pytest.mark.parametrize("interface", [None, "lo"])
def test_a_host_name_that_leads_to_loopback_is_warned_of(site, monkeypatch, interface):
    site(PENDING)
    monkeypatch.setattr(queues.socket, "gethostbyname", lambda _: "127.0.0.1")
    warnings = []
    with dask.config.set({"jobqueue.slurm.interface": interface}):
        submit_and_wait(0, monkeypatch, warn=warnings.append)
    assert ["jobqueue.slurm.interface" in text for text in warnings] == [True] * (not interface)


def test_paths_with_spaces_are_quoted_in_the_job_script(site, monkeypatch):
    site(PENDING)
    python, folder = Path("my env's python").absolute(), "/scratch/my files"
    python.touch()
    monkeypatch.setattr(sys, "executable", str(python))
    with dask.config.set({"jobqueue.slurm.local-directory": folder}):
        submit_and_wait(0, monkeypatch)
    (job,) = Path("queue").iterdir()
    words = shlex.split(job.read_text().strip().splitlines()[-1])
    assert (words[0], words[words.index("--local-directory") + 1]) == (str(python), folder)


def test_certificates_with_spaces_are_quoted_in_the_job_script(site, monkeypatch):
    site(PENDING)
    made, pem = Security.temporary(), Path("my keys.pem").absolute()
    pem.write_text(made.tls_worker_cert + made.tls_worker_key)
    files = ("ca-file", "client.cert", "scheduler.cert", "worker.cert")
    settings = {f"distributed.comm.tls.{key}": str(pem) for key in files}
    with dask.config.set(settings | {"distributed.comm.require-encryption": True}):
        submit_and_wait(0, monkeypatch)
    (job,) = Path("queue").iterdir()
    assert shlex.split(job.read_text().strip().splitlines()[-1]).count(str(pem)) == 3


def test_a_thread_that_cannot_load_the_queue_says_what_to_do(first_import):
    with ThreadPoolExecutor() as pool, pytest.raises(InputError, match="main thread first"):
        pool.submit(plan, "scan.tif", graph="toy.toml", cluster="slurm").result()


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("echo invalid partition >&2; exit 1", "slurm refused the job: invalid partition"),
        (PENDING, "3 slurm jobs in a row ended before their workers reached"),
    ],
)
def test_jobs_that_cannot_start_are_not_waited_for(site, monkeypatch, body, message):
    site(body)
    monkeypatch.setattr(queues, "GONE_SECONDS", 0)
    with pytest.raises(InputError, match=message):
        restore("scan.tif", "out.tif", graph="toy.toml", cluster="slurm")


def test_nothing_is_submitted_for_a_plan_a_bad_input_or_a_finished_batch(site, command):
    site(PENDING)
    sizes = {"cores": 4, "processes": 2, "memory": "10GB"}
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in sizes.items()}):
        found = plan("scan.tif", "out.tif", graph="toy.toml", tile=16, cluster="slurm", workers=8)
    assert found["workers"] == {"processes": 4, "threads": 2}
    assert found["memory"]["limit"] == 4e9
    assert command("restore", "absent.tif", "-o", "out.tif", "--cluster", "slurm").status == 2
    toys.write_scan(Path("jobs/a.tif"))
    batch("jobs", "out", graph="toy.toml")
    words = "batch", "jobs", "-o", "out", "--graph", "toy.toml", "--json", "--cluster", "slurm"
    assert json.loads(command(*words).out)["counts"]["skipped"] == 1
    assert not list(Path("queue").iterdir())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["slrum"], 'Did you mean "slurm"'),
        (["oar"], "submits jobs with oarsub, which is not on the PATH"),
        (["slurm", "--scheduler", "cluster.json"], "Leave out --scheduler"),
    ],
)
def test_a_wrong_cluster_is_named(desk, command, monkeypatch, words, message):
    monkeypatch.setenv("PATH", "")
    ending = command(
        "restore", "scan.tif", "-o", "out.tif", "--graph", "toy.toml", "--cluster", *words
    )
    assert (ending.status, message in ending.err) == (2, True), ending.err
