import sys

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal
from sample_pictures import frames_of, speckle
from unsmear.pipeline.inputs.frames import open_frames
from unsmear.pipeline.outputs.pictures import write_picture
from unsmear.stages.errors import InputError


@pytest.mark.parametrize("name", ["a.fits", "a.FIT", "a.fits.gz"])
@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "u4", "f4", "f8"])
def test_every_sample_type_is_kept(tmp_path, dtype, name):
    pixels = speckle((9, 14), dtype)
    fits.writeto(tmp_path / name, pixels)
    window = open_frames([tmp_path / name]).sources[0].read(slice(2, 7), slice(3, 11))
    assert_array_equal(window[0], pixels[2:7, 3:11], strict=True)


def test_scaling_is_applied_and_blanks_are_missing(tmp_path):
    part = fits.PrimaryHDU(np.array([[0, 4], [-99, -8]], "i2"))
    part.header.update(BSCALE=0.25, BZERO=10, BLANK=-99)
    part.writeto(tmp_path / "a.fits")
    assert_array_equal(frames_of(tmp_path / "a.fits")[0, 0], [[10, 11], [np.nan, 8]])


def test_a_compressed_extension(tmp_path):
    pixels = speckle((20, 30), "u2")
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(pixels)]).writeto(tmp_path / "a.fits.fz")
    assert_array_equal(frames_of(tmp_path / "a.fits.fz")[0, 0], pixels, strict=True)


def test_the_science_extension_is_taken_unless_another_is_named(tmp_path, said):
    parts = [fits.ImageHDU(np.full((4, 4), k, "f4"), name=n) for k, n in enumerate(["ERR", "SCI"])]
    fits.HDUList([fits.PrimaryHDU(), *parts]).writeto(tmp_path / "a.fits")
    assert frames_of(tmp_path / "a.fits").mean() == 1
    assert "a.fits[1]" in said.notices[0]
    assert frames_of(f"{tmp_path}/a.fits[err]").mean() == 0
    with pytest.raises(InputError, match="1 ERR, 2 SCI"):
        open_frames([f"{tmp_path}/a.fits[7]"])


@pytest.mark.parametrize(
    ("cards", "frames", "colour"),
    [({}, 3, False), ({"CTYPE3": "FREQ"}, 1, False), ({"COLORSPC": "RGB"}, 1, True)],
)
def test_a_cube_gives_frames_unless_its_header_says_channels(tmp_path, cards, frames, colour):
    cube = speckle((3, 8, 9), "f4")
    fits.writeto(tmp_path / "a.fits", cube, fits.Header(cards))
    assert_array_equal(frames_of(tmp_path / "a.fits"), cube.reshape(frames, -1, 8, 9))
    assert open_frames([tmp_path / "a.fits"]).colour == colour


def test_a_table_is_refused(tmp_path):
    fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1])]).writeto(
        tmp_path / "a.fits"
    )
    with pytest.raises(InputError, match="holds no picture"):
        open_frames([tmp_path / "a.fits"])


def test_without_astropy_the_message_says_how_to_install_it(tmp_path, monkeypatch):
    fits.writeto(tmp_path / "a.fits", np.ones((4, 4)))
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    with pytest.raises(InputError, match=r'pip install "unsmear\[fits\]"'):
        open_frames([tmp_path / "a.fits"])


def test_cards_that_bend_the_standard_stop_neither_reading_nor_writing(tmp_path):
    cards = {"FIRST": 1, "SECOND": 2, "THIRD": 3, "OBJECT": "M 13"}
    fits.writeto(tmp_path / "a.fits", speckle((4, 4)), fits.Header(cards))
    content = bytearray((tmp_path / "a.fits").read_bytes())
    bent = [b"date-obs= 2020-01-02", b"OBSERVER= 'Ren\xe9'", b"CDELT1  = 1.0.0"]
    for key, card in zip(cards, bent, strict=False):
        start = content.index(key.encode())
        content[start : start + 80] = card.ljust(80)
    (tmp_path / "a.fits").write_bytes(content)
    stack = open_frames([tmp_path / "a.fits"])
    write_picture(tmp_path / "b.fits", stack.sources[0], stack.metadata)
    assert "M 13" in open_frames([tmp_path / "b.fits"]).metadata.fits_header
