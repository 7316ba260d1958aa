"""What Windows does to files, paths and consoles. Elsewhere its refusals are imitated."""

import errno
import os
import shutil
import subprocess
import threading
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import tifffile
import toys
from unsmear.pipeline import batch, open_store, plan, restore
from unsmear.pipeline.formats.base.cache import WHOLE
from unsmear.pipeline.storage import path_for, retries, url

TOY = "--graph", "toy.toml", "--workers", 1
WINDOWS = os.name == "nt"
LONGEST_PATH = 259


@pytest.fixture
def hold(monkeypatch):
    """Gives a function that opens a file as a viewer would. Windows then refuses to rename it."""
    streams, rename = [], os.replace

    def refusing(source, target):
        held = {Path(stream.name) for stream in streams if not stream.closed}
        if held & {Path(source).absolute(), Path(target).absolute()}:
            raise PermissionError(errno.EACCES, "Access is denied", source, None, target)
        rename(source, target)

    def open_file(name):
        streams.append(stack.enter_context(Path(name).absolute().open("rb")))
        return streams[-1]

    if not WINDOWS:
        monkeypatch.setattr(os, "replace", refusing)
    with ExitStack() as stack:
        yield open_file


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(retries, "IN_USE_PAUSES", (0, 0))


def assert_restored(out, scan):
    stored = str(out).endswith("zarr")
    pixels = open_store(out)["image"].values[0] if stored else tifffile.imread(out)
    assert abs(pixels - toys.smoothed(scan)).max() < 0.6


@pytest.mark.parametrize("name", ["out.tif", "page.html", "psf.tif"])
def test_an_output_that_is_open_is_refused_before_the_work(
    desk, command, events, hold, impatient, name
):
    Path(name).write_bytes(b"old")
    hold(name)
    outputs = "-o", "out.tif", "--report", "page.html", "--save-psf", "psf.tif"
    ending = command("restore", "scan.tif", *TOY, *outputs, "--overwrite")
    assert (ending.status, events, Path(name).read_bytes()) == (2, [], b"old")
    assert f"{name}: cannot be replaced. Close it" in ending.err


@pytest.mark.parametrize("name", ["out.tif", "psf.tif"])
def test_an_output_that_is_opened_meanwhile_is_kept_under_another_name(
    desk, command, hold, impatient, monkeypatch, name
):
    Path(name).write_bytes(b"old")
    monkeypatch.setattr(toys, "spy", lambda event, *_: event == "tile" and hold(name))
    outputs = "-o", "out.tif", "--save-psf", "psf.tif"
    ending = command("restore", "scan.tif", *TOY, *outputs, "--overwrite")
    kept = name.replace(".", "-2.")
    assert (ending.status, Path(name).read_bytes()) == (1, b"old")
    assert f"{name}: cannot be replaced" in ending.err
    assert f"{kept}." in ending.err
    assert_restored(kept if name == "out.tif" else "out.tif", desk)
    assert tifffile.imread(kept if name == "psf.tif" else "psf.tif").sum() == pytest.approx(1)
    assert not list(Path().glob(".*"))


def test_a_summary_that_is_open_is_refused_first_or_kept(desk, command, hold, impatient):
    toys.write_scan(Path("in/a.tif"))
    batch("in", "out", graph="toy.toml")
    with hold("out/summary.csv"):
        ending = command("batch", "in", "-o", "out", *TOY)
    assert (ending.status, "summary.csv: cannot be replaced" in ending.err) == (2, True)

    toys.write_scan(Path("in/b.tif"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(toys, "spy", lambda *_: hold("out/summary.csv"))
        ending = command("batch", "in", "-o", "out", *TOY)
    assert (ending.status, "summary.csv: cannot be replaced" in ending.err) == (0, True)
    assert "b.tif" in Path("out/summary-2.csv").read_text()


@pytest.mark.parametrize("lets_go", [True, False])
def test_a_scanner_that_holds_a_new_chunk_is_waited_for(desk, command, hold, monkeypatch, lets_go):
    rename, scanned = os.replace, []

    def scanning(source, target):
        if Path(target).match("image/c/0/0/0") and not scanned:
            scanned.append(hold(source))
            if lets_go:
                threading.Timer(0.5, scanned[0].close).start()
        rename(source, target)

    monkeypatch.setattr(os, "replace", scanning)
    if not lets_go:
        monkeypatch.setattr(retries, "IN_USE_PAUSES", (0, 0))
    words = "restore", "scan.tif", *TOY, "-o", "out.zarr"
    ending = command(*words)
    if not lets_go:
        assert str(Path("out.zarr/image/c/0/0/0")) in ending.err
        assert (ending.status, ".partial" in ending.err) == (1, False)
        scanned[0].close()
        ending = command(*words)
    assert (ending.status, len(scanned)) == (0, 1), ending.err
    assert_restored("out.zarr", desk)


@pytest.mark.parametrize("suffix", [".ome.tif", ".zarr"])
def test_an_output_path_of_144_letters_needs_no_long_paths(desk, monkeypatch, tmp_path, suffix):
    lengths = []

    def noting(function):
        def noted(*paths, **options):
            lengths.extend(len(str(Path(p).absolute())) for p in paths if not isinstance(p, int))
            return function(*paths, **options)

        return noted

    for name in ("mkdir", "rename", "replace"):
        monkeypatch.setattr(os, name, noting(getattr(os, name)))
    # The longest names are those of an input's copy, and of a store on the way to a file.
    monkeypatch.setattr(WHOLE, "capacity", 0)
    monkeypatch.setattr("unsmear.pipeline.run.running.goes_through_store", lambda *_: True)
    PIL.Image.fromarray(desk).save("scan.png")
    out = Path(str(tmp_path / "a").ljust(144 - len(suffix), "a") + suffix)
    record = restore("scan.png", out, graph="toy.toml", tile=40).attrs["record"]
    assert any("temporary copy" in notice for notice in record["notices"])
    assert 144 < max(lengths) - (len(str(out)) - 144) <= LONGEST_PATH - 30
    assert_restored(out, desk)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".bmp", ".npy", ".tif", ".ome.tif", ".zarr"])
def test_each_format_is_written_replaced_and_read_and_no_file_stays_open(desk, suffix):
    ramp = np.add.outer(np.arange(70), np.arange(90)).astype(np.uint8)
    for pixels in (0 * ramp + 9, ramp):
        restore(pixels, f"sharp{suffix}", graph="toy.toml", overwrite=True)
    again = restore(f"sharp{suffix}", graph="toy.toml")["image"].values[0]
    assert abs(again - ramp.astype(int)).max() <= 2
    remove = shutil.rmtree if suffix == ".zarr" else os.remove
    remove(f"sharp{suffix}")  # Windows refuses this while a file is open


def test_wildcards_are_expanded_unless_a_file_has_that_name(desk, command):
    for name in ("a10.tif", "a2.tif", "a[2].tif", ".hidden.tif", "b.tiff"):
        toys.write_scan(Path("shots", name))

    def frames(pattern):
        return [Path(name).name for name in plan(pattern, graph="toy.toml")["frames"]]

    assert frames("shots/*.tif") == ["a2.tif", "a10.tif", "a[2].tif"]
    assert frames("sh*/a?.tif") == ["a2.tif"]
    assert frames("shots/a[2].tif") == ["a[2].tif"]
    ending = command("plan", "shots/*.CR2")
    assert (ending.status, "shots/*.CR2 does not exist" in ending.err) == (2, True)


def test_a_file_url_is_opened_and_written(desk, tmp_path):
    Path("scan.tif").rename("my scän.tif")
    scan, out = ((tmp_path / name).as_uri() for name in ("my scän.tif", "my result.tif"))
    restore(scan, out, graph="toy.toml")
    assert_restored("my result.tif", desk)


@pytest.mark.parametrize(
    ("address", "path"),
    [
        ("file:///C:/my%20scans/a.tif", "C:/my scans/a.tif"),
        ("file://C:/a.tif", "C:/a.tif"),
        ("file://localhost/C:/a.tif", "C:/a.tif"),
    ],
)
def test_a_file_url_may_name_a_drive(monkeypatch, address, path):
    monkeypatch.setattr(url, "WINDOWS", True)
    assert path_for(address) == Path(path)


@pytest.mark.parametrize("name", ["nul.tif", "COM1.tif", "12:30.tif", "what?.tif"])
def test_a_name_that_windows_reserves_is_refused_there(desk, command, events, monkeypatch, name):
    monkeypatch.setattr("unsmear.pipeline.outputs.destination.WINDOWS", True)
    ending = command("restore", "scan.tif", *TOY, "-o", name)
    assert (ending.status, "Windows allows no" in ending.err, events) == (2, True, [])


def test_a_console_that_is_not_utf_8_gets_every_message(desk, monkeypatch):
    """Code page 1252 has ä and ×, but no Japanese, and none of the lines around the help."""
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    np.save("psf.npy", np.pad(np.full((3, 3), 1 / 9), 2))
    Path("scan.tif").rename("写真 ä.tif")
    script = """
import contextlib, sys
from unsmear.pipeline.cli import main
name = sys.argv[1]
for words in ["--help"], ["stages"], ["plan", name, "--psf", "psf.npy"], ["plan", "x" + name]:
    sys.argv[1:] = words
    with contextlib.suppress(SystemExit):
        main()
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "latin-1"}
    process = toys.python("-c", script, "写真 ä.tif", **pipes)
    out, err = process.communicate(timeout=300)
    assert "写真 ä.tif".encode().decode("latin-1") in out, err
    assert r"x\u5199\u771f ä.tif does not exist" in err
    assert (process.returncode, err.count("error:")) == (0, 1), err
