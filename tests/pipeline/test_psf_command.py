import json

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from scipy import ndimage
from stacked import OPTICS, VOXEL, save_stack, save_with_optics, specimen, widefield
from unsmear.pipeline import InputError, psf
from unsmear.stages.operators.voxels import half_widths

VOXELS = {"pixel_size": "120nm", "plane_spacing": 0.3}


@pytest.fixture(scope="module")
def beads():
    """Six good beads off the grid, a pair, a saturated one, one at the edge and a hot pixel."""
    rng, light = np.random.default_rng(0), np.zeros((21, 150, 150))
    one = widefield((10, 24, 24))
    places = [(25, 25), (25, 75), (25, 125), (75, 25), (75, 125), (125, 25)]
    others = [((75, 75), 1), ((78, 80), 1), ((125, 75), 6), ((148, 120), 1)]
    wide = np.pad(light, [(0, 0), (24, 24), (24, 24)])
    for (y, x), strength in [(place, 1) for place in places] + others:
        moved = ndimage.shift(one, rng.uniform(-0.5, 0.5, 3), mode="nearest").clip(0)
        wide[:, y : y + 49, x : x + 49] += strength * 200 * moved / one.max()
    counts = rng.poisson(wide[:, 24:-24, 24:-24] + 10)
    counts[10, 110, 110] = 250
    return counts.clip(0, 255).astype(np.uint8)


def test_beads_give_the_psf_that_made_them(beads, tmp_path, command):
    save_stack(tmp_path / "beads.ome.tif", beads)
    optics = "--optics", "na=1, immersion=water, emission=520"
    ending = command("psf", tmp_path / "beads.ome.tif", *optics, "-o", tmp_path / "p.tif", "--json")
    assert "beads averaged: 6." in ending.err
    assert all(reason in ending.err for reason in ("in clumps", "1 saturated", "1 cut off"))
    widths = json.loads(ending.out)["channels"][0]["widths"]
    assert_allclose(widths["beads"], widths["theory"], rtol=0.06)
    assert_allclose(widths["theory"], 1000 * half_widths(widefield()) * VOXEL, rtol=0.01)
    found = tifffile.imread(tmp_path / "p.tif")
    assert np.unravel_index(found.argmax(), found.shape) == tuple(n // 2 for n in found.shape)
    true = widefield(tuple(n // 2 for n in found.shape))
    assert np.abs(found - true).max() < 0.12 * true.max()


def test_a_folder_of_numbered_planes_is_a_stack_of_beads(beads, tmp_path):
    for z, plane in enumerate(beads):
        tifffile.imwrite(tmp_path / f"plane{z}.tif", plane)
    assert_allclose(psf(tmp_path), psf(beads))


def test_noise_is_no_bead():
    with pytest.raises(InputError, match="shows no bead"):
        psf(np.random.default_rng(0).poisson(50, (9, 64, 64)).astype(np.uint16))


def test_optics_alone_give_a_psf_for_each_channel(tmp_path, command):
    flags = [f"--optics={k}={v}" for k, v in (OPTICS | VOXELS | {"emission": "450,650"}).items()]
    ending = command("psf", *flags, "-o", tmp_path / "p.ome.tif")
    assert "channel 2, theory" in ending.out
    blue, red = tifffile.imread(tmp_path / "p.ome.tif").swapaxes(0, 1)
    assert_allclose(half_widths(red) / half_widths(blue), 650 / 450, rtol=0.1)
    assert "exists" in command("psf", *flags, "-o", tmp_path / "p.ome.tif").err


def test_another_file_lends_its_optics(tmp_path):
    save_with_optics(tmp_path / "a.ome.tif", specimen()[0])
    assert_allclose(psf(like=tmp_path / "a.ome.tif"), psf(optics=OPTICS | VOXELS))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"emission": 0.52}, "emission must be from 200 to 2000 nm"),
        ({"aperture": 1.4}, "1.4 is above the immersion index 1.33"),
        ({"apperture": 1}, 'Did you mean "aperture"'),
        ({"pixel_size": "0,12"}, "pixel_size"),
        ({"microscope": "sted"}, "widefield or confocal"),
        ({"pinhole": "nan"}, "pinhole must be"),
    ],
)
def test_typed_optics_that_cannot_be_true_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        psf(optics=OPTICS | VOXELS | change)
