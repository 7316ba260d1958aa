"""The tutorials' inputs. `docs/tutorials/run.py` runs the tutorials themselves."""

import runpy
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage
from unsmear.pipeline import plan

TUTORIALS = Path(__file__).parents[2] / "docs" / "tutorials"


def test_a_slide_of_any_size_is_its_truth_out_of_focus(desk, command):
    assert command("demo", "slide", "--side", "900", "-o", "here").status == 0
    slide, truth = tifffile.imread("here/slide.tif"), np.asarray(Image.open("here/truth.png"))
    assert slide.shape == (900, 900, 3)
    truth = np.tile(truth, (2, 2, 1))[:900, :900].astype(float)
    soft = ndimage.gaussian_filter(truth, (2.2, 2.2, 0))
    assert np.std(slide - soft) < np.std(slide - truth) / 3
    assert command("demo", "stack", "--side", "900").status == 2


def test_the_stack_states_its_optics(desk, command):
    assert command("demo", "stack", "-o", ".").status == 0
    found = plan("cells.ome.tif")
    assert (found["psf"]["basis"], found["warnings"]) == ("optics", [])


def test_an_example_replaces_nothing(desk, command):
    Path("street.jpg").write_text("mine")
    assert command("demo", "photograph", "-o", ".").status == 2
    assert Path("street.jpg").read_text() == "mine"
    assert not Path("truth.png").exists()


def test_a_line_that_a_tutorial_shows_but_was_not_printed_is_noticed(monkeypatch):
    monkeypatch.syspath_prepend(TUTORIALS)
    missing = runpy.run_path(str(TUTORIALS / "run.py"))["missing"]
    shown = "Wrote a.png in 1.5 s.\n…\nwarning: … helps.\nnote: all is well."
    printed = "warning: a second\n  frame helps.\nWrote a.png in 1,204.0 s."
    assert missing(shown, printed) == ["note: all is well."]
