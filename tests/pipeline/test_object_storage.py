import io
import itertools
import json
import os
import shutil
import signal
import subprocess
import tracemalloc
from collections import Counter, defaultdict
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread
from urllib.parse import parse_qs
from uuid import uuid4

import bucket
import numpy as np
import PIL.Image
import pytest
import s3fs
import tifffile
import toys
import zarr
from unsmear.pipeline import InputError, RunError, batch, open_store, restore, verify
from unsmear.pipeline.inputs.frames import open_frames
from unsmear.pipeline.storage import move, path_for, put, remove_tree, retries
from unsmear.pipeline.storage import s3 as writes
from werkzeug.wsgi import get_input_stream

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
    assert s3.info(f"{done}/page.html")["ContentType"] == "text/html"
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
    # Counted by path, or concurrent requests could make one of them fail every time.
    statuses = defaultdict(lambda: itertools.cycle([500, None, None, 503, None, None]))
    server.meddle = lambda request: next(statuses[request["PATH_INFO"]])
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


@pytest.fixture
def in_parts(monkeypatch, desk):
    """A file of ten parts, which are far smaller than S3 allows."""
    monkeypatch.setattr("moto.s3.models.S3_UPLOAD_PART_MIN_SIZE", 1)
    for name in ("UPLOAD_PART_BYTES", "COPY_PART_BYTES"):
        monkeypatch.setattr(writes, name, 1000)
    Path("big").write_bytes(np.random.default_rng(0).bytes(9500))
    return Path("big")


def part_of(request):
    return parse_qs(request["QUERY_STRING"]).get("partNumber", [None])[0]


def test_only_the_part_that_failed_is_sent_again(s3, server, buckets, in_parts):
    sent = Counter()

    def failing_once(request):
        sent[part := part_of(request)] += 1
        return part == "7" and sent[part] == 1 and 500

    server.meddle = failing_once
    move(in_parts, path_for(f"{buckets[1]}/big"))
    assert [sent[str(number)] for number in range(1, 11)] == [1] * 6 + [2] + [1] * 3
    assert s3.cat_file(f"{buckets[1]}/big") == in_parts.read_bytes()


def test_an_upload_holds_no_part_in_memory(server, buckets, monkeypatch):
    monkeypatch.setattr(writes, "UPLOAD_PART_BYTES", 2**25)  # above the server's own buffers

    def discarding(request):
        if part_of(request):  # or the server, which is in this process, would hold it
            body = get_input_stream(request)
            while body.read(2**16):
                pass
            request.update({"wsgi.input": io.BytesIO(), "CONTENT_LENGTH": "0"})
            request.pop("HTTP_X_AMZ_CHECKSUM_CRC32", None)
        return request["QUERY_STRING"].startswith("uploadId") and not part_of(request) and 403

    with Path("big").open("wb") as file:
        file.truncate(2 * writes.UPLOAD_PART_BYTES)
    put(target := path_for(f"{buckets[1]}/big"), b"")  # loads the client
    server.meddle = discarding
    tracemalloc.start()
    try:
        with pytest.raises(PermissionError):  # the parts are sent, and only their joining refused
            move(Path("big"), target)
        assert tracemalloc.get_traced_memory()[1] < writes.UPLOAD_PART_BYTES
    finally:
        tracemalloc.stop()
    assert sum(method == "PUT" for method, *_ in server.requests) >= 3


@pytest.mark.parametrize("on_server", [False, True])
def test_an_upload_or_a_copy_that_fails_is_aborted(s3, server, buckets, in_parts, on_server):
    raw, done = buckets
    s3.put_file("big", f"{raw}/big")
    source = path_for(f"{raw}/big") if on_server else in_parts
    server.meddle = lambda request: part_of(request) == "7" and 500
    with pytest.raises(RunError, match="a request failed 8 times"):
        move(source, path_for(f"{done}/big"))
    assert not s3.list_multipart_uploads(done.removeprefix("s3://"))
    server.meddle = None
    move(source, path_for(f"{done}/big"))
    assert s3.cat_file(f"{done}/big") == in_parts.read_bytes()


@pytest.mark.parametrize("size", [489 * 2**30, 5 * 2**40])
@pytest.mark.parametrize("part_bytes", [writes.UPLOAD_PART_BYTES, writes.COPY_PART_BYTES])
def test_the_parts_of_any_object_keep_to_the_limits_of_s3(size, part_bytes):
    parts = writes.split(size, part_bytes)
    assert len(parts) <= 10_000
    assert [part.start for part in parts] + [size] == [0] + [part.stop for part in parts]
    assert all(5 * 2**20 <= len(part) <= 5 * 2**30 for part in parts[:-1])


def forbid_deleting(s3, server, name):
    """Like S3, moto answers a bulk delete with 200, and lists the keys that it refuses."""
    name = name.removeprefix("s3://")
    rule = {"Principal": "*", "Resource": f"arn:aws:s3:::{name}/*"}
    rules = [rule | {"Effect": "Deny", "Action": "s3:DeleteObject"}]
    policy = json.dumps({"Version": "2012-10-17", "Statement": rules})
    s3.call_s3("put_bucket_policy", Bucket=name, Policy=policy)
    server.meddle = lambda request: request["REQUEST_METHOD"] == "DELETE" and 403


def test_keys_that_a_bulk_delete_leaves_are_reported(s3, server, buckets):
    s3.pipe_file(f"{buckets[1]}/folder/file", b"")
    forbid_deleting(s3, server, buckets[1])
    with pytest.raises(PermissionError):
        remove_tree(path_for(f"{buckets[1]}/folder"))
    assert ("POST", buckets[1].removeprefix("s3:/")) in [entry[:2] for entry in server.requests]


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_a_bucket_that_forbids_deleting_gets_its_result(desk, s3, server, buckets, command, name):
    forbid_deleting(s3, server, buckets[1])
    words = "restore", "scan.tif", "--graph", "toy.toml", "-o", (out := f"{buckets[1]}/{name}")
    ending = command(*words)
    assert (ending.status, "could not be deleted" in ending.err) == (0, True), ending.err
    assert_restored(s3, out, desk)
    again = command(*words, "--overwrite")
    if name == "out.zarr":
        assert (again.status, "without permission to delete" in again.err) == (2, True)
        assert not verify(out)["missing"]
    else:
        assert again.status == 0
    assert_restored(s3, out, desk)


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


@contextmanager
def web_server(handler, monkeypatch):
    """Serves the working folder on loopback, and gives the host."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as web:
        Thread(target=web.serve_forever, daemon=True).start()
        try:
            yield f"127.0.0.1:{web.server_port}"
        finally:
            web.shutdown()


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("for_missing_files", [403, 404])
def test_zarr_is_read_from_a_server_that_denies_folders(
    desk, monkeypatch, zarr_format, for_missing_files
):
    class Handler(SimpleHTTPRequestHandler):
        def send_head(self):
            if (path := Path(self.translate_path(self.path))).is_file():
                return super().send_head()
            return self.send_error(403 if path.is_dir() else for_missing_files)

        def log_message(self, *_):
            pass

    desk[:32, :32] = 0  # a chunk that the store leaves out
    zarr.create_array("scan.zarr", data=desk, chunks=(32, 32), zarr_format=zarr_format)
    with web_server(Handler, monkeypatch) as host:
        result = restore(f"http://{host}/scan.zarr", graph="toy.toml")
    assert abs(result["image"].values[0] - toys.smoothed(desk)).max() < 0.6


def test_passwords_and_signatures_stay_out_of_records_and_messages(desk, monkeypatch):
    seen = []

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            seen.append((self.path, self.headers["Authorization"]))

    PIL.Image.fromarray(desk).save("scan.png")
    with web_server(Handler, monkeypatch) as host:
        address = f"http://ann:hunter2@{host}/scan.png?signature=hunter3"
        result = restore(address, "out.zarr", graph="toy.toml", report="page.html")
        with pytest.raises(InputError, match=f"^http://{host}/absent.png does not exist"):
            restore(address.replace("scan", "absent"))
        Path("jobs.csv").write_text(f"frames\n{address}\n{address.replace('scan', 'absent')}\n")
        assert batch("jobs.csv", "out", graph="toy.toml")["counts"]["done"] == 1
        again = open_frames([f"http://{host}/out.zarr"]).sources[0]
        assert np.array_equal(again.read(slice(0, 70), slice(0, 90)), result["image"])
    assert ("/scan.png?signature=hunter3", "Basic YW5uOmh1bnRlcjI=") in seen
    assert result.attrs["record"]["frames"] == [f"http://{host}/scan.png"]
    written = [file for file in Path().rglob("*") if file.is_file() and file.name != "jobs.csv"]
    assert not [file for file in written if b"hunter" in file.read_bytes()]
