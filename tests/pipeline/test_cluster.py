import json
import operator
import os
import pkgutil
import shutil
import socket
import subprocess
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import dask.array
import numpy as np
import pytest
import tifffile
import toys
from dask.task_spec import Task
from distributed import Client, LocalCluster, Security, get_worker
from unsmear.pipeline import InputError, RunError, batch, deconvolve, plan, restore
from unsmear.pipeline.executors import cluster, connecting, open_machines, requirements, roster

LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
IN_PROCESS = {
    "processes": False,
    "threads_per_worker": 1,
    "protocol": "tcp://",
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
    "worker_dashboard_address": "127.0.0.1:0",
    "silence_logs": 50,
}
SILENT = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    """A scheduler with two workers, as the `dask` command starts them, and a way to add one."""
    folder = tmp_path_factory.mktemp("cluster")
    file, started = folder / "scheduler.json", []

    def start(*words):
        common = "--scheduler-file", file, *LOOPBACK
        started.append(toys.python("-m", "dask", *words, *common, cwd=folder, **SILENT))

    def add_worker():
        start("worker", "--nthreads", 1, "--no-nanny", "--memory-limit", "2GB")

    try:
        start("scheduler", "--port", 0)
        add_worker()
        add_worker()
        with Client(scheduler_file=str(file), set_as_default=False, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            yield client, file, add_worker
    finally:
        for process in started:
            process.kill()
            process.wait()


@pytest.fixture
def client(processes):
    return processes[0]


def spy_on_workers(client, spy):
    client.run(lambda: setattr(toys, "spy", spy))


@pytest.fixture
def watched(client):
    yield client
    spy_on_workers(client, lambda *_: None)


@pytest.mark.parametrize("out", ["out.zarr", "out.png"])
def test_a_cluster_gives_the_local_result_and_no_pixels_pass_the_client(
    desk, processes, command, monkeypatch, out
):
    from distributed.protocol import core

    client, file, _ = processes
    toys.write_scan(Path("scan.tif"), (700, 600))
    local = restore("scan.tif", graph="toy.toml", tile=300)["image"]
    traffic, loads, dumps = [], core.loads, core.dumps

    def counted(frames):
        traffic.extend(memoryview(frame).nbytes for frame in frames)
        return frames

    monkeypatch.setattr("distributed.protocol.loads", lambda f, **k: loads(counted(f), **k))
    monkeypatch.setattr("distributed.protocol.dumps", lambda m, **k: counted(dumps(m, **k)))
    scheduler = file if out == "out.png" else client.scheduler.address
    words = "scan.tif", "--graph", "toy.toml", "--tile", 300, "--scheduler", scheduler
    assert command("restore", *words, "-o", out).status == 0
    assert 0 < sum(traffic) < local.nbytes / 4
    same = restore(out, graph="known.toml", psf=np.pad([[1.0]], 1))["image"]
    assert np.array_equal(same, local)


def test_arrays_go_to_a_client_and_come_back(desk, client):
    result = restore(desk, graph="toy.toml", tile=40, client=client, report="page.html")
    assert abs(result["image"][0] - toys.smoothed(desk)).max() < 0.6
    assert "toy-smooth" in Path("page.html").read_text(encoding="utf-8")
    assert client.status == "running"


def test_a_dask_array_on_the_workers_gives_the_local_result(client):
    frame, psf = toys.picture((160, 200)), np.outer(*[np.hanning(9)] * 2)
    uneven = dask.array.from_array(frame, ((1, 70, 0, 89), (150, 50)))
    local = deconvolve(uneven, psf, tile=96).compute(scheduler="threads")
    with dask.config.set(scheduler=client):
        assert np.array_equal(deconvolve(uneven.persist(), psf, tile=96).compute(), local)


def test_a_plan_counts_the_workers_memory(desk, client):
    found = plan("scan.tif", "out.tif", graph="toy.toml", client=client)
    assert found["workers"] == {"processes": 2, "threads": 1}
    assert 1e9 < found["memory"]["limit"] <= 2e9
    assert found["resumable"]


def test_a_batch_shares_the_cluster(desk, client):
    scans = [toys.write_scan(Path(f"jobs/{n}.tif"), seed=n) for n in range(3)]
    assert batch("jobs", "out", graph="toy.toml", client=client)["counts"]["done"] == 3
    assert abs(tifffile.imread("out/2.tif") - toys.smoothed(scans[2])).max() < 0.6


def test_a_failed_task_on_a_worker_is_named(desk, watched):
    spy_on_workers(watched, lambda event, *_: event == "tile" and 1 / 0)
    with pytest.raises(RunError, match=r"toy-smooth.* on the tile in row 0, column 0: ZeroDiv"):
        restore("scan.tif", "out.zarr", graph="toy.toml", client=watched)


@pytest.fixture
def changing(client):
    """Changes an attribute in the workers, until the test ends."""

    def change(owner, name, value):
        def there():
            toys.patch = getattr(toys, "patch", pytest.MonkeyPatch())
            toys.patch.setattr(pkgutil.resolve_name(owner), name, value)

        client.run(there)

    yield change
    client.run(lambda: hasattr(toys, "patch") and toys.patch.undo())


@pytest.mark.parametrize("hidden", ["scan.tif", "witness"])
def test_a_path_that_workers_cannot_see_is_refused(desk, client, changing, hidden):
    changing("pathlib:Path", "exists", lambda path: path.name != hidden and os.access(path, 0))
    with pytest.raises(InputError, match=f"the worker tcp://.* cannot see .*{hidden}"):
        restore("scan.tif", "out.zarr", graph="toy.toml", client=client)
    assert not Path("out.zarr").exists()


def test_workers_look_for_paths_themselves(desk, client):
    with open_machines(client=client) as machines:
        machines.seeing([Path("scan.tif").absolute()])
        with pytest.raises(InputError, match=r"cannot see scan\.tif"):
            machines.seeing([Path("scan.tif")])  # they work in another folder


def test_another_version_on_the_workers_is_refused(desk, client, monkeypatch):
    monkeypatch.setattr(roster, "__version__", "0.0.1")
    with pytest.raises(InputError, match=r"the worker .* has unsmear \d.* this is unsmear 0.0.1"):
        restore("scan.tif", graph="toy.toml", client=client)


def test_a_worker_that_was_not_there_at_the_start_is_checked_by_its_first_task(
    desk, client, changing
):
    with open_machines(client=client) as machines:
        seeing = machines.seeing([Path("scan.tif").absolute()])
        Path("scan.tif").unlink()
        with pytest.raises(RunError, match=r"the worker .* cannot see .*scan.tif"):
            seeing.call("touch", Path.touch, Path("ran").absolute())
        machines.capacity = replace(machines.capacity, memory=10**10)
        with machines.reserve(10**10, 1) as large, pytest.raises(RunError, match="sized for 10"):
            large.call("touch", Path.touch, Path("ran").absolute())
        changing(requirements.__name__, "__version__", "0.0.1")
        with (
            machines.reserve(1234, 1) as small,
            pytest.raises(RunError, match=r"has unsmear 0.0.1"),
        ):
            small.call("touch", Path.touch, Path("ran").absolute())
    assert not Path("ran").exists()


def test_a_stream_keeps_few_tasks_on_the_scheduler(client, monkeypatch):
    monkeypatch.setattr(cluster, "BATCH", 8)
    monkeypatch.setattr(cluster, "_MIN_AHEAD", 16)
    results, ahead = [], []

    def tasks():
        for number in range(150):
            ahead.append(number - len(results))
            yield Task(("negate", number), operator.neg, number)

    with open_machines(client=client) as machines:
        machines.stream(tasks(), results.append)
    assert sorted(results) == list(range(-149, 1))
    assert max(ahead) < 16 + 8


@pytest.mark.parametrize("there", [True, False])
def test_a_persisted_array_is_restored(desk, client, there):
    array = client.persist(dask.array.from_array(desk, chunks=32) + 0)
    result = restore(array, graph="toy.toml", tile=40, client=client if there else None)
    assert abs(result["image"][0] - toys.smoothed(desk)).max() < 0.6


def test_a_scheduler_file_is_waited_for(desk, processes):
    told = []

    def write(message):
        told.append(message)
        shutil.copy(processes[1], "late.json")

    with open_machines(client="late.json", tell=write) as machines:
        assert machines.call("add", operator.add, 1, 2) == 3
    assert told == ["Waiting up to 60 s for a scheduler to write late.json."]


def test_an_adaptive_cluster_starts_its_first_worker(desk):
    with LocalCluster(n_workers=0, **IN_PROCESS) as adaptive:
        with (
            dask.config.set({"unsmear.wait.workers": "0.1s"}),
            pytest.raises(InputError, match=r"has had no workers for 0.1 s"),
        ):
            restore("scan.tif", graph="toy.toml", client=adaptive)
        with pytest.raises(InputError, match=r"absent.tif does not exist"):
            restore("absent.tif", client=adaptive)
        adaptive.adapt(maximum=1, interval="50ms", wait_count=100)
        result = restore("scan.tif", graph="toy.toml", client=adaptive)
    assert abs(result["image"][0] - toys.smoothed(desk)).max() < 0.6


@pytest.mark.parametrize("always", [False, True])
def test_a_task_outlives_many_time_limits_but_not_its_own_fault(tmp_path, always):
    """With no failure allowed, Dask itself gives a task up at the first death."""

    def cut_short():
        grave = tmp_path / "died"
        if always or not grave.exists():
            grave.touch()
            worker = get_worker()
            worker.loop.add_callback(worker.batched_stream.comm.abort)
            time.sleep(0.3)
        return 1

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=3, **IN_PROCESS) as local,
        open_machines(client=local) as machines,
    ):
        if always:
            with pytest.raises(RunError, match="running each time that a worker died"):
                machines.call("fatal", cut_short)
        else:
            assert machines.call("unlucky", cut_short) == 1


def test_tls_takes_its_certificates_from_dasks_configuration(desk, command):
    security = Security.temporary()
    Path("cert.pem").write_text(security.tls_ca_file)
    Path("key.pem").write_text(security.tls_client_key)
    Path("other.pem").write_text(Security.temporary().tls_ca_file)
    with LocalCluster(
        n_workers=1, security=security, **IN_PROCESS | {"protocol": "tls://"}
    ) as local:
        words = "restore", "scan.tif", "--graph", "toy.toml", "-o", "out.tif", "--scheduler"
        for authority, status, message in [
            (None, 2, "lacks distributed.comm.tls.ca-file."),
            ("absent.pem", 2, "absent.pem: does not exist"),
            ("other.pem", 2, "certificate"),
            ("cert.pem", 0, ""),
        ]:
            tls = {"ca-file": authority, "client.cert": "cert.pem", "client.key": "key.pem"}
            with dask.config.set({f"distributed.comm.tls.{k}": v for k, v in tls.items()}):
                ending = command(*words, local.scheduler_address)
            assert (ending.status, message in ending.err) == (status, True), ending.err
    assert abs(tifffile.imread("out.tif") - toys.smoothed(desk)).max() < 0.6


def test_a_run_survives_a_death_in_each_phase_and_a_newcomer_ends_it(desk, processes, tmp_path):
    """It uses the module's workers up, so no later test may need them."""
    client, _, add_worker = processes

    def die_once(event, *_):
        if event in ("first", "tile"):
            with suppress(FileExistsError):
                (tmp_path / f"died-{event}").mkdir()
                os._exit(9)

    spy_on_workers(client, die_once)
    add_worker()
    result = restore("scan.tif", "out.zarr", graph="toy.toml", tile=32, client=client)
    assert len(list(tmp_path.glob("died-*"))) == 2
    assert abs(result["image"].values[0] - toys.smoothed(desk)).max() < 0.6


def test_an_unreachable_scheduler_is_refused(desk, command, monkeypatch):
    monkeypatch.setattr(connecting, "CONNECT_SECONDS", 0.3)
    monkeypatch.setitem(dask.config.config, "unsmear", {"wait": {"scheduler": "0.1s"}})
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        Path("stale.json").write_text(json.dumps({"address": address}))
        for scheduler, message in [
            (address, f"no scheduler answers at {address}"),
            ("stale.json", f"no scheduler answers at {address}"),
            ("missing.json", "missing.json: there is no such scheduler file"),
        ]:
            ending = command("restore", "scan.tif", "-o", "out.tif", "--scheduler", scheduler)
            assert (ending.status, message in ending.err) == (2, True), ending.err
