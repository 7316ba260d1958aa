import tracemalloc

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from PIL import Image
from sample_pictures import camera_exif, channels_first, speckle, with_alpha
from unsmear.pipeline.formats.base import pixels as banding
from unsmear.pipeline.formats.base.metadata import Metadata
from unsmear.pipeline.formats.tiff import pyramid
from unsmear.pipeline.inputs.frames import open_frames
from unsmear.pipeline.outputs.pictures import check_output, write_picture
from unsmear.stages.errors import InputError
from unsmear.stages.model import Source

PHOTOS = [
    (1, {}),
    (2, {"alpha": True}),
    (3, {"colour": True}),
    (4, {"colour": True, "alpha": True}),
]
MEASUREMENTS = [(2, {}), (3, {}), (3, {"planes": 3}), (6, {"planes": 2})]
TYPES = ["u1", "u2", "i1", "i2", "u4", "i4", "f4", "f8"]


def by_plane(pixels, fields):
    return pixels.reshape(fields.get("planes", 1), -1, *pixels.shape[1:])


@pytest.mark.parametrize("suffix", [".png", ".tif", ".ome.tif", ".fits"])
@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_what_was_written_reads_back(tmp_path_factory, suffix, data):
    channels, fields = data.draw(st.sampled_from(PHOTOS + MEASUREMENTS * (suffix != ".png")))
    dtype = data.draw(st.sampled_from(TYPES[:2] if suffix == ".png" else TYPES))
    pixels = speckle(
        (channels, data.draw(st.integers(1, 40)), data.draw(st.integers(1, 40))), dtype
    )
    path = tmp_path_factory.mktemp("written") / f"a{suffix}"
    write_picture(path, by_plane(pixels, fields), Metadata(**fields))
    stack = open_frames([path])
    assert len(stack.sources) == 1
    assert_array_equal(with_alpha(stack), pixels, strict=True)
    assert {key: getattr(stack.metadata, key) for key in fields} == fields
    assert stack.colour == ("colour" in fields)


@pytest.mark.parametrize(("channels", "fields"), PHOTOS)
@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_other_programs_read_the_same(tmp_path, monkeypatch, channels, fields, dtype):
    monkeypatch.setattr(banding, "_BAND_BYTES", 500)
    pixels = speckle((channels, 21, 30), dtype)
    for suffix in (".png", ".tif", ".ome.tif", ".fits"):
        write_picture(tmp_path / f"a{suffix}", pixels, Metadata(**fields))
    interleaved = np.moveaxis(pixels, 0, 2).squeeze()
    assert_array_equal(imagecodecs.png_decode((tmp_path / "a.png").read_bytes()), interleaved)
    for name in ("a.tif", "a.ome.tif"):
        assert_array_equal(tifffile.imread(tmp_path / name), interleaved, strict=True)
    assert_array_equal(imagecodecs.tiff_decode((tmp_path / "a.tif").read_bytes()), interleaved)
    with fits.open(tmp_path / "a.fits", memmap=False) as parts:
        parts.verify("exception")
        assert_array_equal(parts[0].data, pixels.squeeze())


@pytest.mark.parametrize(("channels", "fields"), [PHOTOS[2], MEASUREMENTS[3]])
def test_each_level_of_the_pyramid_is_the_mean_of_the_last(tmp_path, monkeypatch, channels, fields):
    monkeypatch.setattr(pyramid, "_TILE", 16)
    monkeypatch.setattr(pyramid, "_BLOCK_BYTES", 2**13)
    expected = speckle((channels, 44, 60), "f4")
    write_picture(tmp_path / "a.ome.tif", by_plane(expected, fields), Metadata(**fields), workers=2)
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as tiff:
        assert tiff.is_bigtiff and tiff.is_ome and tiff.pages.first.is_tiled
        levels = [level.asarray() for level in tiff.series[0].levels]
    assert len(levels) == 3
    for level in levels:
        found = channels_first(level) if "colour" in fields else level.reshape(expected.shape)
        np.testing.assert_allclose(found, expected, atol=1e-6)
        if level is not levels[-1]:
            expected = expected.reshape(channels, -1, 2, expected.shape[2] // 2, 2).mean((2, 4))
    assert [path.name for path in tmp_path.iterdir()] == ["a.ome.tif"]


@pytest.mark.parametrize(("channels", "fields"), [PHOTOS[0], PHOTOS[3], *MEASUREMENTS])
def test_a_plain_tiff_with_a_pyramid_is_still_one_picture(tmp_path, monkeypatch, channels, fields):
    monkeypatch.setattr(pyramid, "_TILE", 16)
    monkeypatch.setattr("unsmear.pipeline.formats.tiff.writing._PYRAMID_FROM", 32)
    pixels, exif = speckle((channels, 45, 61), "u2"), camera_exif().tobytes()[6:]
    write_picture(tmp_path / "a.tif", by_plane(pixels, fields), Metadata(exif=exif, **fields))
    assert_array_equal(with_alpha(open_frames([tmp_path / "a.tif"])), pixels)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert [page.imagewidth for page in tiff.pages.first.pages] == [31, 16]
        assert tiff.asarray().size == pixels.size
        assert tiff.pages.first.tags["ExifTag"].value["ExposureTime"] == (1, 8)


def read_ramp(block):
    rows, columns = (np.arange(span.start, span.stop, dtype="u2") for span in block[3:])
    return np.add.outer(rows, columns)[None, None, None]


RAMP = Source.lazy(read_ramp, (2051, 4099), np.dtype("u2"))
"""A large picture that exists only a block at a time."""


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".fits", ".png"])
def test_a_large_picture_is_streamed(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(banding, "_BAND_BYTES", 2**19)
    monkeypatch.setattr(pyramid, "_BLOCK_BYTES", 2**20)
    tracemalloc.start()
    write_picture(tmp_path / f"a{suffix}", RAMP, Metadata())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    whole = RAMP.read()
    assert peak < 0.7 * whole.nbytes
    assert_array_equal(with_alpha(open_frames([tmp_path / f"a{suffix}"])), whole)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".ome.tif", ".fits"])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, suffix):
    def fail(block):
        raise OSError("No space left on device")

    path = tmp_path / f"a{suffix}"
    path.write_text("precious")
    with pytest.raises(OSError, match="No space"):
        write_picture(path, RAMP.derived(fail), Metadata())
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "precious")


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([-0.1, 0.2, 1.2], [0, 13107, 65535]),
        ([0, 700.4, 30000], [0, 700, 30000]),
        ([np.nan, 1e-12, 5e-12], [0, 13107, 65535]),
    ],
)
def test_floats_in_png_are_visible_and_the_scale_is_told(tmp_path, values, expected, said):
    write_picture(tmp_path / "a.png", np.array([[values]]), Metadata())
    assert imagecodecs.png_decode((tmp_path / "a.png").read_bytes()).tolist() == [expected]
    assert "are written as 0 to 65535" in said.notices[0]


@pytest.mark.parametrize("suffix", [".jpg", ".bmp"])
def test_twelve_bits_fill_the_eight_of_a_photo(tmp_path, suffix):
    write_picture(tmp_path / f"a{suffix}", np.full((1, 8, 8), 819, "u2"), Metadata(ceiling=4095))
    with Image.open(tmp_path / f"a{suffix}") as image:
        assert image.getpixel((3, 3)) == 51


def test_premultiplied_colours_are_divided_for_png(tmp_path):
    pixels = np.array([20, 51], "u1").reshape(2, 1, 1)
    write_picture(tmp_path / "a.png", pixels, Metadata(alpha=True, premultiplied=True))
    with Image.open(tmp_path / "a.png") as image:
        assert image.getpixel((0, 0)) == (100, 51)


@pytest.mark.parametrize(
    ("name", "pixels", "loss"),
    [
        ("a.jpg", speckle((8, 9), "u2"), "uint16 becomes uint8"),
        ("a.png", speckle((8, 9), "f4"), "float32 becomes uint16"),
        ("a.JPEG", speckle((8, 9, 4)), "alpha"),
        ("a.png", speckle((8, 9, 4), "u2"), None),
        ("a.tif", speckle((8, 9, 4), "f8"), None),
    ],
)
def test_a_loss_is_told_before_the_run(tmp_path, name, pixels, loss, said):
    check_output(tmp_path / name, open_frames([pixels]))
    assert loss in said.warnings[0] if loss else not said.warnings


@pytest.mark.parametrize(
    ("name", "shape", "cause"),
    [
        ("a.gif", (8, 9), "must end in"),
        ("a.png", (8, 9, 2), "2 channels"),
        ("a.jpg", (8, 70000), "too many for JPEG"),
    ],
)
def test_a_format_that_cannot_hold_the_result_is_refused(tmp_path, name, shape, cause):
    with pytest.raises(InputError, match=cause):
        check_output(tmp_path / name, open_frames([np.zeros(shape, "u1")]))


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".fits"])
def test_channel_names_stay_text(tmp_path, suffix):
    names = ('<b>"α" &amp; β</b>', "it's 5 µm")
    write_picture(tmp_path / f"a{suffix}", speckle((2, 8, 9)), Metadata(channel_names=names))
    assert open_frames([tmp_path / f"a{suffix}"]).metadata.channel_names == names
