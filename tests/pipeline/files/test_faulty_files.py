"""Bad files are named, and absurd ones cost no memory."""

import struct
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from PIL import Image
from sample_pictures import frames_of, png_file, speckle
from unsmear.pipeline.inputs.frames import open_frames
from unsmear.stages.errors import InputError

PIXELS, PAGES = speckle((64, 80)), speckle((5, 64, 80))
SAVERS = {
    "a.png": lambda path: Image.fromarray(PIXELS).save(path),
    "a.jpg": lambda path: Image.fromarray(PIXELS).save(path),
    "a.bmp": lambda path: Image.fromarray(PIXELS).save(path),
    "a.fits": lambda path: fits.writeto(path, PIXELS.astype("f8")),
    "a.npy": lambda path: np.save(path, PIXELS),
    "plain.tif": lambda path: tifffile.imwrite(path, PIXELS),
    "tiled.tif": lambda path: tifffile.imwrite(path, PIXELS, tile=(16, 16), compression="zlib"),
    "pages.tif": lambda path: tifffile.imwrite(path, PAGES, compression="zlib", metadata=None),
    "imagej.tif": lambda path: tifffile.imwrite(path, PAGES, imagej=True),
    "a.ome.tif": lambda path: tifffile.imwrite(path, PAGES, metadata={"axes": "CYX"}),
}


@pytest.mark.parametrize("kept", [0, 0.002, 0.4, 0.9])
@pytest.mark.parametrize("name", SAVERS)
def test_a_truncated_file_is_named(tmp_path, name, kept):
    path = tmp_path / name
    SAVERS[name](path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=name):
        frames_of(path)


@pytest.mark.parametrize("name", SAVERS)
def test_a_damaged_header_gives_pixels_or_a_message_and_never_a_traceback(tmp_path, name):
    SAVERS[name](tmp_path / name)
    sound, rng, refused = (tmp_path / name).read_bytes(), np.random.default_rng(0), 0
    for trial in range(25):
        damaged = np.frombuffer(sound, "u1").copy()
        damaged[rng.integers(0, 220, 3)] = rng.integers(0, 256, 3)
        path = tmp_path / f"{trial}-{name}"
        path.write_bytes(damaged.tobytes())
        refused += 1
        with suppress(InputError):
            assert frames_of(path).ndim == 4
            refused -= 1
    assert refused


def test_a_corrupt_chunk_is_named(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=PIXELS, chunks=(32, 32))
    (tmp_path / "a.zarr/c/1/1").write_bytes(b"rubbish")
    with pytest.raises(InputError, match=r"a\.zarr.*corrupt"):
        frames_of(tmp_path / "a.zarr")


def absurd_tiff(path, **layout):
    tifffile.imwrite(path, PIXELS, metadata=None, **layout)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            if tag in tiff.pages.first.tags:
                tiff.pages.first.tags[tag].overwrite(10**6)


def absurd_ome(path):
    tifffile.imwrite(path, PIXELS, ome=True)
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace('SizeT="1"', 'SizeT="999999999"'))


def absurd_fits(path):
    cards = {"SIMPLE": True, "BITPIX": 16, "NAXIS": 2, "NAXIS1": 10**6, "NAXIS2": 10**6}
    path.write_text(fits.Header(cards).tostring())


def absurd_jpeg(path):
    Image.fromarray(PIXELS).save(path, "JPEG")
    sizes = struct.pack(">HH", 64, 80), struct.pack(">HH", 30000, 30000)
    path.write_bytes(path.read_bytes().replace(*sizes, 1))


@pytest.mark.parametrize(
    "save",
    [
        lambda path: path.write_bytes(png_file(30000, 30000, 8, 0, [b"\0"])),
        absurd_jpeg,
        absurd_tiff,
        lambda path: absurd_tiff(path, compression="zlib"),
        lambda path: absurd_tiff(path, tile=(16, 16)),
        absurd_ome,
        absurd_fits,
        lambda path: zarr.create_array(path, shape=(10**9, 10**9), chunks=(64, 64), dtype="u1"),
        lambda path: zarr.create_array(
            path, shape=(10**6, 10**6), chunks=(10**6, 10**6), dtype="u1"
        ),
    ],
)
def test_an_absurd_size_is_refused_from_the_header(tmp_path, save):
    save(tmp_path / "absurd")
    tracemalloc.start()
    with pytest.raises(InputError, match=r"absurd.*(claims|calls for)"):
        open_frames([tmp_path / "absurd"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


@pytest.mark.parametrize(
    ("items", "axes", "cause"),
    [
        ([np.zeros((1001, 5, 5))], "tyx", "1,001 frames; the limit is 1,000"),
        ([np.zeros((5, 5))] * 1001, None, "1,001 frames; the limit is 1,000"),
        ([np.zeros((5000, 5, 5))], "cyx", "5,000 channels"),
        ([np.zeros((0, 5))], None, "is empty"),
        ([np.zeros(5)], None, "rows and columns"),
        ([np.zeros((5, 5), complex)], None, "real numbers"),
        ([{"a": 1}], None, "is a dict"),
        (["no such file.png"], None, "no such file.png does not exist"),
        ([], None, "no picture"),
    ],
)
def test_what_is_no_picture_is_refused_with_the_cause(items, axes, cause):
    with pytest.raises(InputError, match=cause):
        open_frames(items, axes)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("a.png", "not a picture"), ("a.NEF", "cannot be read"), ("", "no pictures")],
)
def test_other_files_are_refused_with_the_cause(tmp_path, name, cause):
    (tmp_path / (name or "notes.txt")).write_text("some words")
    with pytest.raises(InputError, match=cause):
        open_frames([tmp_path / name])
