"""What a caller in Python is told: messages, errors and progress."""

import io
import re
import sys
import time
import tomllib
import traceback

import numpy as np
import pytest
import toys
from numpy.testing import assert_array_equal
from unsmear.pipeline import InputError, progress, restore
from unsmear.pipeline.calls import Caller, reporting_to
from unsmear.pipeline.options import OPTIONS
from unsmear.pipeline.wording import in_python
from unsmear.stages import Psfs, stage
from unsmear.stages.model import registry


@pytest.mark.parametrize(
    ("shell", "python"),
    [
        ("add --each t; or say so with --axes tyx.", 'add each="t"; or say so with axes="tyx".'),
        ("name that axis t in --axes.", "name that axis t in `axes`."),
        ("--psf-size must be from 3", "`psf_size` must be from 3"),
        ("More frames or --psf-size can help.", "More frames or `psf_size` can help."),
        ("add --set point-psf.enabled=false.", 'add overrides={"point-psf.enabled": False}.'),
        ("as in --optics pinhole=1.5.", 'as in optics={"pinhole": 1.5}.'),
        ("(--optics aperture=, depth=)", '(optics={"aperture": ..., "depth": ...})'),
        ("add --optics emission=461,520.", 'add optics={"emission": [461, 520]}.'),
        ("add --dtype float32 and write", 'add dtype="float32" and write'),
        ("Replace it with --overwrite.", "Replace it with overwrite=True."),
        ("try --strength 0.5, or --no-learned", "try strength=0.5, or learned=False"),
        ("add --within 10:90,0:40.", 'add within="10:90,0:40".'),
        ("Leave out --scheduler.", "Leave out `client`."),
        ("`unsmear psf` centres beads", "unsmear.psf() centres beads"),
        ('--each cannot be "a --tile b".', '`each` cannot be "a --tile b".'),
        ("old --tile.tif and a--psf exist", "old --tile.tif and a--psf exist"),
    ],
)
def test_flags_become_arguments(shell, python):
    assert in_python(shell) == python == in_python(python)


def test_every_flag_has_its_argument():
    for name, option in OPTIONS.items():
        assert re.fullmatch(rf"Use (`{name}`|{name}=True)\.", in_python(f"Use {option.flag}."))


def test_an_error_names_the_argument_in_python_and_the_flag_in_the_shell(desk, command):
    with pytest.raises(InputError, match=r"^`tile` must be at least 16") as caught:
        restore("scan.tif", tile=3)
    printed = "".join(traceback.format_exception(caught.value))
    assert "--tile" not in printed and "setup.py" not in printed
    assert "--tile must be" in command("restore", "scan.tif", "-o", "a.tif", "--tile", 3).err


def test_a_graph_may_be_a_mapping_which_is_left_as_it_is(desk):
    graph = tomllib.loads(toys.GRAPH)
    assert_array_equal(restore(desk, graph=graph).image, restore(desk, graph="toy.toml").image)
    assert graph == tomllib.loads(toys.GRAPH)
    halved = restore(desk, graph={"extends": "toy.toml", "image": {"gain": 0.5}})
    assert np.abs(halved.image[0] - toys.smoothed(desk) / 2).max() < 1
    with pytest.raises(InputError, match=r'the given graph, \[image\].*"gian"'):
        restore(desk, graph={"extends": "toy.toml", "image": {"gian": 0.5}})


def test_a_stage_that_returns_a_bare_array_is_named(desk, monkeypatch):
    registry.catalogue()
    monkeypatch.setattr(registry, "_registered", dict(registry._registered))

    @stage("own:bare")
    def bare(psf: Psfs) -> Psfs:
        return psf.values

    with pytest.raises(InputError, match=r'"own:bare" must return PSFs.*ndarray.*label_psfs'):
        restore(desk, graph={"extends": "toy.toml", "psf": {"use": "own:bare"}})


def test_the_stage_of_a_table_is_found_by_the_tables_name(command):
    shown = command("stages", "frames").out
    assert "The table [frames] of" in shown and command("stages", "load").out.strip() in shown
    assert 'Did you mean "frames"' in command("stages", "framez").err


def test_the_time_left_follows_from_the_pace_of_the_phase(monkeypatch):
    clock, meter = [100.0], progress.Meter()
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    meter.expect("image", 10)
    assert meter.status().words == "Removing the blur"
    for _ in range(4):
        clock[0] += 30
        meter.advance("image")
    assert (meter.status().share, meter.status().seconds_left) == (0.4, 180)
    assert meter.status().words == "Removing the blur, about 3 min left"
    clock[0] += 1000
    assert meter.status().seconds_left == 150


def test_each_phase_is_counted_to_its_end_in_plain_words(desk):
    seen = []

    class Watcher(Caller):
        def advance(self, label):
            super().advance(label)
            seen.append(self.meter.status())

    with reporting_to(Watcher()):
        restore(desk, "sharp.zarr", graph="toy.toml", tile=32)
    assert {status.phase for status in seen if status.share == 1} == {
        "Measuring the noise and the blur",
        "Removing the blur",
        "Checking the stored tiles",
    }


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("quiet", [False, True])
def test_a_terminal_shows_one_bar_unless_the_call_is_quiet(desk, monkeypatch, quiet):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "TICK_SECONDS", 0.01)

    def wait_for_the_bar(event, *_):
        for _ in range(10 if quiet else 3000):
            if event == "tile" and "Removing the blur" not in terminal.getvalue():
                time.sleep(0.01)

    monkeypatch.setattr(toys, "spy", wait_for_the_bar)
    restore(desk, graph="toy.toml", quiet=quiet)
    drawn = terminal.getvalue()
    assert not drawn if quiet else "Removing the blur" in drawn and drawn.count("\n") <= 1
