from dataclasses import replace

import numpy as np
import psf as gohlke
from numpy.testing import assert_allclose
from scipy import signal
from scipy.special import j1
from unsmear.stages.operators.diffraction import Microscope
from unsmear.stages.operators.voxels import half_widths

LOW = Microscope(0.2, 1.0, 0.5)


def relative(values):
    return values / values.max()


def test_a_low_aperture_gives_the_airy_pattern_and_a_sinc_along_the_axis():
    r, z = np.linspace(1e-9, 6, 200), np.linspace(0, 80, 200)
    v = 2 * np.pi * 0.2 * r / 0.5
    assert_allclose(relative(LOW.intensity(np.zeros(1), r)[0]), (2 * j1(v) / v) ** 2, atol=3e-3)
    along = np.sinc(z * (1 - np.sqrt(1 - 0.2**2)) / 0.5) ** 2
    assert_allclose(relative(LOW.intensity(z, np.zeros(1))[:, 0]), along, atol=1e-3)


def test_every_plane_holds_the_same_light():
    sums = Microscope(0.9, 1.33, 0.5).sampled((0.3, 0.1, 0.1), (4, 100, 100)).sum((1, 2))
    assert_allclose(sums, 1 / 9, rtol=0.01)


def test_it_agrees_with_another_implementation_of_the_vectorial_theory():
    own = Microscope(0.7, 1.333, 0.52)
    options = {"em_wavelen": 520, "num_aperture": 0.7, "refr_index": 1.333, "dims": (4, 1.5)}
    other = gohlke.PSF(gohlke.ISOTROPIC | gohlke.EMISSION, shape=(32, 64), **options).data
    found = own.intensity(np.linspace(0, 4, 32), np.linspace(0, 1.5, 64))
    assert_allclose(relative(found), relative(other), atol=0.04)


def test_a_pinhole_blurs_the_detected_light_by_its_disc():
    voxel, radii = (0.4, 0.02, 0.02), (2, 70, 70)
    confocal = Microscope(1.0, 1.33, 0.52, excitation=0.488, pinhole=1.5)
    lit, seen = (Microscope(1.0, 1.33, w).sampled(voxel, radii) for w in (0.488, 0.52))
    disc = np.hypot(*np.ogrid[-30:31, -30:31]) * 0.02 <= 1.5 * confocal.airy_radius
    direct = lit * signal.fftconvolve(seen, disc[None], "same")
    assert_allclose(relative(confocal.sampled(voxel, radii)), relative(direct), atol=0.01)


def test_depth_matters_only_where_the_indices_differ():
    oil, voxel, radii = Microscope(1.3, 1.515, 0.52), (0.1, 0.08, 0.08), (25, 12, 12)
    matched = oil.sampled(voxel, radii)
    assert_allclose(replace(oil, depth=20).sampled(voxel, radii), matched, atol=1e-6)
    deep = replace(oil, depth=20, specimen_index=1.33).sampled(voxel, radii)
    assert np.unravel_index(deep.argmax(), deep.shape) == radii
    assert half_widths(deep)[0] > 1.5 * half_widths(matched)[0]
    # Water bends the steep rays outward, so the stage must go farther to bring them to a point.
    assert deep[-5:, 12, 12].sum() > 2 * deep[:5, 12, 12].sum()
    assert_allclose(replace(oil, depth=-20, specimen_index=1.33).sampled(voxel, radii), deep[::-1])
