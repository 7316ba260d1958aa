"""Accounting for chunks, verifying, repairing and sharding; and file systems that can do little."""

import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import toys
import xarray as xr
import zarr
from unsmear.pipeline import InputError, RunError, batch, open_store, plan, restore, verify
from unsmear.pipeline.outputs.claims import claim
from unsmear.pipeline.outputs.store import levels, store
from unsmear.pipeline.run import budget

SHAPE, TILES = (150, 530), 10
RESTORE = "restore", "scan.tif", "--graph", "toy.toml", "--tile", 128, "--workers", 1, "-o"


@pytest.fixture
def scan(desk):
    return toys.write_scan(Path("scan.tif"), SHAPE)


@pytest.fixture
def finished(scan, command):
    """The files of out.zarr, but for its state."""
    assert command(*RESTORE, "out.zarr").status == 0
    return contents("out.zarr")


def contents(folder):
    files = (file for file in Path(folder).rglob("*") if file.is_file())
    return {file: file.read_bytes() for file in files if file != Path(folder, "zarr.json")}


def assert_restored(out, scan):
    pixels = zarr.open_array(f"{out}/image")[0] if out.endswith("zarr") else tifffile.imread(out)
    assert abs(pixels - toys.smoothed(scan)).max() < 0.6


def flip(file):
    data = bytearray(Path(file).read_bytes())
    data[len(data) // 2] ^= 1
    Path(file).write_bytes(data)


def truncate(file):
    Path(file).write_bytes(b"")


def at_tile(monkeypatch, number, action):
    """Do something as the n-th tile starts; gives the tiles that have started."""
    tiles = []

    def spy(event, *place):
        if event == "tile":
            tiles.append(place)
            if len(tiles) == number:
                action()

    monkeypatch.setattr(toys, "spy", spy)
    return tiles


def some_chunks(count):
    return sorted(Path().glob("*/**/image/c/0/*/[0-9]"))[:count]


@pytest.mark.parametrize(
    ("out", "harm"),
    [
        ("out.zarr", lambda one, _: one.unlink()),
        ("out.zarr", lambda one, _: flip(one)),
        ("out.zarr", lambda one, other: shutil.copy(other, one)),
        ("out.tif", lambda one, _: one.unlink()),
    ],
)
def test_a_chunk_that_is_lost_during_a_run_is_redone(scan, command, monkeypatch, out, harm):
    monkeypatch.setattr(budget, "ASSEMBLED_BYTES", 0)
    tiles = at_tile(monkeypatch, 5, lambda: harm(*some_chunks(2)))
    ending = command(*RESTORE, out)
    assert (ending.status, len(tiles)) == (0, TILES + 1)
    assert "lost or damaged during the run" in ending.err
    assert_restored(out, scan)
    if out == "out.zarr":
        small = toys.smoothed(scan).reshape(75, 2, 265, 2).mean((1, 3))
        assert abs(zarr.open_array("out.zarr/1/image")[0] - small).max() < 1.1


def test_a_chunk_that_is_lost_at_the_last_moment_keeps_the_store_unfinished(
    scan, command, monkeypatch
):
    with monkeypatch.context() as patch:
        chunk = Path("out.zarr/image/c/0/1/3")  # a new store is flushed too, before it has any
        patch.setattr(store.Store, "flush", lambda _: chunk.unlink(missing_ok=True))
        ending = command(*RESTORE, "out.zarr")
    assert (ending.status, "image/c/0/1/3 was lost" in ending.err) == (1, True)
    assert command("verify", "out.zarr").status == 1
    assert not verify("out.zarr")["complete"]
    assert command(*RESTORE, "out.zarr").status == 0
    assert_restored("out.zarr", scan)


def test_storage_that_keeps_nothing_is_given_up_on(desk, monkeypatch):
    monkeypatch.setattr(levels.FileWriter, "_append", lambda *_: b"lost")
    with pytest.raises(RunError, match="image/c/0/0/0 is lost or damaged each time"):
        restore("scan.tif", "out.zarr", graph="toy.toml")


def test_a_sound_store_passes_and_is_not_made_again(finished, command):
    before = {file: file.stat().st_mtime_ns for file in Path().rglob("*")}
    ending = command("verify", "out.zarr", "--json")
    assert (ending.status, json.loads(ending.out)["files"]) == (0, len(finished))
    assert before == {file: file.stat().st_mtime_ns for file in Path().rglob("*")}
    ending = command(*RESTORE, "out.zarr")
    assert (ending.status, "exists" in ending.err) == (2, True)
    with pytest.raises(InputError, match="exists"):
        plan("scan.tif", "out.zarr", graph="toy.toml")
    zarr.open_array("out.zarr/image", mode="r+").attrs["note"] = "Seen by the curator."
    assert verify("out.zarr")["sound"]
    assert command("verify", "scan.tif").status == 2


@pytest.mark.parametrize(
    ("name", "harm", "tiles", "estimated"),
    [
        ("image/c/0/1/4", os.remove, 1, False),
        ("image/c/0/0/0", flip, 1, False),
        ("1/image/c/0/0/1", truncate, 0, False),
        ("image/zarr.json", os.remove, 0, False),
        ("psf/c/0/0/0/0/0", flip, 0, False),
        ("estimates/psf/psf/c/0/0/0/0/0", os.remove, 0, True),
    ],
)
def test_damage_is_named_and_only_it_is_redone(
    finished, command, events, name, harm, tiles, estimated
):
    harm(f"out.zarr/{name}")
    events.clear()
    ending = command("verify", "out.zarr")
    assert (ending.status, name in ending.err) == (1, True)
    assert verify("out.zarr")["missing" if harm is os.remove else "damaged"] == [name]
    assert command(*RESTORE, "out.zarr", "--set", "image.gain=0.5").status == 2
    assert command(*RESTORE, "out.zarr").status == 0
    assert sum(event[0] == "tile" for event in events) == tiles
    assert (("patches",) in events) == estimated
    assert contents("out.zarr") == finished
    assert verify("out.zarr")["sound"]


def test_a_repair_keeps_what_lies_around_and_can_be_interrupted(scan, command, monkeypatch):
    words = *RESTORE, "out.zarr", "--report", "page.html", "--json"
    first = json.loads(command(*words, "--set", "image.gain=3").out)
    zarr.open_group("out.zarr").attrs["owner"] = "the archive"
    for chunk in some_chunks(TILES + 2)[-2:]:
        chunk.unlink()
    tiles = at_tile(monkeypatch, 2, lambda: 1 / 0)
    assert command(*words, "--set", "image.gain=3").status == 1
    with pytest.raises(InputError, match="unfinished"):
        open_store("out.zarr")
    record = json.loads(command(*words, "--set", "image.gain=3").out)
    assert len(tiles) == 3
    assert record["pixels"] == first["pixels"]
    assert record["pixels"]["cut_off"]
    assert record["stages"][:-1] == first["stages"][:-1]
    assert zarr.open_group("out.zarr").attrs["owner"] == "the archive"


def test_many_tiles_share_a_file_that_one_task_writes(scan, command, monkeypatch):
    words = "restore", "scan.tif", "--graph", "toy.toml", "--tile", 64, "--workers", 1, "-o"
    assert command(*words, "plain.zarr").status == 0
    monkeypatch.setattr(levels, "UNSHARDED_FILES", 6)
    tiles = at_tile(monkeypatch, 10, lambda: 1 / 0)
    assert command(*words, "out.zarr").status == 1
    monkeypatch.setattr(levels, "UNSHARDED_FILES", 4096)
    assert command(*words, "out.zarr").status == 0
    assert 27 < len(tiles) <= 27 + 8
    image = zarr.open_array("out.zarr/image")
    assert (image.chunks, image.shards) == ((1, 64, 64), (1, 128, 256))
    assert len(contents("out.zarr/image")) == 6
    assert [zarr.open_group(f"{n}.zarr").attrs["unsmear"]["format"] for n in ("plain", "out")] == [
        1,
        2,
    ]
    for name in ("image", "1/image"):
        assert np.array_equal(*(zarr.open_array(f"{n}.zarr/{name}")[:] for n in ("plain", "out")))
    assert np.array_equal(xr.open_zarr("out.zarr", consolidated=False)["image"], image[:])
    flip("out.zarr/image/c/0/1/1")
    assert verify("out.zarr")["damaged"] == ["image/c/0/1/1"]
    tiles = at_tile(monkeypatch, 0, None)
    assert (command(*words, "out.zarr").status, len(tiles)) == (0, 4)
    assert_restored("out.zarr", scan)


def test_a_terapixel_takes_few_files():
    level = levels.Level(None, None, "", 3, "uint8", levels.Tiling((10**6, 10**6), (1000, 1000)))
    assert sum(len(each.sharded().blocks) for each in level.with_coarser()) < 35_000


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def primitive(request, monkeypatch):
    """A file system with neither locks nor hard links."""

    def refuse(*_, **__):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    monkeypatch.setattr(os, "link", refuse)


def test_each_way_to_refuse_a_lock_leaves_the_output_to_its_marker(tmp_path, primitive):
    with claim(tmp_path / "out.zarr") as first, claim(tmp_path / "out.zarr") as second:
        first.seize()
        second.seize()
        assert (first.owner.holds(), second.owner.holds()) == (False, True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("primitive", [errno.ENOSYS], indirect=True)
def test_without_locks_and_links_a_killed_run_resumes(desk, primitive, command, monkeypatch):
    Path("jobs").mkdir()
    shutil.copy2("scan.tif", "jobs")
    words = "restore", "scan.tif", "--graph", "toy.toml", "--tile", 40, "--workers", 1, "-o"
    # What is on the disk at this moment is what a kill would leave.
    at_tile(monkeypatch, 3, lambda: shutil.copytree("first", "killed"))
    Path("first").mkdir()
    assert command(*words, "first/out.zarr").status == 0
    Path("killed/.out.zarr.lock").write_text("1\nanother-host\n")
    assert json.loads(command(*words, "killed/out.zarr", "--json").out)["tiling"]["resumed"] == 2
    assert_restored("killed/out.zarr", desk)
    assert [path.name for path in Path("killed").iterdir()] == ["out.zarr"]
    assert batch("jobs", "out", graph="toy.toml", format="zarr")["counts"]["done"] == 1


@pytest.mark.parametrize("primitive", [errno.ENOLCK], indirect=True)
@pytest.mark.parametrize("out", ["out.zarr", "out.tif"])
def test_without_locks_the_later_run_takes_over(scan, primitive, command, monkeypatch, out):
    later = []
    at_tile(monkeypatch, 3, lambda: later.append(command(*RESTORE, out, "--overwrite")))
    earlier = command(*RESTORE, out, "--set", "image.gain=0")
    assert (earlier.status, later[0].status) == (1, 0)
    assert "another run has taken it over" in earlier.err
    assert_restored(out, scan)
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize("primitive", [errno.ENOLCK], indirect=True)
def test_a_run_that_is_refused_takes_nothing_over(scan, primitive, command, monkeypatch):
    later = []
    at_tile(monkeypatch, 3, lambda: later.append(command(*RESTORE, "out.zarr", "--psf-size", 5)))
    assert (command(*RESTORE, "out.zarr").status, later[0].status) == (0, 2)


@pytest.mark.parametrize("primitive", [errno.ENOLCK], indirect=True)
def test_without_locks_the_later_batch_takes_over(desk, primitive, command, monkeypatch):
    scans, later = [toys.write_scan(Path(f"jobs/{n}.tif"), seed=n) for n in range(3)], []
    words = "batch", "jobs", "-o", "out", "--graph", "toy.toml", "--workers", 1
    at_tile(monkeypatch, 1, lambda: later.append(command(*words)))
    earlier = command(*words, "--set", "image.gain=0")
    assert (earlier.status, later[0].status) == (1, 0)
    for number, scan in enumerate(scans):
        assert_restored(f"out/{number}.tif", scan)


def test_a_batch_finishes_a_store_whose_repair_was_cut_short(desk, command, monkeypatch):
    toys.write_scan(Path("jobs/a.tif"))
    batch = "batch", "jobs", "-o", "done", "--format", "zarr", "--graph", "toy.toml", "--workers", 1
    assert command(*batch).status == 0
    Path("done/a.zarr/image/c/0/0/0").unlink()
    at_tile(monkeypatch, 1, lambda: 1 / 0)
    assert command("restore", "jobs/a.tif", "--graph", "toy.toml", "-o", "done/a.zarr").status == 1
    assert command(*batch).status == 0
    assert verify("done/a.zarr")["sound"]
