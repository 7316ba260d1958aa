import json
import os
import re
import subprocess
from pathlib import Path

import dask.array
import numpy as np
import pytest
import tifffile
import toys
import xarray as xr
from PIL import Image
from unsmear.graphs.definition import builtin_graphs
from unsmear.graphs.graph import default_graph
from unsmear.pipeline import InputError, compiling, open_store, plan, restore
from unsmear.stages.operators import block_dct

ROOT = Path(__file__).parents[2]
IMPORTED = """
import sys
from unsmear.pipeline.cli.entry import run_command
assert run_command(sys.argv[1:]) == 0
print(*sys.modules)
"""


def imported_by(*words):
    run = toys.python("-c", IMPORTED, *words, stdout=subprocess.PIPE)
    modules = set(run.communicate(timeout=170)[0].split())
    assert run.returncode == 0
    return modules


def test_help_loads_no_numerical_library():
    assert not imported_by("restore", "--help") & {
        "numpy",
        "dask",
        "xarray",
        "unsmear.stages.model",
    }


def test_a_plain_run_loads_only_what_it_needs(desk):
    tifffile.imwrite("psf.tif", np.pad(np.ones((3, 3), "f4"), 1))
    modules = imported_by("restore", "scan.tif", "--psf", "psf.tif", "-o", "out.tif")
    assert not modules & {"distributed", "zarr", "astropy", "scipy.signal", "scipy.stats"}


@pytest.mark.parametrize(("flags", "beside"), [((), True), (("--workers", 1), False)])
def test_a_first_run_says_so_and_compiles_on_a_spare_core(
    desk, command, monkeypatch, flags, beside
):
    started = []
    monkeypatch.setattr("dask.system.CPU_COUNT", 2)
    monkeypatch.setattr(compiling, "is_first_run", lambda: True)
    monkeypatch.setattr(compiling, "compile_beside", lambda: started.append(True))
    ending = command("restore", "scan.tif", "--graph", "toy.toml", "-o", "out.tif", *flags)
    assert ("also compiles" in ending.err, bool(started)) == (beside, beside)


def test_what_is_compiled_beside_a_run_is_what_the_run_calls():
    compiling.compile_slowest()
    restore(toys.picture(), psf=np.pad(np.ones((3, 3)), 1))
    assert len(block_dct._shrink.signatures) == 1
    assert not compiling.is_first_run()


def test_json_goes_to_standard_output_and_a_log_gets_no_bars(desk, command):
    words = "restore", "scan.tif", "--graph", "toy.toml", "--overwrite", "-o", "out.png"
    ending = command(*words, "--json", "--save-psf", "psf.tif")
    assert json.loads(ending.out)["output"] == "out.png"
    assert ending.err.splitlines()[0] == "note: These are boxes."
    assert ending.err.splitlines()[1].startswith("Wrote out.png in")
    assert abs(np.asarray(Image.open("out.png")) - toys.smoothed(desk)).max() < 0.6
    again = restore(desk, graph="known.toml", psf="psf.tif")
    assert np.array_equal(again["image"][0], Image.open("out.png"))
    quiet = command(*words, "--quiet")
    assert (quiet.out, quiet.err) == ("", "")
    assert command(*words[:-1], "out.jpg", "--quiet").err.startswith("warning: out.jpg will lose")


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_gets_bars_and_names_stay_text(desk, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    leader, follower = os.openpty()
    # So short a run would end before the bar is first drawn.
    start = "import toys, unsmear.pipeline.progress as p; p.TICK_SECONDS = 0.002; "
    start += "import unsmear.pipeline.cli as c; c.main()"
    words = "restore", "scan.tif", "--graph", "toy.toml", "--tile", 32, "-o", "[bold]:cat:.tif"
    run = toys.python("-c", start, *words, stderr=follower)
    os.close(follower)
    screen = b""
    with open(leader, "rb", buffering=0) as terminal, pytest.raises((OSError, EOFError)):  # noqa: PTH123
        while part := terminal.read(4096):
            screen += part
        raise EOFError
    assert run.wait(timeout=120) == 0
    assert re.search(rb"\d%", screen)
    assert b"Wrote [bold]:cat:.tif" in screen


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("restore lost.png -o out.tif", "lost.png"),
        ("restore toy.toml -o out.tif", "toy.toml"),
        ("restore scan.tif", "--out"),
        ("restore scan.tif -o out.docx --graph toy.toml", "must end in"),
        ("restore scan.tif -o nowhere/out.tif", "the folder nowhere does not exist"),
        ("restore scan.tif -o .", "is a folder"),
        ("restore scan.tif -o out.tif --scheduler ", "--scheduler is empty"),
        (f"restore scan.tif -o {'n' * 300}.tif", "too long"),
        ("restore scan.tif -o out.tif --graph toy", 'no graph "toy"'),
        ("restore scan.tif -o out.tif --graph scan.tif", "scan.tif"),
        ("restore scan.tif -o out.tif --graph known-psf", "needs a PSF"),
        ("restore scan.tif -o out.tif --graph toy.toml --set gain", "TABLE.PARAMETER=VALUE"),
        ("restore scan.tif -o out.tif --graph toy.toml --report out.txt", "end in .html"),
        ("restore scan.tif -o out.tif --psf-size 100000", "--psf-size must be from 3"),
        ("restore scan.tif -o out.tif --tile 0", "--tile must be at least"),
        ("restore scan.tif -o out.tif --workers 0", "--workers must be at least"),
        ("restore scan.tif -o out.tif --memory 8", "with its unit"),
        ("restore scan.tif -o out.tif --memory lots", "with its unit"),
        ("restore scan.tif -o out.tif --axes banana", "axes"),
        ("restore lost\x1b[2J.png -o out.tif", r"lost\x1b[2J.png"),
        ("batch lost -o out", "lost: cannot be read"),
        ("batch . -o scan.tif", "scan.tif: cannot be the results' folder"),
        ("batch . -o out --format gif", 'no format "gif"'),
        ("batch . -o out --graph lost.toml", "lost.toml: cannot be read"),
        ("demo -o scan.tif", "cannot be the demo's folder"),
        ("demo batch -o scan.tif", "cannot be the demo's folder"),
        ("graphs show known-pfs", 'Did you mean "known-psf"'),
        ("stages deconvole", 'Did you mean "deconvolve"'),
    ],
    ids=lambda value: value[:60],
)
def test_a_mistake_gets_one_message_and_changes_nothing(desk, command, words, message):
    before = sorted(Path().iterdir())
    ending = command(*words.split(" "))
    assert (ending.status, ending.out) == (2, "")
    assert message in ending.err
    assert sorted(Path().iterdir()) == before


def test_a_fault_of_our_own_gives_no_traceback_unless_asked(desk, command, monkeypatch):
    monkeypatch.setattr("unsmear.pipeline.inputs.setup.open_frames", None)
    ending = command("restore", "scan.tif", "-o", "out.tif")
    assert (ending.status, "UNSMEAR_TRACEBACK=1" in ending.err) == (1, True)
    monkeypatch.setenv("UNSMEAR_TRACEBACK", "1")
    with pytest.raises(TypeError):
        command("restore", "scan.tif", "-o", "out.tif")


def test_the_default_graph_follows_from_the_input():
    chosen = default_graph(1, False), default_graph(2, False), default_graph(2, True)
    assert chosen == ("single-frame", "multi-frame", "known-psf")
    assert set(chosen) <= builtin_graphs().keys()


def test_arrays_of_every_kind_give_the_same(desk):
    expected = restore(Path("scan.tif"), graph=Path("toy.toml"))
    for frames in (
        desk,
        [desk],
        dask.array.from_array(desk, 32),
        xr.DataArray(desk.T, dims=("x", "y")),
    ):
        xr.testing.assert_equal(restore(frames, graph="toy.toml"), expected)


def test_a_result_is_a_frame(desk):
    first = restore(desk, graph="toy.toml")
    xr.testing.assert_equal(*(restore(f, graph="toy.toml") for f in (first, first["image"])))


def test_numpys_integers_are_numbers(desk):
    numbers = {"psf_size": np.int64(5), "tile": np.int32(40), "workers": np.uint8(1)}
    record = restore(desk, "out.zarr", graph="toy.toml", **numbers).attrs["record"]
    assert (record["tiling"]["tile"], record["psf"]["size"]) == ([40, 40], 9)


@pytest.mark.parametrize("call", [restore, plan])
@pytest.mark.parametrize(
    "wrong",
    [
        {"tile": 40.5},
        {"psf_size": "5"},
        {"workers": 1.5},
        {"report": True},
        {"out": ""},
        {"psf": 3},
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(desk, call, wrong):
    with pytest.raises(InputError, match=r"must be a|give a path"):
        call(desk, **wrong)


def test_a_tilde_is_the_home_folder_unless_it_starts_a_files_name(desk, tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    toys.write_scan(Path("home/scan.tif"))
    restore("~/scan.tif", "~/out.zarr", graph="toy.toml")
    if os.name == "posix":
        Path("scan.tif").rename("~scan.tif")
        xr.testing.assert_equal(restore("~scan.tif", graph="toy.toml"), open_store("~/out.zarr"))


def test_graphs_and_stages_are_listed_and_described(desk, command):
    assert [line.split()[0] for line in command("graphs").out.splitlines()] == [*builtin_graphs()]
    Path("copy.toml").write_text(command("graphs", "show", "known-psf").out, encoding="utf-8")
    resolved = [
        command("graphs", "show", name, "--resolved").out for name in ("copy.toml", "known-psf")
    ]
    assert resolved[0] == resolved[1] != ""
    assert "definitions" in json.loads(command("graphs", "schema").out)
    assert "Steps: toy-step" in command("stages").out
    described = command("stages", "toy-boxes").out
    assert "start (PSFs, optional)" in described
    assert "psf_size: integer ≥ 3; default: 3" in described
    assert 'step: toy-step; default: { use = "plain", weight = 2.0 }' in described


def test_the_stage_reference_is_current(command):
    page = (ROOT / "docs/stages.md").read_text(encoding="utf-8")
    assert page == command("stages", "--markdown").out, "unsmear stages --markdown > docs/stages.md"


def test_the_demo_gains_what_it_says_and_spares_other_files(desk, command):
    Path("truth.png").write_text("mine")
    assert command("demo", "-o", ".").status == 2
    ending = command("demo")
    assert ending.status == 0
    scores = json.loads(Path("unsmear-demo/unsmear-demo.json").read_text())
    assert f"a gain of {scores['gain']:.1f} dB" in ending.out

    def error(name):
        pair = (np.asarray(Image.open(f"unsmear-demo/{n}.png"), float) for n in (name, "truth"))
        return np.mean(np.subtract(*pair)[25:-25, 25:-25] ** 2)

    unaligned_gain = 10 * np.log10(min(error("shaken-1"), error("shaken-2")) / error("restored"))
    assert min(scores["gain"], unaligned_gain) > 3
    assert Path("unsmear-demo/before-after.png").exists()
