import itertools
import json
import os
import shutil
import signal
import subprocess
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread
from uuid import uuid4

import bucket
import numpy as np
import PIL.Image
import pytest
import s3fs
import tifffile
import toys
import zarr
from unsmear.pipeline import InputError, batch, open_store, restore, verify
from unsmear.pipeline.inputs.frames import open_frames
from unsmear.pipeline.storage import path_for, put, retries

TOY = "--graph", "toy.toml", "--tile", 40, "--workers", 1
TILES = 6
KILLED = """
import itertools, os, toys
from unsmear.pipeline import cli
tiles = itertools.count(1)
toys.spy = lambda event, *_: event == "tile" and next(tiles) == 4 and os.kill(os.getpid(), 9)
cli.main()
"""


@pytest.fixture(scope="module")
def running():
    with bucket.serving() as server:
        yield server


@pytest.fixture
def server(running, monkeypatch):
    monkeypatch.setattr(retries, "FIRST_PAUSE", 0)
    running.requests.clear()
    yield running
    running.meddle = None


@pytest.fixture
def s3(server):
    """A client that is not unsmear's."""
    return s3fs.S3FileSystem(endpoint_url=server.address, use_listings_cache=False)


@pytest.fixture
def buckets(s3, desk):
    """One with scan.tif, and an empty one."""
    raw, done = (f"s3://{name}-{uuid4().hex}" for name in ("raw", "done"))
    s3.mkdir(raw)
    s3.mkdir(done)
    s3.put_file("scan.tif", f"{raw}/scan.tif")
    return raw, done


def assert_restored(s3, out, scan):
    is_store, here = out.endswith("zarr"), uuid4().hex
    s3.get(f"{out}/image" if is_store else out, here, recursive=True)
    pixels = zarr.open_array(here)[0] if is_store else tifffile.imread(here)
    assert abs(pixels - toys.smoothed(scan)).max() < 0.6


def names_in(s3, folder):
    return sorted(name.rpartition("/")[2] for name in s3.ls(folder))


def test_everything_goes_from_bucket_to_bucket(desk, s3, buckets, command):
    raw, done = buckets
    tifffile.imwrite("mask.tif", np.zeros_like(desk))
    np.save("psf.npy", np.pad(np.full((3, 3), 1 / 9), 2))
    for name in ("mask.tif", "psf.npy", "known.toml"):
        s3.put_file(name, f"{raw}/{name}")
    inputs = f"{raw}/scan.tif", "--psf", f"{raw}/psf.npy", "--mask", f"{raw}/mask.tif"
    extras = "--report", f"{done}/page.html", "--save-psf", f"{done}/psf.tif", "--json"
    words = "restore", *inputs, "--graph", f"{raw}/known.toml", "-o", f"{done}/out.tif", *extras
    ending = command(*words)
    assert ending.status == 0, ending.err
    assert json.loads(ending.out)["output"] == f"{done}/out.tif"
    assert_restored(s3, f"{done}/out.tif", desk)
    assert names_in(s3, done) == ["out.tif", "page.html", "psf.tif"]
    assert not list(Path().glob("s3*"))
    assert "exists" in command(*words).err


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_killed_run_resumes_and_a_damaged_store_is_repaired(desk, s3, buckets, command, events):
    raw, done = buckets
    words = "restore", f"{raw}/scan.tif", *TOY, "-o", (out := f"{done}/deep/out.zarr")
    killed = toys.python("-c", KILLED, *words, stderr=subprocess.PIPE)
    errors = killed.communicate(timeout=120)[1]
    assert killed.returncode == -signal.SIGKILL, errors
    assert not s3.exists(f"{out}/image/zarr.json")
    assert command(*words).status == 0
    assert [event[0] for event in events] == ["tile"] * (TILES - 3)
    assert_restored(s3, out, desk)
    assert names_in(s3, f"{done}/deep") == ["out.zarr"]
    assert names_in(s3, out) == sorted({*names_in(s3, out)} - {"unfinished", "findings"})
    stored = b"".join(s3.cat(s3.find(out)).values())
    assert bucket.KEY.encode() not in stored
    assert bucket.SECRET.encode() not in stored

    s3.rm_file(f"{out}/image/c/0/1/2")
    assert verify(out)["missing"] == ["image/c/0/1/2"]
    events.clear()
    assert command(*words).status == 0
    assert len(events) == 1
    assert abs(open_store(out)["image"].values[0] - toys.smoothed(desk)).max() < 0.6


def test_failing_requests_are_tried_again_but_not_for_ever(desk, s3, server, buckets, command):
    raw, done = buckets
    words = "restore", f"{raw}/scan.tif", "--graph", "toy.toml", "-o", f"{done}/out.zarr"
    server.meddle = lambda request: request["PATH_INFO"].endswith("image/c/0/0/0") and 500
    ending = command(*words)
    assert ending.status == 1
    assert f"{done}/out.zarr/image/c/0/0/0: a request failed 8 times" in ending.err
    assert sum(path.endswith("image/c/0/0/0") for _, path, _ in server.requests) == 8
    numbers = itertools.count()
    server.meddle = lambda _: {0: 500, 3: 503}.get(next(numbers) % 6)
    assert command(*words).status == 0
    server.meddle = None
    assert_restored(s3, f"{done}/out.zarr", desk)


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_of_two_runs_on_one_output_the_later_wins(desk, s3, buckets, command, monkeypatch, name):
    raw, done = buckets
    words, later = ("restore", f"{raw}/scan.tif", "--graph", "toy.toml", "-o", f"{done}/{name}"), []

    def intrude(event, *_):
        if event == "tile" and not later:
            later.append(None)
            later.append(command(*words, "--overwrite"))

    monkeypatch.setattr(toys, "spy", intrude)
    earlier = command(*words, "--set", "image.gain=0")
    assert (earlier.status, later[1].status) == (1, 0)
    assert "another run has taken it over" in earlier.err
    assert_restored(s3, f"{done}/{name}", desk)
    assert names_in(s3, done) == [name]


@pytest.mark.parametrize("before", [None, b"old"])
def test_a_write_that_was_allowed_never_replaces_a_later_one(s3, buckets, before):
    name, checks = f"{buckets[1]}/chunk", itertools.count(1)
    if before:
        s3.pipe_file(name, before)

    def overtaken_just_after_the_check():
        number = next(checks) - bool(before)
        if number == 1:
            s3.pipe_file(name, b"later")
        elif number > 1:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        put(path_for(name), b"stale", overtaken_just_after_the_check)
    assert s3.cat_file(name) == b"later"


def test_a_server_without_conditional_writes_is_written_to(s3, server, buckets):
    server.meddle = lambda request: "HTTP_IF_NONE_MATCH" in request and 501
    put(path_for(f"{buckets[1]}/chunk"), b"new", lambda: None)
    assert s3.cat_file(f"{buckets[1]}/chunk") == b"new"


@pytest.mark.parametrize("jobs", ["", "/jobs.csv"])
def test_a_batch_reads_and_writes_buckets(desk, s3, buckets, jobs):
    raw, done = buckets
    s3.pipe_file(f"{raw}/jobs.csv", b"frames\nsc*.tif\n")
    summary = batch(raw + jobs, f"{done}/results", graph="toy.toml")
    assert summary["jobs"][0]["frames"] == [f"{raw}/scan.tif"], summary
    assert_restored(s3, f"{done}/results/scan.tif", desk)
    assert names_in(s3, f"{done}/results") == [
        ".unsmear",
        "scan.tif",
        "summary.csv",
        "summary.json",
    ]
    assert not list(Path().glob("s3*"))
    assert batch(raw + jobs, f"{done}/results", graph="toy.toml")["counts"]["skipped"] == 1


def zipped(path, pixels):
    zarr.create_array("plain.zarr", data=pixels, chunks=(128, 128))
    Path(shutil.make_archive("plain", "zip", "plain.zarr")).rename(path)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("tiled.tif", partial(tifffile.imwrite, tile=(128, 128), compression="zlib")),
        ("strips.tif", partial(tifffile.imwrite, rowsperstrip=8, compression="zlib")),
        ("plain.tif", tifffile.imwrite),
        ("plain.npy", np.save),
        (
            "a [1].zarr",
            lambda p, x: zarr.create_array(p, data=x, chunks=(64, 64), shards=(512, 512)),
        ),
        ("plain.zarr.zip", zipped),
    ],
)
def test_only_a_window_is_fetched(s3, server, buckets, name, write):
    pixels = toys.picture((2048, 1024))
    write(name, pixels)
    for file in filter(Path.is_file, [Path(name), *Path(name).rglob("*")]):
        s3.pipe_file(f"{buckets[0]}/{file.as_posix()}", file.read_bytes())
    server.requests.clear()
    window = open_frames([f"{buckets[0]}/{name}"]).sources[0].read(slice(600, 650), slice(130, 190))
    assert np.array_equal(window[0], pixels[600:650, 130:190])
    assert sum(size for *_, size in server.requests) < pixels.nbytes / 4
    assert len(server.requests) < 60


@pytest.mark.parametrize(
    ("frame", "out", "message"),
    [
        ("{raw}/absent.tif", "out.tif", "absent.tif does not exist"),
        ("{raw}/scan.tif", "s3://no-such-bucket/out.zarr", "out.zarr: cannot be written"),
        ("{raw}/scan.tif", "{done}", "is a folder"),
        ("{raw}/scan.tif", "{raw}/scan.tif", "would destroy the input"),
        ("s4://raw/scan.tif", "out.tif", "knows no kind of address s4://"),
        ("scan.tif", "http://127.0.0.1/out.tif", "can only be read"),
        ("s3://key:hunter2/3@raw/scan.tif", "out.tif", "s3://raw/scan.tif: S3 takes no keys"),
    ],
)
def test_a_wrong_address_is_named(buckets, command, frame, out, message):
    frame, out = (text.format(raw=buckets[0], done=buckets[1]) for text in (frame, out))
    ending = command("restore", frame, "--graph", "toy.toml", "-o", out, "--overwrite")
    assert (ending.status, message in ending.err) == (2, True), ending.err
    assert "hunter2" not in ending.err


def test_a_url_that_went_through_pathlib_is_still_one(desk, s3, buckets):
    restore("scan.tif", Path(f"{buckets[1]}/out.tif"), graph="toy.toml")
    assert names_in(s3, buckets[1]) == ["out.tif"]


def test_passwords_and_signatures_stay_out_of_records_and_messages(desk, monkeypatch):
    seen = []

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            seen.append((self.path, self.headers["Authorization"]))

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    PIL.Image.fromarray(desk).save("scan.png")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as web:
        Thread(target=web.serve_forever, daemon=True).start()
        host = f"127.0.0.1:{web.server_port}"
        address = f"http://ann:hunter2@{host}/scan.png?signature=hunter3"
        try:
            result = restore(address, "out.zarr", graph="toy.toml", report="page.html")
            with pytest.raises(InputError, match=f"^http://{host}/absent.png does not exist"):
                restore(address.replace("scan", "absent"))
            Path("jobs.csv").write_text(f"frames\n{address}\n{address.replace('scan', 'absent')}\n")
            assert batch("jobs.csv", "out", graph="toy.toml")["counts"]["done"] == 1
            again = open_frames([f"http://{host}/out.zarr"]).sources[0]
            assert np.array_equal(again.read(slice(0, 70), slice(0, 90)), result["image"])
        finally:
            web.shutdown()
    assert ("/scan.png?signature=hunter3", "Basic YW5uOmh1bnRlcjI=") in seen
    assert result.attrs["record"]["frames"] == [f"http://{host}/scan.png"]
    written = [file for file in Path().rglob("*") if file.is_file() and file.name != "jobs.csv"]
    assert not [file for file in written if b"hunter" in file.read_bytes()]
