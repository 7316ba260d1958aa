import json
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
import toys
import zarr
from PIL import Image
from unsmear.graphs.final_pass import FinalPass, tile_tasks
from unsmear.graphs.graph import load_graph
from unsmear.graphs.tiling import Tiling
from unsmear.pipeline import InputError, plan, restore
from unsmear.pipeline.formats.base import cache
from unsmear.pipeline.run import budget
from unsmear.stages.model import Source

HUNGRY = {
    "graph": "known.toml",
    "psf": np.ones((5, 5)),
    "overrides": {"image.bytes_per_pixel": 10**4},
}
# Mapped libraries are left out, as they are shared and can be paged out.
MEASURED = """
import json, sys, threading, time, psutil
from unsmear.pipeline.cli.entry import run_command
peaks = [0]
def watch():
    while True:
        memory = psutil.Process().memory_info()
        peaks[0] = max(peaks[0], memory.rss - memory.shared)
        time.sleep(0.005)
threading.Thread(target=watch, daemon=True).start()
assert run_command(sys.argv[1:]) == 0
print(peaks[0])
"""


def test_a_plan_reads_no_pixel_writes_nothing_and_foretells_the_run(
    desk, command, events, monkeypatch
):
    words = "scan.tif", "--graph", "toy.toml", "--psf-size", 5, "--tile", 32, "-o", "out.zarr"
    before = sorted(Path().iterdir())
    with monkeypatch.context() as patch:
        patch.setattr(Source, "load", None)
        found = json.loads(command("plan", *words, "--json").out)
        text = command("plan", *words).out
        assert "none without -o" in command("plan", *words[:-2]).out
        assert command("plan", *words, "--mermaid").out.startswith("flowchart TD")
    assert (events, sorted(Path().iterdir())) == ([], before)
    assert [stage["tasks"] for stage in found["stages"]] == [1, 1, None, 1, 9]
    assert all(fact in text for fact in ("toy-boxes", "9 of 32 × 32 px", "Memory", "Disk"))
    record = json.loads(command("restore", *words, "--json").out)
    assert record["tiling"]["tiles"] == found["tiling"]["tiles"]
    assert sum(f.stat().st_size for f in Path("out.zarr/image/c").rglob("*/*/*")) <= found["disk"]


def test_a_plan_counts_the_copy_of_an_input_and_does_not_make_it(desk, monkeypatch):
    Image.fromarray(desk).save("scan.png")
    before, usual = sorted(Path().iterdir()), plan("scan.png", "out.zarr", graph="toy.toml")
    monkeypatch.setattr(cache.WHOLE, "capacity", 1000)
    found = plan("scan.png", "out.zarr", graph="toy.toml")
    assert found["disk"] == usual["disk"] + desk.nbytes
    assert "temporary copy" in found["notices"][0]
    assert sorted(Path().iterdir()) == before


def test_a_hundred_gigapixels_are_planned_and_compiled_in_little_memory(desk):
    side = 316_228
    zarr.create_array("huge.zarr", shape=(side, side), chunks=(1024, 1024), dtype="u2")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"or write the result to a \.zarr store"):
            plan("huge.zarr", psf=np.ones((29, 29)), memory="8GB")
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(0, 0, 10**13))
            found = plan("huge.zarr", "out.zarr", psf=np.ones((29, 29)), memory="8GB")
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
    tiling = Tiling((side, side), tuple(found["tiling"]["tile"]))
    tasks = tile_tasks(FinalPass(load_graph("known-psf").result, None, None, tiling), None)
    assert 80_000 < sum(1 for _ in tasks) == found["tiling"]["tiles"] < 200_000
    assert found["disk"] == pytest.approx(2e11 * 4 / 3, rel=1e-3)


def test_short_of_memory_fewer_tasks_run_before_tiles_shrink(desk):
    toys.write_scan(Path("scan.tif"), (300, 300))
    spare = budget.PROCESS_BYTES + 10**7
    whole = plan("scan.tif", tile=150, memory=spare + 300_000_000, **HUNGRY)
    assert whole["workers"]["threads"] == 1
    small = plan("scan.tif", memory=spare + 100_000_000, **HUNGRY)
    assert small["tiling"]["tiles"] >= 9
    assert small["memory"]["peak"] <= small["memory"]["limit"]
    tight = restore("scan.tif", memory=spare + 100_000_000, **HUNGRY)
    assert tight.attrs["record"]["tiling"]["tile"] == small["tiling"]["tile"]
    assert np.array_equal(tight["image"], restore("scan.tif", tile=300, **HUNGRY)["image"])


def test_a_run_that_cannot_fit_is_refused_before_it_starts(desk, command, events, monkeypatch):
    words = "restore", "scan.tif", "--graph", "toy.toml", "-o", "out.zarr"
    ending = command(*words, "--memory", "50MB")
    assert ending.status == 2
    assert "of memory, but has 50 MB" in ending.err
    ending = command(*words, "--tile", 90, "--set", "image.bytes_per_pixel=1000000000")
    assert (ending.status, "leave out --tile" in ending.err) == (2, True)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(0, 0, 2000))
    ending = command(*words)
    assert (ending.status, "has 2 kB free" in ending.err) == (2, True)
    assert not events
    assert not Path("out.zarr").exists()


def test_forty_million_tiles_need_no_more_memory_than_a_few_thousand(desk, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(0, 0, 10**13))
    peaks = []
    for side in (2000, 10**5):
        zarr.create_array(f"{side}.zarr", shape=(side, side), chunks=(1024, 1024), dtype="u1")
        peaks.append(plan(f"{side}.zarr", "out.zarr", graph="toy.toml", tile=16)["memory"]["peak"])
    assert peaks[0] == peaks[1]


def test_memory_that_runs_out_on_the_way_gives_a_message(desk, command, monkeypatch):
    monkeypatch.setattr(toys, "spy", lambda event, *_: event == "tile" and np.empty(2**60, "u1"))
    ending = command("restore", "scan.tif", "--graph", "toy.toml", "-o", "out.tif")
    assert (ending.status, "the memory ran out" in ending.err) == (1, True)
    assert not Path("out.tif").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="measures memory as Linux counts it")
def test_the_predicted_memory_bounds_the_measured(desk, command):
    toys.write_scan(Path("scan.tif"), (900, 1800))
    tifffile.imwrite("psf.tif", np.pad(np.eye(11, dtype="f4"), 2))
    words = "scan.tif", "--psf", "psf.tif", "-o", "out.zarr", "--workers", 1
    predicted = json.loads(command("plan", *words, "--json").out)["memory"]["peak"]
    run = toys.python("-c", MEASURED, "restore", *words, stdout=subprocess.PIPE)
    measured = int(run.communicate(timeout=170)[0])
    assert predicted / 2.5 < measured <= predicted
