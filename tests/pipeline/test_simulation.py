"""The simulated cameras do what their settings say."""

import numpy as np
import pytest
from scipy import ndimage
from unsmear.pipeline.simulation.cameras import Camera


def _noise(camera, level=0.25):
    light = np.full((96, 96, 3), level)
    samples = camera.record(light, np.random.default_rng(0))
    return samples / np.iinfo(samples.dtype).max - camera.truth(light)


def test_the_noise_is_that_of_the_photons_and_the_readout():
    noise = _noise(Camera(photons=2500, read_noise=0.005, bits=16))
    assert noise.var() == pytest.approx(0.25 / 2500 + 0.005**2, rel=0.05)


@pytest.mark.parametrize(
    "step, correlated",
    [({}, False), ({"mosaic": True}, True), ({"zoom": 1.6}, True), ({"quality": 70}, True)],
)
def test_processing_correlates_the_noise_of_neighbours(step, correlated):
    red = _noise(Camera(read_noise=0.02, **step))[..., 0]
    assert (np.corrcoef(red[:, 1:].ravel(), red[:, :-1].ravel())[0, 1] > 0.15) == correlated


@pytest.mark.parametrize("seed", range(12))
def test_a_smooth_scene_is_recorded_close_to_its_truth(seed):
    rng = np.random.default_rng(seed)
    scene = 0.5 + ndimage.gaussian_filter(rng.normal(size=(80, 90, 3)), 8, axes=(0, 1))
    camera = Camera.random(rng)
    light = camera.light_of(scene, rng)
    error = camera.record(light, rng) / 255 - camera.truth(light)
    assert abs(ndimage.uniform_filter(error, 16, axes=(0, 1))).max() < 0.02
