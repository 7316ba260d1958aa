"""PSFs of a few parameters, and focus that drifts across a scan."""

import numpy as np
import pytest
from counted import bell
from scipy import ndimage, special
from shaken import blurred, kernel_error, psnr, scene, streak
from stage_calls import choices, loaded, run
from unsmear.pipeline import restore
from unsmear.stages.operators import families
from unsmear.stages.operators.kernels import resized
from unsmear.stages.prepare.crop import Crop, crop

SHARP = scene(256)


def disc(radius, size=21):
    fine = (np.arange(9 * size) + 0.5) / 9 - size / 2
    inside = (np.hypot(fine[:, None], fine) < radius).reshape(size, 9, size, 9).sum((1, 3))
    return inside / inside.sum()


def test_wave_optics_in_focus_is_airys_pattern():
    kernel = families.wave_optics(0, 0.2)
    y, x = np.indices(kernel.shape) - len(kernel) // 2
    phase = np.pi * 0.2 * np.hypot(y, x) + 1e-9
    airy = (2 * special.j1(phase) / phase) ** 2
    np.testing.assert_allclose(kernel / kernel.max(), airy, atol=0.02)


def test_wave_optics_far_from_focus_is_as_wide_as_the_disc_of_rays():
    kernel = families.wave_optics(12, 0.8)
    distance = np.hypot(*(np.indices(kernel.shape) - len(kernel) // 2))
    assert np.sum(kernel * distance) == pytest.approx(2 / 3 * 12, rel=0.05)


@pytest.mark.parametrize(
    ("family", "kernel"),
    [("disc", disc(5)), ("gaussian", bell(2, 21, stretch=1.3)), ("line", streak(30))],
)
def test_a_familys_kernel_is_found_from_the_spectrum(family, kernel):
    patches = crop(loaded(blurred(SHARP, kernel)), Crop())
    found = run("parametric-psf", {"patches": patches}, families=[family]).psfs
    assert kernel_error(found.values[0, 0], kernel[None]) < (0.4 if family == "line" else 0.2)
    # The scene's own edges are a pixel wide. The fit counts that as blur, which widens a line.
    found, true = (
        ndimage.gaussian_filter(k, 1, axes=(1, 2)) for k in (found.values[0, 0], kernel[None])
    )
    assert kernel_error(found, true) < 0.15


def test_defocus_is_removed_with_no_option_nearly_as_well_as_with_its_psf():
    frame = blurred(SHARP, disc(6))
    blind, given = (restore(frame, psf=psf).image.values for psf in (None, disc(6)))
    assert psnr(blind, SHARP, 10) > psnr(given, SHARP, 10) - 1 > psnr(frame, SHARP, 10)


def tilted(sharp, radii):
    """In focus along the left edge."""
    shares = np.maximum(
        1 - abs(np.linspace(0, len(radii) - 1, len(sharp))[:, None] - range(len(radii))), 0
    )
    frame = sum(
        blurred(sharp, disc(r), 0) * share for r, share in zip(radii, shares.T, strict=True)
    )
    return frame + np.random.default_rng(0).normal(0, 0.003, sharp.shape)


def test_drifting_focus_gives_a_field_and_the_sharp_part_loses_nothing():
    sharp = scene(512)
    frame = tilted(sharp, np.arange(0.5, 5.1, 0.25))
    result = restore(frame)
    low, high = choices(result)["drift.radius"]
    assert low < 1.2 and high == pytest.approx(5, abs=0.6)
    focused, soft = (
        psnr(result.image.values[0, :, part], sharp[:, part], 4)
        - psnr(frame[:, part], sharp[:, part], 4)
        for part in (slice(60), slice(-150, None))
    )
    assert focused > -0.5 and soft > 2


@pytest.mark.parametrize("kernel", [resized(disc(0.5), 3), disc(4)], ids=["sharp", "even"])
def test_even_focus_gives_no_field(kernel):
    frames = loaded(blurred(scene(480), kernel))
    psf = run("parametric-psf", {"patches": crop(frames, Crop())})
    assert run("focus-field", {"frames": frames, "psf": psf}) is None


def fluorescent(cutoff, width=0.6):
    """Photons of spots and their haze through a round pupil, and the scene. 0 is no blur."""
    rng = np.random.default_rng(0)
    spots = (rng.random((160, 160)) < 0.01) * rng.uniform(0.3, 1, (160, 160))
    sharp = 8000 * ndimage.gaussian_filter(spots, width, mode="wrap") + 20
    radii = np.hypot(np.fft.fftfreq(160)[:, None], np.fft.rfftfreq(160))
    k = (radii / cutoff).clip(0, 1) if cutoff else 0 * radii
    transfer = (np.arccos(k) - k * np.sqrt(1 - k * k)) * 2 / np.pi
    return rng.poisson(np.fft.irfft2(np.fft.rfft2(sharp) * transfer).clip(0)).astype("u2"), sharp


def with_no_trusted_estimate(counts):
    graph = {
        "frames": {"use": "load"},
        "patches": {"use": "crop", "inputs": {"frames": "frames"}},
        "line": {"use": "parametric-psf", "inputs": {"patches": "patches"}, "families": ["line"]},
        "psf": {"use": "vet-psf", "inputs": {"patches": "patches", "psf": "line"}},
        "image": {"use": "deconvolve", "inputs": {"frames": "frames", "psf": "psf"}},
    }
    return restore(counts, graph=graph, overrides={"psf.min_confidence": 1}, dtype="float32")


@pytest.mark.parametrize("cutoff", [0.25, 0])
def test_fluorescence_falls_back_to_the_diffraction_limit_unless_it_is_sharp(cutoff):
    counts, sharp = fluorescent(cutoff)
    result = with_no_trusted_estimate(counts)
    told = any("taken for fluorescence" in warning for warning in result.record["warnings"])
    assert told == bool(cutoff)
    gain = 10 * np.log10(
        np.mean((counts - sharp) ** 2) / np.mean((result.image.values - sharp) ** 2)
    )
    assert gain > (1.5 if cutoff else -1)


def test_a_smooth_specimen_is_not_sharpened_without_a_warning():
    (warning,) = with_no_trusted_estimate(fluorescent(0, width=1.6)[0]).record["warnings"]
    assert "too sharp" in warning and "strength" in warning
