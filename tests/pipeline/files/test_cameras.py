"""Raw files, HEIC and AVIF, and the response curves that files state."""

import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from instrument_files import write_dng
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps
from sample_pictures import camera_exif, channels_first, frames_of, png_file, speckle, with_alpha
from scipy import ndimage
from unsmear import pipeline
from unsmear.pipeline.inputs.frames import open_frames
from unsmear.pipeline.inputs.items import pictures_in
from unsmear.pipeline.outputs.pictures import check_output, write_picture

ROWS, COLUMNS = np.indices((64, 96))
RAMPS = np.dstack([COLUMNS / 95, ROWS / 63, np.full(ROWS.shape, 0.5)])


@pytest.mark.parametrize("orientation", range(1, 9))
def test_raw_is_linear_between_its_own_black_and_white(tmp_path, orientation):
    write_dng(tmp_path / "a.dng", 0.8 * RAMPS, orientation=orientation)
    indices = Image.fromarray(np.arange(64 * 96, dtype="i4").reshape(64, 96))
    indices.getexif()[274] = orientation
    upright = 0.8 * RAMPS.reshape(-1, 3)[np.array(ImageOps.exif_transpose(indices))]
    light = frames_of(tmp_path / "a.dng")[0] / 65535
    assert_allclose(light[:, 6:-6, 6:-6], channels_first(upright)[:, 6:-6, 6:-6], atol=0.002)


def test_the_noise_that_demosaicing_smooths_is_not_taken_for_detail(tmp_path):
    rng, psf = np.random.default_rng(0), np.eye(9) / 9
    scene = np.kron(rng.random((8, 8, 3)) ** 3, np.ones((24, 24, 1))) * 0.6
    write_dng(
        tmp_path / "a.dng", rng.poisson(1000 * ndimage.convolve(scene, psf[..., None])) / 1000
    )
    pictures = (
        frames_of(tmp_path / "a.dng")[0],
        pipeline.restore(tmp_path / "a.dng", psf=psf)["image"],
    )
    before, after = (np.mean((p / 65535 - channels_first(scene)) ** 2) for p in pictures)
    assert after < before / 2


def test_raw_clips_to_white(tmp_path):
    write_dng(tmp_path / "a.dng", np.full((64, 96, 3), 3.0))
    assert frames_of(tmp_path / "a.dng").min() > 65500


def test_raw_stays_linear_in_tiff_and_gets_a_curve_for_display(tmp_path):
    write_dng(tmp_path / "a.dng", np.full((64, 96, 3), 0.18))
    stack = open_frames([tmp_path / "a.dng"])
    for name in ("b.tif", "b.jpg", "b.png"):
        write_picture(tmp_path / name, with_alpha(stack), stack.metadata)
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        linear, profile = tiff.asarray(), tiff.pages.first.iccprofile
    assert_allclose(linear / 65535, 0.18, atol=0.001)
    shown = imagecodecs.cms_transform(
        linear, profile, imagecodecs.cms_profile("srgb"), colorspace="rgb", outdtype="u1"
    )
    assert_allclose(shown, 118, atol=1)  # Middle grey.
    for name in ("b.jpg", "b.png"):
        with Image.open(tmp_path / name) as image:
            assert_allclose(np.array(image), 118, atol=1)
            assert "icc_profile" not in image.info and image.getexif()[271] == "Acme"


def test_a_raw_file_beside_its_jpeg_is_no_second_frame(tmp_path):
    for name in ("1.CR2", "1.JPG", "2.CR2", "3.ndpi"):
        (tmp_path / name).touch()
    assert [path.name for path in pictures_in(tmp_path)] == ["1.JPG", "2.CR2", "3.ndpi"]


def test_heic_is_upright_and_keeps_its_ten_bits():
    """The file holds RAMPS in Display P3, to be turned clockwise."""
    stack = open_frames([Path(__file__).with_name("ramps.heic")])
    assert stack.dtype == np.uint16 and stack.colour and stack.stated.response_curve
    assert_allclose(with_alpha(stack) / 65535, channels_first(np.rot90(RAMPS, -1)), atol=0.01)
    assert dict(stack.metadata.colour_chunks)["cICP"] == bytes([12, 13, 0, 1])


@pytest.mark.parametrize("bits", [8, 10, 12])
@pytest.mark.parametrize("samples", [1, 3, 4])
def test_avif_keeps_its_depth(tmp_path, bits, samples):
    top = 2**bits - 1
    pixels = (speckle((16, 20, samples), "u2") % (top + 1)).astype("u1" if bits == 8 else "u2")
    coded = imagecodecs.avif_encode(pixels.squeeze(), level=100, bitspersample=bits, speed=10)
    (tmp_path / "a.avif").write_bytes(coded)
    read = with_alpha(open_frames([tmp_path / "a.avif"]))
    assert_array_equal(np.rint(read / np.iinfo(read.dtype).max * top), channels_first(pixels))


def test_avif_is_upright(tmp_path):
    Image.fromarray(np.uint8(255 * RAMPS)).save(tmp_path / "a.avif", exif=camera_exif(6), speed=10)
    expected = channels_first(np.rot90(255 * RAMPS, -1))
    assert_allclose(frames_of(tmp_path / "a.avif")[0], expected, atol=8)


def grey_png(path, pixels, *chunks):
    lines = [row.astype(">u2").tobytes() for row in pixels]
    path.write_bytes(png_file(*pixels.shape[::-1], 16, 0, lines, *chunks))
    return path


@pytest.mark.parametrize(
    ("chunks", "gamma", "lost"),
    [
        ([(b"gAMA", struct.pack(">I", 55556))], 1.8, True),
        ([(b"gAMA", struct.pack(">I", 45455))], 2.2, False),
        ([(b"gAMA", struct.pack(">I", 45455)), (b"cICP", bytes([1, 8, 0, 1]))], 1, True),
        ([(b"cICP", bytes([12, 13, 0, 1]))], 2.2, True),
        ([(b"gAMA", bytes(4))], None, False),
    ],
)
def test_png_states_its_curve_and_keeps_it(tmp_path, said, chunks, gamma, lost):
    stack = open_frames([grey_png(tmp_path / "a.png", speckle((8, 9), "u2"), *chunks)])
    assert (stack.stated.gamma, stack.stated.response_curve) == (gamma, gamma not in (1, None))
    check_output(tmp_path / "b.png", stack)
    write_picture(tmp_path / "b.png", with_alpha(stack), stack.metadata)
    assert all(kind + body in (tmp_path / "b.png").read_bytes() for kind, body in chunks)
    check_output(tmp_path / "b.tif", stack)
    assert ["response curve" in warning for warning in said.warnings] == [True] * lost


def test_a_png_is_restored_under_the_curve_that_it_states(tmp_path):
    light = np.kron(np.random.default_rng(0).random((12, 12)) > 0.5, np.ones((12, 12))) * 0.8 + 0.02
    psf = np.ones((7, 7))
    coded = np.rint(65535 * ndimage.convolve(light, psf / 49) ** (1 / 2.8))
    errors = []
    for chunks in ([], [(b"gAMA", struct.pack(">I", 35714))]):
        result = pipeline.restore(grey_png(tmp_path / "a.png", coded, *chunks), psf=psf)
        errors.append(np.abs(result["image"][0] / 65535 - light ** (1 / 2.8)).mean())
    assert errors[1] < errors[0] / 2
