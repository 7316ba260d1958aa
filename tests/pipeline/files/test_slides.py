"""Scanned slides, YCbCr in TIFF, and OME-TIFF in several files."""

import io
from base64 import b64decode

import imagecodecs
import numpy as np
import pytest
import tifffile
from instrument_files import write_ndpi, write_svs
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from sample_pictures import channels_first, frames_of, speckle
from unsmear.pipeline.inputs.frames import open_frames
from unsmear.pipeline.inputs.items import locate
from unsmear.pipeline.inputs.opening import parts_of
from unsmear.stages.errors import InputError

ROWS, COLUMNS = np.indices((64, 96))
TISSUE = np.dstack([150 + COLUMNS, 60 + 2 * ROWS, 200 - ROWS]).astype("u1")
LUMA = np.array(Image.fromarray(TISSUE).convert("YCbCr"))
# 32 × 32 pixels in 4:2:2, as Aperio's scanners write: Y is 40 + 5x, Cb 90 and Cr 170.
SUBSAMPLED = b64decode(
    "/0//UQAvAAAAAAAgAAAAIAAAAAAAAAAAAAAAIAAAACAAAAAAAAAAAAADBwEBBwIBBwIB/1IADAAAAAEAAgQEAAH/XAAKQEBI"
    "SFBISFD/ZAAFAAF4/5AACgAAAAAAbgAB/5PPtJwRT4oqX5iJYM9/i0Ng9hZprS/sZoz0A01yZ3Wv+60y5YuqJuf5mf3H1BoR"
    "UFScT4ADCQj3DBhHx9QeFABcrY0cAwjzFOI+5TRHwPkCADahmseAgMB8IgBfp8eJgID/2Q=="
)


@pytest.mark.parametrize(
    ("compression", "stored", "transform"),
    [(33003, LUMA, False), (33003, TISSUE, True), (33005, TISSUE, False)],
)
def test_aperio_is_rgb_with_its_pixel_size(tmp_path, said, compression, stored, transform):
    tiles = stored.reshape(2, 32, 3, 32, 3).swapaxes(1, 2).reshape(6, 32, 32, 3)
    coded = [imagecodecs.jpeg2k_encode(t, codecformat="j2k", mct=transform) for t in tiles]
    write_svs(path := tmp_path / "a.svs", coded, (64, 96), compression)
    assert_allclose(frames_of(path)[0], channels_first(TISSUE).astype(int), atol=3)
    notes = open_frames([path]).metadata
    assert notes.colour and (notes.pixel_size, notes.origin) == ((0.499, 0.499), (23250, 25500))
    assert notes.optics[0].magnification == 20
    assert parts_of(locate(path)) == ["0"] and not said.warnings


def test_subsampled_chroma_is_converted_once(tmp_path):
    write_svs(tmp_path / "a.svs", [SUBSAMPLED], (32, 32), 33003)
    luma = np.dstack(np.broadcast_arrays(40 + 5 * COLUMNS[:32, :32], 90, 170)).astype("u1")
    expected = np.array(Image.frombytes("YCbCr", (32, 32), luma.tobytes()).convert("RGB"), int)
    assert_allclose(frames_of(tmp_path / "a.svs")[0], channels_first(expected), atol=2)


@pytest.mark.parametrize(
    ("layout", "compression"), [("separate", "jpeg"), ("separate", None), ("contig", "zlib")]
)
def test_ycbcr_becomes_rgb(tmp_path, layout, compression):
    stored = channels_first(LUMA) if layout == "separate" else LUMA
    options = {"planarconfig": layout, "compression": compression, "subsampling": (1, 1)}
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="ycbcr", **options)
    assert_allclose(frames_of(tmp_path / "a.tif")[0], channels_first(TISSUE).astype(int), atol=4)


def test_hamamatsu_is_read_between_its_restart_markers(tmp_path, said):
    jpeg = write_ndpi(tmp_path / "a.ndpi", speckle((64, 96, 3)))
    expected, stack = (
        channels_first(np.array(Image.open(io.BytesIO(jpeg)))),
        open_frames([tmp_path]),
    )
    assert_array_equal(stack.sources[0].read(slice(5, 30), slice(20, 70)), expected[:, 5:30, 20:70])
    assert stack.held_bytes == 0 and not said.warnings
    assert stack.metadata.pixel_size == (0.5, 0.5)
    assert stack.metadata.origin == (-1000 - 0.5 * 31.5, 3000 - 0.5 * 47.5)


def ome_set(folder, describer):
    """Two positions of two channels of three planes, with a file for each channel."""
    pixels, images = speckle((2, 2, 3, 8, 9)), ""
    for p in range(2):
        images += f'<Image ID="Image:{p}"><Pixels ID="Pixels:{p}" DimensionOrder="XYZCT" SizeT="1" '
        images += 'Type="uint8" SizeC="2" SizeZ="3" SizeY="8" SizeX="9" PhysicalSizeX="0.2">'
        for c in range(2):
            images += f'<TiffData FirstC="{c}" PlaneCount="3"><UUID FileName="{p}{c}.ome.tif">'
            images += f"urn:uuid:{p}{c}</UUID></TiffData>"
        images += "</Pixels></Image>"
    document = (
        '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{}">{}</OME>'
    )
    for p, c in np.ndindex(2, 2):
        name = f"{p}{c}.ome.tif"
        body = images if name == describer else f'<BinaryOnly MetadataFile="{describer}"/>'
        options = {"description": document.format(f"{p}{c}", body), "metadata": None}
        tifffile.imwrite(folder / name, pixels[p, c], photometric="minisblack", **options)
    if describer.endswith(".ome"):
        (folder / describer).write_text(document.format("all", images))
    return pixels.swapaxes(1, 2).reshape(2, 1, 6, 8, 9)


@pytest.mark.parametrize("describer", ["all.companion.ome", "01.ome.tif"])
def test_a_set_of_files_is_one_picture_with_its_declared_axes(tmp_path, describer):
    expected, files = ome_set(tmp_path, describer), sorted(tmp_path.glob("*.tif"))
    assert_array_equal(frames_of(*files[:2]), expected[0])
    assert_array_equal(frames_of(files[3]), expected[1])
    assert_array_equal(frames_of(f"{tmp_path / describer}[1]"), expected[1])
    stack = open_frames(files[2:])
    assert (stack.metadata.planes, stack.metadata.pixel_size) == (3, (0.2, 0.2))
    assert tmp_path / describer in stack.paths
    (tmp_path / describer).unlink()
    with pytest.raises(InputError, match=f"{describer} is not beside it"):
        open_frames(files[2:])
