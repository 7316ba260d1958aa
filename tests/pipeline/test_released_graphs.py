"""Graph files, `--set` keys and stages that were written for version 1.0 keep working."""

from pathlib import Path

import numpy as np
import pytest
from shaken import pair, psnr, scene, shake
from unsmear.graphs import aliases
from unsmear.graphs.graph import load_graph
from unsmear.pipeline import restore
from unsmear.stages.model import registry

RELEASED = Path(__file__).with_name("released")
"""The graphs are what `unsmear graphs show` printed in version 1.0.0."""
SHARP = scene(96)
FRAMES, PSFS = pair(SHARP), [shake(1), shake(2)]


@pytest.mark.parametrize("name", sorted(file.stem for file in RELEASED.glob("*.toml")))
def test_a_printed_graph_restores_about_as_well_as_the_built_in_one(name):
    options = {
        "frames": FRAMES[: 1 if "single" in name else 2],
        "psf": PSFS if "known" in name else None,
    }
    old, new = restore(**options, graph=RELEASED / f"{name}.toml"), restore(**options)
    assert not old.attrs["record"]["warnings"]
    assert psnr(old["image"].values, SHARP, 8) > psnr(new["image"].values, SHARP, 8) - 1
    assert psnr(old["image"].values, SHARP, 8) > psnr(FRAMES[0], SHARP, 8) + 2


@pytest.mark.parametrize(
    ("graph", "key", "value", "now"),
    [
        ("single-frame", "frames.noise", 2.5, None),
        ("single-frame", "aligned.model", "affine", None),
        ("single-frame", "patches.place", [400, 650], None),
        ("single-frame", "patches.size", 384, None),
        ("single-frame", "tone.gamma", 2.2, None),
        ("single-frame", "grid.enabled", False, None),
        ("single-frame", "grid.most_frames", 5, None),
        ("single-frame", "grid.evidence", 9, "grid.min_gain"),
        ("single-frame", "vetted.evidence", 0, "vetted.min_confidence"),
        ("single-frame", "psf.doubt", 0.02, "weighted.model_error"),
        ("single-frame", "weigh-frames.doubt", 0.02, "weighted.model_error"),
        ("single-frame", "psf.inputs.psf", "vetted", "weighted.inputs.psf"),
        ("single-frame", "search-psf.turns", 2, "fine.iterations"),
        ("multi-frame", "fine.u_step.haste", 4, "fine.u_step.penalty_growth"),
        ("known-psf", "psf.enabled", False, None),
        ("known-psf", "image.prior.use", "total-variation", None),
        ("known-psf", "image.prior.weight", 3, None),
        ("known-psf", "image.light_iterations", 0, "image.saturation_iterations"),
        ("sroubek2012", "psf.turns", 4, "psf.iterations"),
        ("sroubek2012", "psf.h_step", "dirichlet", "psf.h_step.use"),
    ],
)
def test_a_key_reaches_its_parameter(graph, key, value, now):
    found = load_graph(graph, {key: value}).as_tables()
    for part in (now or key).split("."):
        found = found[part]
    assert found == value


def test_a_file_may_restate_a_replaced_stage_and_be_overridden_in_new_words(tmp_path):
    text = 'extends = "single-frame"\npsf = { use = "weigh-frames", doubt = 0.03 }\nfine.turns = 2'
    (tmp_path / "old.toml").write_text(text)
    tables = load_graph(tmp_path / "old.toml", {"fine.iterations": 3}).as_tables()
    assert (tables["weighted"]["model_error"], tables["fine"]["iterations"]) == (0.03, 3)


def test_old_names_are_shown_nowhere(command):
    shown = (
        command("stages", "--markdown").out
        + command("graphs", "show", "multi-frame", "--resolved").out
    )
    for old in {name for names in aliases.PARAMETERS.values() for name in names}:
        assert f"`{old}`" not in shown and f"{old} =" not in shown


def test_a_package_that_uses_every_member_of_the_interface(monkeypatch, tmp_path):
    registry.catalogue()
    monkeypatch.setattr(registry, "_registered", dict(registry._registered))
    monkeypatch.syspath_prepend(RELEASED)
    from every_member import GRAPHS

    frames = [np.stack([frame, frame**2]) for frame in FRAMES]
    for text in GRAPHS:
        (tmp_path / "recipe.toml").write_text(text)
        result = restore(frames, axes="cyx", psf=PSFS, graph=tmp_path / "recipe.toml", psf_size=15)
        record = result.attrs["record"]
        assert (record["notices"][-1], record["warnings"]) == (
            "cut 2 frames.",
            ["nothing is wrong."],
        )
        assert psnr(result["image"].values[0], SHARP, 8) > psnr(FRAMES[0], SHARP, 8) + 2


def test_the_old_default_of_the_check_means_the_new_one():
    old, new = (load_graph("single-frame", keys) for keys in ({"vetted.evidence": 0.012}, {}))
    assert old.as_tables()["vetted"]["min_confidence"] == pytest.approx(
        new.as_tables()["vetted"]["min_confidence"]
    )
