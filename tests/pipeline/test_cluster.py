import json
import os
import re
import shutil
import socket
import subprocess
import sys
from contextlib import AbstractContextManager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
import toys
from distributed import Client
from unsmear.pipeline import InputError, RunError, batch, open_store, plan, restore
from unsmear.pipeline.executors import cluster

LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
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


def test_a_plan_counts_the_workers_memory(desk, client):
    found = plan("scan.tif", "out.tif", graph="toy.toml", client=client)
    assert found["workers"] == {"processes": 2, "threads": 1}
    assert 1e9 < found["memory"]["limit"] <= 2e9
    assert found["resumable"]


def test_a_batch_shares_the_cluster(desk, client):
    scans = [toys.write_scan(Path(f"jobs/{n}.tif"), seed=n) for n in range(3)]
    assert batch("jobs", "out", graph="toy.toml", client=client)["counts"]["done"] == 3
    assert abs(tifffile.imread("out/2.tif") - toys.smoothed(scans[2])).max() < 0.6


def test_the_manuals_slurm_example_runs_with_this_cluster_in_slurms_place(
    desk, client, monkeypatch
):
    class StandIn(AbstractContextManager):
        scheduler_address = client.scheduler.address

        def __init__(self, *, cores, processes, memory, walltime):
            assert cores == processes, "single-threaded workers"

        def scale(self, *, jobs): ...

        def __exit__(self, *_): ...

    monkeypatch.setitem(sys.modules, "dask_jobqueue", SimpleNamespace(SLURMCluster=StandIn))
    monkeypatch.setattr("distributed.Client", lambda found: Client(found.scheduler_address))
    for name in ("first.tif", "second.tif"):
        shutil.copy("scan.tif", name)
    page = Path(__file__).parents[2] / "docs" / "clusters-and-batches.md"
    exec(re.search(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)[1], {})
    assert open_store("sharp.zarr")["image"].shape == (1, *desk.shape)


def test_a_failed_task_on_a_worker_is_named(desk, watched):
    spy_on_workers(watched, lambda event, *_: event == "tile" and 1 / 0)
    with pytest.raises(RunError, match=r"toy-smooth.* on the tile in row 0, column 0: ZeroDiv"):
        restore("scan.tif", "out.zarr", graph="toy.toml", client=watched)


@pytest.mark.parametrize("hidden", ["scan.tif", ".out.zarr.lock"])
def test_a_path_that_workers_cannot_see_is_refused(desk, client, monkeypatch, hidden):
    monkeypatch.setattr(cluster, "_missing", lambda paths: [p for p in paths if p.endswith(hidden)])
    with pytest.raises(InputError, match=f"the worker tcp://.* cannot see .*{hidden}"):
        restore("scan.tif", "out.zarr", graph="toy.toml", client=client)
    assert not Path("out.zarr").exists()


def test_workers_look_for_paths_themselves(desk, client):
    with cluster.join_cluster(client, None) as machines:
        machines.check_sees([Path("scan.tif").absolute()])
        with pytest.raises(InputError, match=r"cannot see scan\.tif"):
            machines.check_sees([Path("scan.tif")])  # they work in another folder


def test_another_version_on_the_workers_is_refused(desk, client, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "0.0.1")
    with pytest.raises(InputError, match=r"the worker .* has unsmear \d.* this is unsmear 0.0.1"):
        restore("scan.tif", graph="toy.toml", client=client)


@pytest.mark.parametrize("event", ["first", "tile"])
def test_a_run_survives_a_worker_that_dies(desk, processes, watched, tmp_path, event):
    processes[2]()
    watched.wait_for_workers(2, timeout=60)
    grave = tmp_path / "died"

    def die_once(seen, *_):
        if seen == event:
            try:
                grave.mkdir()
            except FileExistsError:
                return
            os._exit(9)

    spy_on_workers(watched, die_once)
    result = restore("scan.tif", "out.zarr", graph="toy.toml", tile=32, client=watched)
    assert grave.exists()
    assert abs(result["image"].values[0] - toys.smoothed(desk)).max() < 0.6
    watched.wait_for_workers(2, timeout=60)


def test_an_unreachable_scheduler_is_refused(desk, command, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        Path("stale.json").write_text(json.dumps({"address": address}))
        for scheduler, message in [
            (address, f"no scheduler answers at {address}"),
            ("stale.json", f"no scheduler answers at {address}"),
            ("missing.json", "missing.json: is not a scheduler file"),
        ]:
            ending = command("restore", "scan.tif", "-o", "out.tif", "--scheduler", scheduler)
            assert (ending.status, message in ending.err) == (2, True), ending.err
