import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image
from sample_pictures import (
    all_of,
    camera_exif,
    channels_first,
    frames_of,
    png_file,
    speckle,
    with_alpha,
)
from unsmear.pipeline.formats.base import cache, photo
from unsmear.pipeline.formats.base.cache import release_pixels
from unsmear.pipeline.inputs.frames import open_frames

# What a camera stores for an upright picture, by the EXIF standard's table.
STORED = {
    1: lambda a: a,
    2: np.fliplr,
    3: lambda a: np.rot90(a, 2),
    4: np.flipud,
    5: lambda a: a.swapaxes(0, 1),
    6: np.rot90,
    7: lambda a: np.rot90(a, 2).swapaxes(0, 1),
    8: lambda a: np.rot90(a, -1),
}


@pytest.mark.parametrize("suffix", [".png", ".tif", ".jpg"])
@pytest.mark.parametrize("orientation", STORED)
def test_a_window_is_upright(tmp_path, orientation, suffix):
    upright = np.kron(speckle((3, 5)), np.ones((8, 8), "u1"))
    stored, path = STORED[orientation](upright), tmp_path / f"a{suffix}"
    if suffix == ".tif":
        tifffile.imwrite(path, stored, extratags=[(274, 3, 1, orientation)], tile=(16, 16))
    else:
        Image.fromarray(stored).save(path, exif=camera_exif(orientation), quality=100)
    (source,) = open_frames([path]).sources
    assert source.shape == (1, 24, 40)
    window = source.read(slice(3, 20), slice(5, 18))[0]
    np.testing.assert_allclose(window, upright[3:20, 5:18], atol=1)


@pytest.mark.parametrize("name", ["a.png", "A.PNG", "côte d'azur [1].Bmp", "a.webp"])
@pytest.mark.parametrize("shape", [(300, 7, 3), (9, 11, 3)])
def test_lossless_formats_give_their_pixels(tmp_path, name, shape):
    pixels = speckle(shape)
    Image.fromarray(pixels).save(tmp_path / name, lossless=True)
    assert_array_equal(frames_of(tmp_path / name)[0], channels_first(pixels))
    assert open_frames([tmp_path / name]).colour


def test_the_content_decides_and_not_the_suffix(tmp_path):
    Image.fromarray(speckle((8, 9))).save(tmp_path / "a.jpg", "PNG")
    assert_array_equal(frames_of(tmp_path / "a.jpg")[0, 0], speckle((8, 9)))


@pytest.mark.parametrize(("colour_type", "channels"), [(0, 1), (4, 2), (2, 3), (6, 4)])
def test_sixteen_bits_are_kept(tmp_path, colour_type, channels):
    pixels = speckle((6, 5, channels), "u2")
    lines = [line.astype(">u2").tobytes() for line in pixels]
    (tmp_path / "a.png").write_bytes(png_file(5, 6, 16, colour_type, lines))
    stack = open_frames([tmp_path / "a.png"])
    assert (stack.alpha is not None) == (channels in (2, 4))
    assert_array_equal(with_alpha(stack), channels_first(pixels), strict=True)


def test_two_bits_are_spread_over_a_byte_and_a_transparent_grey_is_alpha(tmp_path):
    content = png_file(4, 1, 2, 0, [bytes([0b00011011])], (b"tRNS", b"\0\2"))
    (tmp_path / "a.png").write_bytes(content)
    pixels = with_alpha(open_frames([tmp_path / "a.png"]))
    assert pixels[:, 0].tolist() == [[0, 85, 170, 255], [255, 255, 0, 255]]


@pytest.mark.parametrize("suffix", [".png", ".bmp", ".tif"])
@pytest.mark.parametrize("grey", [True, False])
def test_a_palette_is_applied(tmp_path, suffix, grey):
    indices, palette = speckle((9, 8)), speckle((256, 3), seed=1)
    palette = palette[:, [0, 0, 0]] if grey else palette
    image = Image.fromarray(indices)
    image.putpalette(palette.tobytes())
    image.save(tmp_path / f"a{suffix}")
    expected = channels_first(palette[indices])[: 1 if grey else 3]
    assert_array_equal(frames_of(tmp_path / f"a{suffix}")[0], expected)


@pytest.mark.parametrize("suffix", [".jpg", ".tif"])
def test_ink_becomes_light(tmp_path, suffix, said):
    Image.new("CMYK", (8, 8), (255, 0, 0, 51)).save(tmp_path / f"a{suffix}")
    pixel = frames_of(tmp_path / f"a{suffix}")[0, :, 4, 4]
    np.testing.assert_allclose(pixel, [0, 204, 204], atol=2)
    assert "CMYK" in said.notices[0]


def test_damaged_exif_costs_only_the_notes(tmp_path):
    Image.fromarray(speckle((8, 8))).save(tmp_path / "a.jpg", exif=camera_exif().tobytes()[:30])
    assert frames_of(tmp_path / "a.jpg").shape == (1, 1, 8, 8)


def test_only_camera_files_have_a_tone_curve(tmp_path):
    for name in ("a.jpg", "a.png"):
        Image.fromarray(speckle((8, 8))).save(tmp_path / name)
    assert open_frames([tmp_path / "a.jpg"]).stated.response_curve
    assert not open_frames([tmp_path / "a.png"]).stated.response_curve


def test_a_picture_is_decoded_once_on_first_use_and_never_pickled(tmp_path, monkeypatch):
    decoded, decode = [], photo._decode
    monkeypatch.setattr(photo, "_decode", lambda *given: decoded.append(1) or decode(*given))
    Image.fromarray(speckle((200, 200))).save(tmp_path / "a.png")
    (source,) = open_frames([tmp_path / "a.png"]).sources
    assert not decoded
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda _: all_of(pickle.loads(pickle.dumps(source))), range(8)))
    assert len(decoded) == 1
    assert len(pickle.dumps(source)) < 2000
    release_pixels()
    assert_array_equal(all_of(source)[0], speckle((200, 200)))
    assert len(decoded) == 2


def test_a_changed_file_is_read_anew(tmp_path):
    fingerprints = set()
    for seed in (0, 1):
        Image.fromarray(speckle((8, 8), seed=seed)).save(tmp_path / "a.bmp")
        assert_array_equal(frames_of(tmp_path / "a.bmp")[0, 0], speckle((8, 8), seed=seed))
        fingerprints.update(open_frames([tmp_path / "a.bmp"]).fingerprints * 2)
    assert len(fingerprints) == 2


def test_the_cache_forgets_what_was_used_longest_ago():
    small, decoded = cache.Cache(capacity=20), []
    for key in "abacab":
        small.get(key, lambda key=key: decoded.append(key) or np.zeros(10, "u1"))
    assert decoded == list("abcb")


def test_what_does_not_fit_in_memory_is_copied_once_into_zarr(tmp_path, monkeypatch, said):
    monkeypatch.setattr(cache.WHOLE, "capacity", 1000)
    pixels, scratch = speckle((600, 30, 4)), tmp_path / "scratch"
    Image.fromarray(pixels).save(tmp_path / "a.png")
    stack = open_frames([tmp_path / "a.png"], scratch=scratch)
    assert "temporary copy" in said.notices[0]
    assert stack.copied_bytes == pixels.nbytes
    assert not scratch.exists()
    assert_array_equal(with_alpha(stack), channels_first(pixels))
    (tmp_path / "a.png").unlink()
    assert_array_equal(with_alpha(pickle.loads(pickle.dumps(stack))), channels_first(pixels))


def test_files_with_the_same_name_time_and_borders_get_a_copy_each(tmp_path, monkeypatch):
    monkeypatch.setattr(cache.WHOLE, "capacity", 1000)
    paths = [tmp_path / folder / "frame.bmp" for folder in "ab"]
    for value, path in enumerate(paths):
        path.parent.mkdir()
        Image.fromarray(np.pad([[np.uint8(value)]], 300)).save(path)
        os.utime(path, (0, 0))
    sources = open_frames(paths, scratch=tmp_path / "scratch").sources
    assert [all_of(source).max() for source in sources] == [0, 1]
