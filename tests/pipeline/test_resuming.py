import errno
import json
import os
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import tifffile
import toys
import xarray as xr
import zarr
from unsmear.graphs.statistics import TileStats
from unsmear.pipeline import InputError, RunError, open_store, restore
from unsmear.pipeline.outputs.store import chunks, store
from unsmear.pipeline.run import budget

SHAPE, TILES = (300, 530), 15
RESTORE = "restore", "scan.tif", "--graph", "toy.toml", "--tile", 128, "--workers", 1, "-o"

# Sends itself a signal when a function is called for the n-th time.
DOOMED = """
import itertools, os, pkgutil, signal, sys, time, toys
from unsmear.pipeline import cli
from unsmear.pipeline.run import budget
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
owner, name, number, signal = sys.argv[1:5]
del sys.argv[1:5]
owner, calls = pkgutil.resolve_name(owner), itertools.count(1)
function = getattr(owner, name)
def doomed(*arguments, **options):
    if next(calls) == int(number):
        os.kill(os.getpid(), int(signal))
        time.sleep(0.5)
    return function(*arguments, **options)
setattr(owner, name, doomed)
budget.ASSEMBLED_BYTES = 0
cli.main()
"""


@pytest.fixture
def expected(desk):
    """An unbroken run's picture, of a scan whose first tile is all black."""
    pixels = toys.picture(SHAPE)
    pixels[:140, :140] = 0
    tifffile.imwrite("scan.tif", pixels, tile=(64, 64))
    return restore("scan.tif", graph="toy.toml", tile=128)["image"].values


def fail_at(monkeypatch, number, error):
    """Make the n-th tile raise; give the list of tasks that ran."""
    seen = []

    def spy(event, *_):
        seen.append(event)
        if event == "tile" and seen.count("tile") == number:
            raise error

    monkeypatch.setattr(toys, "spy", spy)
    return seen


@pytest.fixture
def unfinished(expected, command, monkeypatch):
    fail_at(monkeypatch, 7, ValueError("a stray cosmic ray"))
    ending = command(*RESTORE, "out.zarr")
    monkeypatch.setattr(toys, "spy", lambda *_: None)
    return ending


def tiles_in(events):
    return sum(event[0] == "tile" for event in events)


def read(out):
    return open_store(out)["image"].values if out.endswith("zarr") else tifffile.imread(out)[None]


@pytest.mark.parametrize(
    ("out", "owner", "name", "number", "sent", "redone"),
    [
        ("out.zarr", "toys", "spy", 3, "SIGKILL", None),
        ("out.zarr", "unsmear.pipeline.outputs.store.store", "_flush", 1, "SIGKILL", None),
        ("out.zarr", "toys", "spy", 5 + 9, "SIGKILL", [7]),
        ("out.zarr", "toys", "spy", 5 + 9, "SIGINT", [6, 7]),
        ("out.zarr", "unsmear.pipeline.outputs.store.pyramid", "halved", 2, "SIGKILL", [0]),
        ("out.zarr", "unsmear.pipeline.outputs.store.store", "ome_attributes", 1, "SIGKILL", [0]),
        ("out.tif", "tifffile:TiffWriter", "write", 1, "SIGKILL", [0]),
    ],
)
def test_a_killed_run_continues_exactly(
    expected, command, events, monkeypatch, out, owner, name, number, sent, redone
):
    if os.name == "nt" and sent == "SIGINT":
        pytest.skip("Windows sends Ctrl-C only to all the processes of a console")
    sent = getattr(signal, sent, 9)  # Windows ends the process, with that number as its status
    doomed = toys.python(
        "-c", DOOMED, owner, name, number, int(sent), *RESTORE, out, stderr=subprocess.PIPE
    )
    errors = doomed.communicate(timeout=120)[1]
    assert abs(doomed.returncode) == (130 if sent == signal.SIGINT else sent), errors
    assert "Traceback" not in errors
    assert not Path("out.tif").exists()
    with pytest.raises(InputError, match=r"unfinished|not an unsmear store"):
        open_store("out.zarr")
    monkeypatch.setattr(budget, "ASSEMBLED_BYTES", 0)
    assert command(*RESTORE, out).status == 0
    assert np.array_equal(read(out), expected)
    assert tiles_in(events) in (redone or [TILES])
    assert (("patches",) in events) == (redone is None)
    assert sorted(os.listdir()) == ["known.toml", out, "scan.tif", "toy.toml"]  # noqa: PTH208


def test_a_failed_tile_is_named_and_no_reader_sees_a_picture(unfinished):
    assert unfinished.status == 1
    assert "failed on the tile in row" in unfinished.err
    assert "a stray cosmic ray" in unfinished.err
    assert "image" not in zarr.open_group("out.zarr", mode="r")
    assert "ome" not in zarr.open_group("out.zarr", mode="r").attrs
    with pytest.raises(InputError, match="is unfinished"):
        restore("out.zarr")


def test_a_tile_that_is_not_finite_fails_the_run(desk, monkeypatch):
    monkeypatch.setattr(toys.ndimage, "convolve", lambda pixels, _: pixels * np.nan)
    with pytest.raises(RunError, match="not finite"):
        restore("scan.tif", "out.tif", graph="toy.toml")
    assert not Path("out.tif").exists()


def test_a_black_tile_counts_as_finished(expected, command, monkeypatch):
    fail_at(monkeypatch, 0, None)
    with monkeypatch.context() as patch:
        patch.setattr(store, "ome_attributes", None)
        assert command(*RESTORE, "out.zarr").status == 1
    assert not expected[:, :128, :128].any()
    record = json.loads(command(*RESTORE, "out.zarr", "--json").out)
    assert record["tiling"]["resumed"] == TILES


def test_chunks_that_never_reached_the_disk_are_made_again(unfinished, expected, command, events):
    empty, flipped, *_ = Path("out.zarr/image/c/0").glob("*/*")
    empty.write_bytes(b"")
    flipped.write_bytes(flipped.read_bytes()[:-9] + b"\xff" + flipped.read_bytes()[-8:])
    empty.with_suffix(".abc.partial").write_bytes(b"half")
    assert command(*RESTORE, "out.zarr").status == 0
    assert tiles_in(events) == TILES - 6 + 2
    assert np.array_equal(read("out.zarr"), expected)
    assert not list(Path("out.zarr").rglob("*.partial"))


def test_a_resumed_run_keeps_its_tile_and_its_record(unfinished):
    record = restore("scan.tif", "out.zarr", graph="toy.toml").attrs["record"]
    assert record["tiling"] == {"tile": [128, 128], "halo": 3, "tiles": TILES, "resumed": 6}
    assert record["stages"][2]["choices"]["psf_size"] == [3, 5, 7]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (["--set", "image.gain=0.5"], "other parameters"),
        (["--psf-size", 5], "another --psf-size"),
        (["--tile", 100], "another --tile"),
        (["--mask", "mask.tif"], "another mask"),
        ([], "other frames"),
    ],
)
def test_a_changed_job_never_mixes_with_old_tiles(unfinished, command, change, cause):
    tifffile.imwrite("mask.tif", np.eye(*SHAPE, dtype=np.uint8))
    if not change:
        toys.write_scan(Path("scan.tif"), SHAPE, seed=1)
    refused = command(*RESTORE, "out.zarr", *change)
    assert refused.status == 2
    assert cause in refused.err
    record = json.loads(command(*RESTORE, "out.zarr", *change, "--overwrite", "--json").out)
    assert record["tiling"]["resumed"] == 0
    assert command(*RESTORE, "fresh.zarr", *change).status == 0
    assert np.array_equal(read("out.zarr"), read("fresh.zarr"))


def test_another_version_keeps_the_estimates_and_not_the_tiles(
    unfinished, command, events, monkeypatch
):
    monkeypatch.setattr(store, "__version__", "99")
    assert "another version" in command(*RESTORE, "out.zarr").err
    assert tiles_in(events) == len(events) == TILES


@pytest.mark.parametrize("graph", ["toy", "mine.toml"])
@pytest.mark.parametrize("out", ["out.zarr", "out.tif"])
def test_a_version_with_another_built_in_graph_and_other_tiles_resumes(
    expected, upgrade, command, monkeypatch, graph, out
):
    Path("mine.toml").write_text('extends = "toy"\npatches.count = 2')
    monkeypatch.setattr(budget, "ASSEMBLED_BYTES", 0)
    words = "restore", "scan.tif", "--graph", graph, "--set", "image.gain=1", "-o", out
    fail_at(monkeypatch, 1, ValueError())
    assert command(*words).status == 1
    upgrade()
    monkeypatch.setattr(budget, "choose_tiling", lambda shape, *_: budget.Tiling(shape, (99, 99)))
    seen = fail_at(monkeypatch, 0, None)
    ending = command(*words, "--json", "--report", "page.html")
    assert (ending.status, set(seen)) == (0, {"tile"}), ending.err
    assert np.array_equal(read(out), expected)
    record = json.loads(ending.out)
    assert record["tiling"]["tile"] != [99, 99]
    assert [stage["table"] for stage in record["stages"]][-2:] == ["psf", "image"]
    assert record["graph"]["tables"]["rough"]["psf_size"] == 3


def test_other_words_for_the_same_graph_resume(unfinished, command):
    ending = command(*RESTORE, "out.zarr", "--set", "image.gain=1", "--json")
    assert json.loads(ending.out)["tiling"]["resumed"] == 6


def test_an_edited_graph_file_is_a_change(unfinished, command):
    Path("toy.toml").write_text(toys.GRAPH.replace('"toy-boxes"', '"toy-boxes"\npsf_size = 7'))
    assert "another graph" in command(*RESTORE, "out.zarr").err


def test_a_full_disk_leaves_a_store_that_resumes(expected, command, monkeypatch):
    written, add = [], chunks.FileWriter.add

    def fill_up(self, corner, pixels):
        if len(written) == 4:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        written.append(corner)
        add(self, corner, pixels)

    with monkeypatch.context() as patch:
        patch.setattr(chunks.FileWriter, "add", fill_up)
        ending = command(*RESTORE, "out.zarr")
    assert ending.status == 1
    assert "the disk is full" in ending.err
    assert json.loads(command(*RESTORE, "out.zarr", "--json").out)["tiling"]["resumed"] == 4
    assert np.array_equal(read("out.zarr"), expected)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("write", [np.ndarray.tofile, lambda pixels, file: file.write(pixels)])
def test_a_full_disk_under_a_single_file_is_named(desk, command, monkeypatch, write):
    def onto_full_disk(path, pixels, *_):
        with Path("/dev/full").open("wb", buffering=0) as file:
            write(np.zeros(pixels.shape), file)

    monkeypatch.setattr("unsmear.pipeline.run.running.write_picture", onto_full_disk)
    ending = command(*RESTORE, "out.tif")
    assert ending.status == 1
    assert "the disk is full" in ending.err or "Is the disk full?" in ending.err
    assert not Path("out.tif").exists()


@pytest.mark.parametrize("out", ["out.zarr", "out.tif"])
def test_a_second_run_on_one_output_is_turned_away(expected, command, monkeypatch, out):
    endings = []

    def intrude(event, *_):
        if event == "tile" and not endings:
            endings.append(command(*RESTORE, out, "--overwrite", "--set", "image.gain=0"))

    monkeypatch.setattr(toys, "spy", intrude)
    assert command(*RESTORE, out).status == 0
    assert endings[0].status == 2
    assert "another run is writing it" in endings[0].err
    assert np.array_equal(read(out), expected)


def test_a_worker_of_a_killed_run_cannot_write_into_the_next(expected, command, monkeypatch):
    levels, finish = [], store.Store.finish
    monkeypatch.setattr(
        store.Store, "finish", lambda self, *rest: (levels.append(rest[0][0]), finish(self, *rest))
    )
    command(*RESTORE, "out.zarr", "--set", "image.gain=0.5")
    refusals = []

    def straggle(event, *_):
        if event == "tile":
            with (
                pytest.raises(RunError, match="another run has taken it over") as refusal,
                levels[0].writing((1, 1), TileStats()) as write,
            ):
                write((1, 1), np.ones((1, 128, 128), np.uint16))
            refusals.append(refusal)

    monkeypatch.setattr(toys, "spy", straggle)
    assert command(*RESTORE, "out.zarr", "--overwrite").status == 0
    assert len(refusals) == TILES
    assert np.array_equal(xr.open_zarr("out.zarr", consolidated=False)["image"], expected)


@pytest.mark.parametrize("out", ["out.zarr", "out.tif"])
def test_an_interrupted_report_leaves_nothing_in_the_way(desk, command, monkeypatch, out):
    def interrupt(*_):
        raise KeyboardInterrupt

    words = *RESTORE, out, "--report", "page.html", "--save-psf", "psf.tif"
    with monkeypatch.context() as patch:
        patch.setattr("unsmear.pipeline.report.write_report", interrupt)
        assert command(*words).status == 130
    assert command(*words).status == 0
    assert all(Path(name).exists() for name in (out, "page.html", "psf.tif"))
