"""The five papers' graphs from end to end, and their parts in other combinations."""

import numpy as np
import pytest
from shaken import BEND, HOOK, cartoon, frames_of, kernel_error, polyline, psnr
from stage_calls import patches_of, run
from unsmear.pipeline import restore
from unsmear.stages.errors import InputError

U_STEPS = ["total-variation", "gaussianity", "random-walk"]
H_STEPS = ["sparse-positive", "dirichlet", "random-walk"]
FRAMES, TRUTH = frames_of(cartoon(104), [HOOK, BEND], 0.003)
PAIR = list(FRAMES[:, 0].astype(np.float32))


def restored(frames, **options):
    return restore(frames, **{"workers": 1} | options)["image"].values.squeeze()


def gain(picture):
    """In dB over the first frame, at the best shift: a blind estimate cannot know it."""
    shifts = np.mgrid[-2:3, -2:3].reshape(2, -1).T
    inner = np.s_[4:-4, 4:-4]
    best = max(psnr(np.roll(picture, s, (0, 1))[inner], TRUTH[0][inner]) for s in shifts)
    return best - psnr(PAIR[0][inner], TRUTH[0][inner])


@pytest.mark.parametrize(
    ("graph", "count"), [("sroubek2012", 2), ("zhu2012", 2), ("zhou2015", 1), ("xiao2015", 1)]
)
def test_each_blind_graph_sharpens(graph, count):
    assert gain(restored(PAIR[:count], graph=graph, psf_size=13)) > 4


def test_the_robust_pass_follows_a_blind_estimate():
    overrides = {"image.use": "robust-deconvolve"}
    assert gain(restored(PAIR, graph="sroubek2012", psf_size=13, overrides=overrides)) > 4


def test_the_constraint_is_refused_for_one_frame():
    with pytest.raises(InputError, match="multichannel-constraint"):
        restored(PAIR[:1], graph="sroubek2012")


@pytest.mark.parametrize("u_step", U_STEPS)
@pytest.mark.parametrize("h_step", H_STEPS)
def test_any_u_step_works_with_any_h_step(u_step, h_step):
    ports = {"patches": patches_of(FRAMES, 0.003)}
    psf = run(
        "alternate", ports, psf_size=11, u_step=u_step, h_step=h_step, start="stripe", iterations=10
    )
    assert kernel_error(psf.values[0, :, 0], [HOOK, BEND]) < 0.75  # no blur scores about 3


@pytest.mark.parametrize("graph", ["zhu2012", "zhou2015", "xiao2015", "ji2012"])
@pytest.mark.parametrize("level", [0, 0.3])
def test_flat_stays_flat(graph, level):
    flat = np.full((31, 37), level, np.float32)
    options = {"psf": HOOK} if graph == "ji2012" else {"psf_size": 7}
    assert restored([flat, flat], graph=graph, **options) == pytest.approx(flat, abs=1e-3)


def test_the_robust_pass_in_tiles_is_close_to_the_whole():
    frame = frames_of(cartoon(328)[:, :56], [HOOK], 0.003)[0][0, 0]
    options = {"graph": "ji2012", "psf": polyline((-3, -3), (2, -2), (2, 4))}
    whole, tiled = (restored(frame, tile=tile, **options) for tile in (320, 64))
    assert not np.array_equal(tiled, whole), "the halo must not span the picture"
    assert psnr(tiled, whole) > 50


def test_the_walk_in_tiles_does_not_depend_on_the_workers():
    options = {"graph": "ji2012", "psf": HOOK, "overrides": {"image.use": "walk-deconvolve"}}
    alone, together = (restored(PAIR[0], tile=64, workers=n, **options) for n in (1, 2))
    assert np.array_equal(alone, together)
    assert gain(alone) > 6
