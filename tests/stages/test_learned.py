"""The finishing network: what it gains, what it leaves alone, and when it is used."""

import json
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from shaken import blurred, psnr, scene, shake
from stage_calls import choices, window_of
from unsmear.graphs.graph import load_graph
from unsmear.pipeline import InputError, RunError, restore
from unsmear.stages import journal
from unsmear.stages.final import sharp_parts
from unsmear.stages.final.deconvolve import Deconvolve, deconvolve
from unsmear.stages.learned import runtime
from unsmear.stages.model import label_psfs
from unsmear.stages.model.psf_estimate import Origin

SHARP, KERNEL, POINT = scene(160), shake(4, 11, 23), np.ones((1, 1))
FRAME = blurred(SHARP, KERNEL, 0.005)
RELEASED = Path(__file__).parents[1] / "pipeline" / "released"


def window(frame, kernel, noise=0.005):
    values = np.reshape(frame, (1, -1, *frame.shape[-2:]))
    return window_of(values, noise).assign(model_error=("frame", [0.009 * (kernel.size > 1)]))


def final_pass(frames, kernel, **settings):
    psf = label_psfs(kernel[None, None, None].astype(np.float32))
    return deconvolve(frames, psf, Deconvolve(**{"learned": True} | settings))


def finished(frame, kernel, noise=0.005, **settings):
    return final_pass(window(frame, kernel, noise), kernel, **settings).values.squeeze()


def test_the_ringing_of_a_wrong_psf_is_reduced():
    wrong = shake(4, 13, 23)
    classical = finished(FRAME, wrong, learned=False)
    assert psnr(finished(FRAME, wrong), SHARP, 12) > psnr(classical, SHARP, 12) + 0.25


@pytest.mark.parametrize(
    ("blur", "believed"),
    [(KERNEL, KERNEL), (np.outer(*[np.hanning(7)] * 2) / 9, POINT)],
    ids=["shake", "defocus that no PSF was found for"],
)
def test_the_blurred_half_gains_and_the_map_tells_it_from_the_sharp_one(blur, believed):
    sharp = scene(160, 320)
    frame = np.where(np.arange(320) < 160, blurred(sharp, POINT), blurred(sharp, blur))
    image = final_pass(window(frame, believed, 0.003), believed)
    result, left, right = image.values[0], np.s_[16:-16, 16:128], np.s_[16:-16, 192:-16]
    assert psnr(result[right], sharp[right]) > psnr(frame[right], sharp[right]) + 1.5
    assert psnr(result[left], sharp[left]) > 35
    strength = image["strength"].values[0]
    assert strength[left].mean() < 0.25 and strength[right].mean() > 0.6


def test_what_is_plainly_sharper_than_an_estimated_psf_is_kept_exactly():
    frames = window(blurred(SHARP, POINT), KERNEL, 0.003).assign(psf_origin=Origin.SEARCHED)
    kept = np.isclose(final_pass(frames, KERNEL).values, frames["value"].values[0], atol=1e-5)
    assert kept.mean() > 0.8


def test_a_part_that_only_looks_sharp_is_restored_where_the_network_removes_its_blur(monkeypatch):
    monkeypatch.setattr(sharp_parts, "sharp_share", lambda seen, _: np.ones(seen.shape, "f4"))
    frames = window(FRAME, KERNEL).assign(psf_origin=Origin.SEARCHED)
    kept, restored = (final_pass(frames, KERNEL, learned=use).values[0] for use in (False, True))
    np.testing.assert_allclose(kept, FRAME, atol=1e-5)
    assert psnr(restored, SHARP, 12) > psnr(FRAME, SHARP, 12) + 3


@pytest.mark.parametrize("kernel", [POINT, KERNEL], ids=["no PSF", "a PSF"])
@pytest.mark.parametrize("channels", [1, 3])
def test_noise_and_a_blank_slope_gain_no_structure(kernel, channels):
    noise = np.random.default_rng(0).normal(0, 0.01, (channels, 96, 96))
    result = finished(0.5 + noise, kernel, 0.01)
    assert result.std() < 0.003 and abs(result.mean() - 0.5) < 0.001
    slope = np.broadcast_to(np.linspace(0.45, 0.5, 96), noise.shape)
    assert np.abs(finished(slope, kernel, 0.001) - slope)[..., 16:-16].max() < 0.5 / 255


def test_strength_leads_from_the_input_through_the_default_to_more_detail():
    results = [finished(FRAME, KERNEL, strength=strength) for strength in (0, 0.5, 1, 1.5, 2)]
    np.testing.assert_allclose(results[0], FRAME, atol=1e-6)
    detail = np.array([ndimage.laplace(result).std() for result in results[1:]])
    assert (detail[1:] > 1.05 * detail[:-1]).all()
    assert psnr(results[-1], SHARP, 12) > psnr(FRAME, SHARP, 12) + 2


def test_a_lamp_keeps_the_light_that_was_recovered_above_the_ceiling():
    lit = SHARP.copy()
    lit[78:83, 78:83] = 8
    frames = window(np.minimum(blurred(lit, KERNEL, 0.005), 1), KERNEL)
    frames["ceiling"][:] = 1
    learned, classical = (final_pass(frames, KERNEL, learned=use).max() for use in (True, False))
    assert float(learned) == pytest.approx(float(classical), rel=0.05)


@pytest.mark.parametrize("kernel", [POINT, KERNEL], ids=["no PSF", "a PSF"])
def test_tiles_agree_with_the_whole(kernel):
    frame = blurred(scene(120, 420), KERNEL, 0.005)
    whole, tiled = (restore(frame, psf=kernel, learned=True, tile=side) for side in (512, 140))
    assert tiled.attrs["record"]["tiling"]["tiles"] == 3
    assert psnr(tiled["image"].values, whole["image"].values) > 60


def test_the_footprint_covers_the_arrays_of_a_colour_window():
    frames = window(np.stack([FRAME] * 3), KERNEL)
    final_pass(frames, KERNEL)
    tracemalloc.start()
    final_pass(frames, KERNEL)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    needs = load_graph("single-frame").footprint(label_psfs(KERNEL[None, None, None]), 3)
    assert peak < needs.bytes_per_pixel * (len(FRAME) + needs.padding) ** 2


def test_a_blind_run_uses_it_and_says_so_unless_told_not_to(command, tmp_path):
    tifffile.imwrite(frame := tmp_path / "frame.tif", FRAME.astype(np.float32))
    for flags, used in (([], True), (["--no-learned"], False)):
        out, page = tmp_path / f"{used}.tif", tmp_path / f"{used}.html"
        record = json.loads(
            command("restore", frame, "-o", out, "--report", page, "--json", *flags).out
        )
        assert record["stages"][-1]["choices"]["learned"] is used
        assert ("trained network" in " ".join(record["notices"])) is used
        assert ("trained network" in page.read_text(encoding="utf-8")) is used
    with_it, without = (tifffile.imread(tmp_path / f"{used}.tif") for used in (True, False))
    assert psnr(with_it, SHARP, 12) > psnr(without, SHARP, 12)


def test_counts_stacks_bursts_given_psfs_and_other_priors_get_it_only_on_request():
    auto = Deconvolve(learned="auto")
    assert auto.uses_network(False, Origin.SEARCHED, True)
    assert not auto.uses_network(True, Origin.SEARCHED, True)
    assert not auto.uses_network(False, Origin.POINT_SOURCES, True)
    assert not auto.uses_network(False, Origin.SEARCHED, False)
    pair = window_of(np.zeros((2, 1, 8, 8)), 0.01).assign(psf_origin=Origin.SEARCHED)
    for frames, used in ((pair, False), (pair.isel(frame=[0]), True)):
        with journal.collecting() as entries:
            final_pass(frames, POINT, learned="auto")
        assert entries.choices["learned"] is used
    other = Deconvolve(learned="auto", prior={"use": "total-variation"})
    assert not other.uses_network(False, Origin.SEARCHED, True)
    small = FRAME[:48, :48]
    assert not choices(restore(small, psf=KERNEL))["image.learned"]
    assert choices(restore(small, psf=KERNEL, learned=True))["image.learned"]
    stack = np.stack([small[:20, :20]] * 3)
    assert not choices(restore(stack, axes="zyx", each="z"))["image.learned"]
    assert choices(restore(stack, axes="zyx", each="z", learned=True))["image.learned"]
    with pytest.raises(InputError, match="not stacks in 3-D"):
        restore(stack, axes="zyx", psf=np.ones((3, 3, 3)), learned=True)
    with pytest.raises(InputError, match="ends in"):
        restore(small, graph="ji2012", psf=KERNEL, learned=True)


def test_a_graph_file_gets_it_only_if_it_asks():
    assert load_graph("single-frame").learned == "auto"
    assert load_graph(RELEASED / "single-frame.toml").learned is False
    assert load_graph({"extends": "single-frame"}).learned is False
    assert load_graph({"extends": "single-frame", "image": {"learned": "auto"}}).learned == "auto"


def test_missing_or_damaged_weights_get_a_clear_error(tmp_path, monkeypatch):
    weights = bytearray(runtime.WEIGHTS.read_bytes())
    (tmp_path / "short.onnx").write_bytes(weights[:1000])
    weights[len(weights) // 2] ^= 1
    (tmp_path / "flipped.onnx").write_bytes(weights)
    for name, fault in (("none", "cannot be read"), ("short", "damaged"), ("flipped", "damaged")):
        monkeypatch.setattr("unsmear.stages.final.learned.WEIGHTS", tmp_path / f"{name}.onnx")
        with pytest.raises(RunError, match=f"{name}.onnx.*{fault}.*learned=False"):
            restore(FRAME[:48, :48], psf=KERNEL, learned=True)
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(RunError, match="needs onnxruntime"):
        runtime.Network(b"")
