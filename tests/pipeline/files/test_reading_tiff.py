import tracemalloc

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image
from sample_pictures import channels_first, frames_of, speckle, with_alpha
from unsmear.pipeline.formats.base import cache
from unsmear.pipeline.formats.tiff import pages
from unsmear.pipeline.inputs.frames import open_frames

LAYOUTS = {
    "one strip": {},
    "big-endian": {"byteorder": ">"},
    "strips": {"rowsperstrip": 7, "compression": "lzw", "predictor": True},
    "tiles": {"tile": (16, 32), "bigtiff": True},
    "compressed tiles": {"tile": (32, 16), "compression": "zstd", "byteorder": ">"},
}


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_window_equals_the_slice(tmp_path, layout, dtype, planar):
    pixels = speckle((3, 53, 70), dtype)
    stored = pixels if planar else np.moveaxis(pixels, 0, 2)
    tifffile.imwrite(
        tmp_path / "a.TIF", stored, photometric="rgb", planarconfig=1 + planar, **LAYOUTS[layout]
    )
    stack = open_frames([tmp_path / "a.TIF"])
    assert stack.colour
    rng = np.random.default_rng(0)
    for _ in range(10):
        box = [slice(*sorted(rng.integers(0, side + 1, 2).tolist())) for side in (53, 70)]
        assert_array_equal(stack.sources[0].read(*box), pixels[:, *box], strict=True)


@pytest.mark.parametrize("layout", ["one strip", "tiles", "compressed tiles"])
def test_a_window_takes_no_more_memory_than_itself(tmp_path, layout):
    pixels = np.add.outer(np.arange(400), np.arange(8000)).astype("u2")
    tifffile.imwrite(tmp_path / "a.tif", pixels, **LAYOUTS[layout])
    stack = open_frames([tmp_path / "a.tif"])
    stack.sources[0].read(slice(0, 1), slice(0, 1))
    tracemalloc.start()
    window = stack.sources[0].read(slice(100, 300), slice(5000, 5100))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(window[0], pixels[100:300, 5000:5100])
    assert peak < 4 * window.nbytes
    assert stack.held_bytes == 0


@pytest.mark.parametrize("rows_per_strip", [600, 4])
def test_costly_strips_are_copied_into_zarr(tmp_path, monkeypatch, rows_per_strip):
    monkeypatch.setattr(pages, "MAX_PIECE_BYTES", 1000)
    monkeypatch.setattr(cache.WHOLE, "capacity", 1000)
    monkeypatch.setattr(cache.STRIPS, "capacity", 1000)
    pixels = speckle((600, 40))
    tifffile.imwrite(tmp_path / "a.tif", pixels, compression="zlib", rowsperstrip=rows_per_strip)
    stack = open_frames([tmp_path / "a.tif"], scratch=tmp_path / "scratch")
    assert_array_equal(with_alpha(stack)[0], pixels)
    assert len(list((tmp_path / "scratch").glob("*/*.zarr"))) == 1


def test_tiles_left_out_of_a_sparse_file_are_black(tmp_path):
    tiles = iter([np.ones((16, 16), "u1"), None])
    tifffile.imwrite(tmp_path / "a.tif", tiles, shape=(16, 32), dtype="u1", tile=(16, 16))
    assert frames_of(tmp_path / "a.tif")[0, 0, 0].tolist() == [1] * 16 + [0] * 16


def test_jpeg_in_tiff_is_decoded_to_rgb(tmp_path):
    pixels = np.full((32, 32, 3), (200, 40, 90), "u1")
    tifffile.imwrite(tmp_path / "a.tif", pixels, compression="jpeg", tile=(16, 16))
    np.testing.assert_allclose(frames_of(tmp_path / "a.tif")[0], channels_first(pixels), atol=2)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_white_is_zero_is_inverted(tmp_path, dtype):
    pixels = speckle((8, 9), dtype)
    tifffile.imwrite(tmp_path / "a.tif", pixels, photometric="miniswhite")
    assert_array_equal(frames_of(tmp_path / "a.tif")[0, 0], ~pixels, strict=True)


@pytest.mark.parametrize("compression", [None, "group4"])
def test_one_bit_becomes_black_and_white(tmp_path, compression):
    marks = speckle((9, 13)) > 128
    Image.fromarray(marks).save(tmp_path / "a.tif", compression=compression)
    assert_array_equal(frames_of(tmp_path / "a.tif")[0, 0], 255 * marks)


def test_twelve_bits_stay_counts_and_clip_at_4095(tmp_path):
    counts = speckle((8, 10), "u2") >> 4
    tifffile.imwrite(tmp_path / "a.tif", counts, bitspersample=12)
    assert_array_equal(frames_of(tmp_path / "a.tif")[0, 0], counts)
    assert open_frames([tmp_path / "a.tif"]).stated.saturation == 4095


def test_an_imagej_lookup_table_does_not_change_the_counts(tmp_path):
    counts, table = speckle((8, 9)), speckle((3, 256), "u2")
    tifffile.imwrite(tmp_path / "a.tif", counts, imagej=True, colormap=table)
    assert_array_equal(frames_of(tmp_path / "a.tif")[0], counts[None])


def test_no_data_is_stated(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", np.array([[1, -9999]], "f4"), extratags=[(42113, 2, 0, "-9999")]
    )
    assert open_frames([tmp_path / "a.tif"]).stated.no_data == -9999


def test_a_pyramid_gives_its_finest_level_only(tmp_path, said):
    pixels = speckle((64, 64))
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(pixels, metadata=None)
        tiff.write(pixels[::2, ::2], subfiletype=1, metadata=None)
    assert_array_equal(frames_of(tmp_path / "a.tif"), pixels[None, None])
    assert not said.warnings


def test_of_unlike_pictures_one_is_taken_and_another_can_be_chosen(tmp_path, said):
    for shape in ((20, 30), (9, 7)):
        tifffile.imwrite(tmp_path / "a.tif", speckle(shape), append=True)
    assert open_frames([tmp_path / "a.tif"]).shape == (1, 20, 30)
    assert "a.tif[1]" in said.warnings[0]
    assert_array_equal(frames_of(f"{tmp_path}/a.tif[1]")[0, 0], speckle((9, 7)))


def test_an_imagej_stack_with_one_header(tmp_path):
    pixels = speckle((5, 8, 9), "u2")
    tifffile.imwrite(
        tmp_path / "a.tif", pixels, imagej=True, truncate=True, metadata={"axes": "TYX"}
    )
    assert_array_equal(frames_of(tmp_path / "a.tif")[:, 0], pixels)


def test_channels_spread_over_several_files_are_one_frame(tmp_path):
    pixels = speckle((2, 8, 9))
    places = "".join(
        f'<TiffData FirstC="{c}" IFD="0" PlaneCount="1"><UUID FileName="{c}.ome.tif">urn:uuid:{c}'
        "</UUID></TiffData>"
        for c in range(2)
    )
    for c in range(2):
        xml = (
            f'<?xml version="1.0"?><OME UUID="urn:uuid:{c}"><Image ID="Image:0">'
            '<Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint8"'
            ' SizeX="9" SizeY="8" SizeC="2" SizeZ="1" SizeT="1">'
            f"{places}</Pixels></Image></OME>"
        )
        tifffile.imwrite(tmp_path / f"{c}.ome.tif", pixels[c], description=xml, metadata=None)
    assert_array_equal(frames_of(tmp_path), pixels[None])
    assert len(open_frames([tmp_path / "0.ome.tif"]).paths) == 2
