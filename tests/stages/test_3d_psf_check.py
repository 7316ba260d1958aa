"""Stacks with a wrong PSF or wrong optics. Their true PSFs come from the angular spectrum."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft, ndimage, signal
from unsmear.pipeline import restore
from unsmear.stages.operators.diffraction import Microscope
from unsmear.stages.volumes.fit_optics import fitted_optics
from unsmear.stages.volumes.spectrum import StackSpectrum

VOXEL = 0.2, 0.08, 0.08
SHAPE = 24, 64, 64
LENS = {"na": 1.3, "immersion": 1.515, "emission": 520, "pixel_size": 0.08, "plane_spacing": 0.2}
WIDEFIELD, CONFOCAL = LENS | {"microscope": "widefield"}, LENS | {"excitation": 488}
QUICK = {"image.counts.iterations": 1, "frames.background": 10}


@cache
def true_psf(pinhole=None, index=1.515, depth=0):
    lateral = np.hypot(*np.meshgrid(*[fft.fftfreq(128, VOXEL[1])] * 2))

    def intensity(wavelength, z):
        oil, specimen = (np.sqrt((n / wavelength) ** 2 - lateral**2 + 0j) for n in (1.515, index))
        passed = lateral < 1.3 / wavelength
        phase = passed * (depth * (specimen - oil) - z[:, None, None] * oil).real
        return np.abs(fft.ifft2(passed / np.sqrt(abs(oil)) * np.exp(2j * np.pi * phase))) ** 2

    coarse = np.arange(-0.2, 2, 0.1)
    z = coarse[intensity(0.52, coarse)[:, 0, 0].argmax()] + VOXEL[0] * np.arange(-14, 15)
    psf = intensity(0.52, z)
    if pinhole:
        radii = lateral * 128 * VOXEL[1] ** 2
        disc = np.clip((pinhole * 0.61 * 0.52 / 1.3 - radii) / VOXEL[1] + 0.5, 0, 1)
        psf = fft.irfft2(fft.rfft2(psf) * fft.rfft2(disc)) * intensity(0.488, z)
    psf = fft.fftshift(psf, (1, 2))[:, 34:95, 34:95].clip(0)
    return (psf / psf.sum()).astype(np.float32)


def recorded(psf):
    rng = np.random.default_rng(0)
    spots = rng.random(np.add(SHAPE, psf.shape) - 1, np.float32) < 1e-3
    blurred = signal.fftconvolve(ndimage.gaussian_filter(spots.astype("f4"), 0.6), psf, "valid")
    return rng.poisson(1500 * blurred.clip(0) / blurred.max() + 10).astype(np.uint16)


def checked(counts, overrides=None, **options):
    result = restore(counts, axes="zyx", overrides=QUICK | (overrides or {}), **options)
    (choices,) = (s["choices"] for s in result.record["stages"] if s["table"] == "psf")
    return {name.removesuffix(" for the stack"): value for name, value in choices.items()}, result


@pytest.mark.parametrize(
    ("true", "stated"),
    [(1, {"pinhole": 3.3}), (2.5, {"pinhole": 1}), (2, {"microscope": "confocal"})],
)
def test_a_wrong_or_unknown_pinhole_is_fitted(true, stated):
    found, result = checked(recorded(true_psf(true)), optics=CONFOCAL | stated)
    assert found == {"pinhole": pytest.approx(true, rel=0.2)}
    assert any("other optics fit the stack" in notice for notice in result.record["notices"])


def test_a_refractive_mismatch_is_fitted_with_the_direction_of_the_planes():
    counts = recorded(true_psf(index=1.39, depth=8))[::-1]
    found, _ = checked(counts, optics=WIDEFIELD | {"depth": 8})
    assert found == {"specimen_index": pytest.approx(1.39, abs=0.02), "depth": -8}


def test_a_mismatch_that_is_stated_but_absent_is_dropped():
    found, _ = checked(
        recorded(true_psf(1)), optics=CONFOCAL | {"pinhole": 1, "specimen_index": 1.33, "depth": 8}
    )
    assert found["specimen_index"] == pytest.approx(1.515, abs=0.02)


def test_right_optics_are_kept():
    found, result = checked(recorded(true_psf(1)), optics=CONFOCAL | {"pinhole": 1})
    assert not found and not result.record["warnings"]


def fitted_to_lumps(psf, widths, photons=100):
    """The optics that are fitted to smooth lumps, whose spectrum ends before the PSF's does."""
    rng = np.random.default_rng(0)
    field = ndimage.gaussian_filter(rng.standard_normal((52, 156, 156), np.float32), widths)
    blurred = signal.fftconvolve((field > field.std()).astype("f4"), psf, "valid").clip(0)
    spectrum = StackSpectrum(rng.poisson(photons * blurred / blurred.max() + 5).astype("f4"), 2.5)
    return fitted_optics(Microscope(1.3, 1.515, 0.52, None, 8, 0.488, 1), VOXEL, spectrum)


def test_aberration_is_not_taken_for_an_elongated_specimen():
    fitted = fitted_to_lumps(true_psf(1, 1.36, 8), (3, 7.5, 7.5), 1500)
    assert fitted.aberration == pytest.approx(8 * (1.515 / 1.36 - 1), rel=0.4)
    assert fitted.pinhole == 1 and fitted.depth > 0


def test_a_dim_stack_gets_no_extreme_pinhole():
    assert fitted_to_lumps(true_psf(1, 1.36, 8), (3, 7.5, 7.5)).pinhole < 4


def test_upright_walls_are_not_taken_for_blur():
    fitted = fitted_to_lumps(true_psf(1), (12, 6, 6))
    assert fitted.pinhole == 1 and not fitted.aberration


def lopsided():
    """Spherical aberration along z, and a bend like coma's along x."""
    planes = enumerate(true_psf(1, 1.42, 6)[6:-6, 18:-18, 18:-18], start=-8)
    psf = np.array([ndimage.shift(plane, (0, min(z * z / 2, 5)), order=1) for z, plane in planes])
    return psf / psf.sum()


@pytest.mark.parametrize("axes", ["", "z", "x", "zx"])
def test_a_mirrored_psf_is_righted(axes):
    psf = lopsided()
    found, result = checked(recorded(psf), psf=np.flip(psf, ["zyx".index(a) for a in axes]))
    assert found.get("mirrored axes", []) == list(axes)
    assert_allclose(result["psf_3d"].squeeze(), psf, atol=0.01 * psf.max())


def test_a_psf_that_is_too_wide_is_narrowed_unless_it_is_forced():
    psf = true_psf(1)[9:-9, 22:-22, 22:-22]
    counts, wide = recorded(psf), ndimage.zoom(psf, np.subtract(2, np.divide(1, psf.shape))).clip(0)
    found, result = checked(counts, psf=wide)
    assert found == {"scale": pytest.approx(0.5, abs=0.1)}
    (warning,) = result.record["warnings"]
    assert "too wide" in warning and "psf.enabled" in warning
    found, result = checked(counts, {"psf.enabled": False}, psf=wide)
    assert not found and not result.record["warnings"]


def test_a_psf_on_a_sharp_stack_is_applied_gently():
    counts = recorded(np.ones((1, 1, 1)))
    psf = ndimage.gaussian_filter(signal.unit_impulse((21, 31, 31), "mid"), 4)
    (found, gentle), (_, forced) = (
        checked(counts, {"psf.enabled": on, "frames.bad_pixels": False}, psf=psf)
        for on in (True, False)
    )
    assert not found and "applied gently" in gentle.record["warnings"][0]
    harm = [np.std(result["image"].values - counts.astype(float)) for result in (gentle, forced)]
    assert harm[0] < harm[1] / 4


def test_the_radial_transfer_function_is_that_of_the_sampled_psf():
    microscope, voxel = Microscope(1.3, 1.515, 0.52, 1.4, 5, 0.488, 1.5), (0.2, 0.03, 0.03)
    lines = microscope.sampled(voxel, (2, 64, 64)).sum(1)
    direct = fft.rfft(fft.ifftshift(lines, 1)).real[:, :16]
    radial = microscope.plane_transfers(0.2, 2, fft.rfftfreq(129, 0.03)[:16], reach=4)
    assert_allclose(radial / radial[2, 0], direct / direct[2, 0], atol=0.01)
