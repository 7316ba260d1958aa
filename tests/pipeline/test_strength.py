"""`strength`, and the cache that makes another value cheap."""

import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
import toys
from numpy.testing import assert_array_equal
from scipy import ndimage
from test_arrays import PSF, PSF_3D, spots, squares
from unsmear import InputError, batch, deconvolve, restore
from unsmear.pipeline.run import running
from unsmear.stages import label_psfs


def counts():
    _, stack = spots((1, 64, 64))
    return stack[0], PSF_3D.sum(0)


def field():
    other = ndimage.gaussian_filter(PSF, 0.6)
    kernels = np.stack([PSF, other / other.sum()])[:, None, None]
    return squares((64, 96))[1], label_psfs(kernels, np.array([[32, 16], [32, 80]]))


KINDS = {
    "photograph": lambda: ((np.dstack([squares((64, 64))[1]] * 3) * 255).astype("u1"), PSF),
    "counts": counts,
    "stack": lambda: (spots((8, 24, 32))[1], PSF_3D),
    "field": field,
}


@pytest.fixture
def estimations(monkeypatch):
    calls, estimate = [], running.estimate
    monkeypatch.setattr(running, "estimate", lambda *given: calls.append(1) or estimate(*given))
    return calls


@pytest.mark.parametrize("kind", KINDS)
def test_detail_grows_with_strength_from_the_input_itself(kind, estimations):
    pixels, psf = KINDS[kind]()
    pixels[..., 9, 9:10] = pixels.max()  # a hot pixel, which any other strength mends
    results = [deconvolve(pixels, psf, strength=s).astype(float) for s in (0, 0.5, 1, 1.6)]
    assert_array_equal(results[0], pixels)
    details = [np.abs(ndimage.laplace(result)).mean() for result in results[1:]]
    assert all(np.diff(details) > 0.01 * details[0]), details
    # No blend of the input and the default result comes near: the regularisation has moved.
    default, sharper = (results[k].ravel() - pixels.ravel() for k in (2, 3))
    assert np.corrcoef(default, sharper)[0, 1] < 0.9995
    assert len(estimations) == 1


def test_python_the_command_and_a_job_list_agree(tmp_path, monkeypatch, command, estimations):
    monkeypatch.chdir(tmp_path)
    _, frame = squares((64, 64))
    tifffile.imwrite("a.tif", frame)
    tifffile.imwrite("psf.tif", PSF)
    words = "restore", "a.tif", "--psf", "psf.tif", "--strength"
    assert command(*words, 1, "-o", "usual.tif").status == 0
    assert "are reused" in command(*words, 0.6, "-o", "b.tif").err
    assert "--strength must be a number from 0 to 2" in command(*words, -1, "-o", "c.tif").err
    Path("jobs.csv").write_text("name,frames,psf,strength\nown,a.tif,psf.tif,0.6\n")
    batch("jobs.csv", "out", strength=2, workers=1)
    assert len(estimations) == 1
    expected = deconvolve(frame, PSF, strength=0.6)
    assert_array_equal(tifffile.imread("b.tif"), expected)
    assert_array_equal(tifffile.imread("out/own.tif"), expected)
    assert batch("jobs.csv", "out", workers=1)["counts"]["skipped"] == 1
    Path("jobs.csv").write_text("name,frames,psf,strength\nown,a.tif,psf.tif,0\n")
    batch("jobs.csv", "out", workers=1)
    assert_array_equal(tifffile.imread("out/own.tif"), frame)


def test_what_the_estimate_depends_on_makes_a_new_one(estimations, monkeypatch):
    _, frame = squares((48, 48))
    calls = [{}, {"psf": PSF**1.1}, {"overrides": {"frames.noise": 0.01}}, {"mask": frame > 0.7}]
    for number, options in enumerate(calls, start=1):
        deconvolve(frame, **{"psf": PSF} | options, strength=0)
        assert len(estimations) == number
    deconvolve(frame, PSF, overrides={"image.prior.weight": 2}, strength=0)
    assert len(estimations) == len(calls)
    frame[5, 5] += 0.01
    deconvolve(frame, PSF, strength=0)
    monkeypatch.setenv("UNSMEAR_CACHE_SIZE", "0")
    deconvolve(frame, PSF, strength=0)
    assert len(estimations) == len(calls) + 2


def test_the_cache_keeps_to_its_size(monkeypatch):
    def sizes():
        return [f.stat().st_size for f in Path(os.environ["XDG_CACHE_HOME"]).rglob("all")]

    deconvolve(squares((48, 48))[1], PSF, strength=0)
    monkeypatch.setenv("UNSMEAR_CACHE_SIZE", str(int(2.5 * sizes()[0])))
    for seed in range(1, 4):
        deconvolve(squares((48, 48), seed)[1], PSF, strength=0)
    assert len(sizes()) == 2


def test_the_stages_of_another_package_run_again(desk, events):
    for _ in range(2):
        restore(desk, graph="toy.toml")
    assert events.count(("patches",)) == 2


def test_a_final_pass_without_a_strength_refuses_one():
    with pytest.raises(InputError, match=r'`strength` needs .* ends in "richardson-lucy"'):
        deconvolve(toys.picture(), PSF, graph="richardson-lucy", strength=0.5)
