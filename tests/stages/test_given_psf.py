import numpy as np
import pytest
from PIL import Image
from shaken import HOOK, blurred, psnr, scene
from unsmear.pipeline import restore
from unsmear.pipeline.simulation.blurs import disc, turned
from unsmear.stages.operators.families import gaussian

SHARP = scene(200)


def restored(frame, psf, **overrides):
    """The result, and the warnings and notices about the PSF."""
    result = restore(frame, psf=psf, overrides=overrides, workers=1)
    said = {
        kind: " ".join(line for line in result.attrs["record"][kind] if "given PSF" in line)
        for kind in ("warnings", "notices")
    }
    return result["image"].values[0], said


@pytest.mark.parametrize(
    ("reflect", "name"),
    [
        (np.flip, "turned by 180°"),
        (np.flipud, "mirrored top to bottom"),
        (np.fliplr, "mirrored left to right"),
    ],
)
def test_a_reflected_psf_is_righted(reflect, name):
    frame = blurred(SHARP, HOOK)
    (right, silence), (righted, said) = restored(frame, HOOK), restored(frame, reflect(HOOK))
    assert not any(silence.values())
    assert name in said["notices"]
    assert psnr(righted, SHARP) > psnr(right, SHARP) - 1


def test_a_disc_that_is_twice_too_wide_is_scaled_down_with_a_warning():
    frame = blurred(SHARP, disc(3, 9))
    result, said = restored(frame, disc(6, 15))
    assert "scaled by 0.5" in said["warnings"] or "scaled by 0.49" in said["warnings"]
    assert psnr(result, SHARP) > psnr(frame, SHARP) + 1


@pytest.mark.parametrize("psf", [disc(3, 9), gaussian(2), HOOK], ids=["disc", "gaussian", "motion"])
def test_a_sharp_picture_is_hardly_changed_unless_the_psf_is_forced(psf):
    frame = blurred(SHARP, np.eye(1), 0.01)
    result, said = restored(frame, psf)
    assert "does not fit" in said["warnings"]
    assert "psf.enabled" in said["warnings"]
    # A few of the sharpest pixels are taken for defects, and restored in full.
    assert np.quantile(abs(result - frame), 0.99) < 0.01
    forced, said = restored(frame, psf, **{"psf.enabled": False})
    assert psnr(forced, SHARP) < psnr(result, SHARP) - 3
    assert not said["warnings"]


@pytest.mark.parametrize("resampling", ["BILINEAR", "BICUBIC", "LANCZOS"])
def test_the_noise_of_an_enlarged_picture_does_not_change_an_exact_psf(resampling):
    small = Image.fromarray(blurred(scene(100), disc(2.5, 7), 0.02).astype("f4"))
    frame = np.asarray(small.resize((200, 200), Image.Resampling[resampling]))
    assert not any(restored(frame, turned(np.pad(disc(2.5, 7), 4), 0.5))[1].values())
