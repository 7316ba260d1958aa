"""What is promised to users for good. Add to these; change or remove nothing."""

import inspect
import os
import re
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
import toys
import typer
import xarray as xr
from unsmear import pipeline
from unsmear.graphs.definition import builtin_graphs
from unsmear.graphs.graph import load_graph
from unsmear.pipeline.cli.commands import app
from unsmear.pipeline.store import store

HERE = Path(__file__).parent
DOCS = HERE.parents[1] / "docs"
WRITTEN = 1_700_000_000
"""The time of the inputs in format-1.zip, which is part of their fingerprints."""

JOB = "--psf --psf-size --mask --axes --graph --set --tile --workers --memory --scheduler"
OUTPUT = "-o --out --report --overwrite --json -q --quiet"
FLAGS = {
    "restore": f"frames {JOB} {OUTPUT} --save-psf",
    "plan": f"frames {JOB} {OUTPUT} --save-psf --mermaid",
    "batch": f"jobs {JOB} {OUTPUT} --format",
    "demo": "-o --out",
    "stages": "name --markdown",
    "graphs show": "name --resolved",
    "graphs schema": "",
}
SHARED = (
    "psf=None, psf_size=None, mask=None, axes=None, graph=None, overrides=None, tile=None, "
    "workers=None, memory=None, client=None"
)
SIGNATURES = {
    "restore": f"(frames, out=None, *, {SHARED}, save_psf=None, report=None, overwrite=False)",
    "plan": f"(frames, out=None, *, {SHARED}, save_psf=None, report=None, overwrite=False)",
    "batch": f"(jobs, out, *, format='tif', {SHARED}, report=False, overwrite=False)",
    "open_store": "(path)",
}
USERS_GRAPH = """\
description = "A laboratory's recipe"
extends = "sroubek2012"

[patches]
size = 128
place = "best"

[psf]
u_step = { use = "total-variation" }
h_step = { use = "dirichlet" }
inputs = { constraint = "" }

[refined]
use = "refine-psf"
inputs = { psf = "psf" }

[image]
inputs = { psf = "refined" }
"""


@pytest.mark.parametrize("name", FLAGS)
def test_the_flags(name):
    command = typer.main.get_command(app)
    for word in name.split():
        command = command.commands[word]
    assert {flag for option in command.params for flag in option.opts} == set(FLAGS[name].split())


def test_the_python_names_and_signatures():
    assert set(pipeline.__all__) == {"InputError", "RunError", *SIGNATURES}
    assert issubclass(pipeline.InputError, ValueError)
    assert issubclass(pipeline.RunError, RuntimeError)
    for name, expected in SIGNATURES.items():
        parameters = inspect.signature(getattr(pipeline, name)).parameters.values()
        untyped = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
        assert str(untyped) == expected
    page = (DOCS / "api.md").read_text(encoding="utf-8")
    assert all(f"`{name}" in page for name in pipeline.__all__)


def test_the_built_in_graphs():
    best = {"multi-frame", "single-frame", "known-psf", "space-variant"}
    papers = {"sroubek2012", "zhu2012", "zhou2015", "ji2012", "xiao2015"}
    assert best | papers <= builtin_graphs().keys()


def test_a_users_graph_file(tmp_path):
    (tmp_path / "recipe.toml").write_text(USERS_GRAPH)
    graph = load_graph(tmp_path / "recipe.toml", {"frames.noise": 2.5}, psf_size=15)
    graph.check_fits(frames=2, psf_given=False)
    tables = graph.as_tables()
    assert list(tables) == ["frames", "aligned", "patches", "psf", "refined", "image"]
    assert (tables["psf"]["psf_size"], tables["psf"]["h_step"]["use"]) == (15, "dirichlet")


def test_the_keys_of_records_plans_and_summaries(desk):
    common = "version frames output shape dtype graph stages psf tiling notices warnings"
    record = pipeline.restore("scan.tif", graph="toy.toml").attrs["record"]
    assert record.keys() >= {*common.split(), "seconds"}
    stage = "table stage inputs tasks seconds choices notices warnings traces"
    assert record["stages"][0].keys() >= set(stage.split())
    found = pipeline.plan("scan.tif", graph="toy.toml")
    assert found.keys() >= {*common.split(), "tasks", "workers", "memory", "disk", "resumable"}
    summary = pipeline.batch(".", "out", graph="toy.toml")
    assert summary.keys() >= {"version", "jobs", "counts", "seconds"}
    job = "name state seconds reason frames output report warnings"
    assert summary["jobs"][0].keys() >= set(job.split())


@pytest.fixture
def format_1(tmp_path, monkeypatch):
    """Stores that version 1.0.0 made of scan.tif, with the sharp scene in truth.tif."""
    monkeypatch.chdir(tmp_path)
    with zipfile.ZipFile(HERE / "format-1.zip") as archive:
        archive.extractall()
    for name in ("scan.tif", "psf.tif"):
        os.utime(name, (WRITTEN, WRITTEN))
    return "restore", "scan.tif", "--psf", "psf.tif", "--graph", "recipe.toml", "-o"


def gain_of(pixels):
    truth, scan = (tifffile.imread(name).astype(float) for name in ("truth.tif", "scan.tif"))
    return 10 * np.log10(np.mean((scan - truth) ** 2) / np.mean((pixels - truth) ** 2))


def test_a_finished_store_of_format_1_opens(format_1, command):
    result = pipeline.open_store("finished.zarr")
    assert (result["image"].dims, result["image"].shape) == (("c", "y", "x"), (1, 48, 64))
    assert gain_of(result["image"].values) > 3
    np.testing.assert_allclose(result["psf"][0, 0, 0], tifffile.imread("psf.tif"), atol=1e-6)
    assert result.attrs["record"]["graph"]["name"] == "recipe.toml"
    assert command("plan", "finished.zarr").status == 0


@pytest.mark.parametrize("same_version", [True, False])
def test_an_unfinished_store_of_format_1_resumes(format_1, command, monkeypatch, same_version):
    with pytest.raises(pipeline.InputError, match="unfinished"):
        pipeline.open_store("unfinished.zarr")
    old = store.read_state(Path("unfinished.zarr"))
    if same_version:
        monkeypatch.setattr(store, "_makers", lambda *_: {"version": old["version"]})
    else:
        monkeypatch.setattr(store, "__version__", "99")
    assert command(*format_1, "unfinished.zarr").status == 0
    result = pipeline.open_store("unfinished.zarr")
    record = result.attrs["record"]
    assert record["tiling"]["resumed"] == (2 if same_version else 0)
    assert record["stages"][0]["seconds"] == old["ledgers"][record["stages"][0]["table"]]["seconds"]
    assert gain_of(result["image"].values) > 3


def examples(page, language):
    text = (DOCS / page).read_text(encoding="utf-8")
    blocks = re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    assert blocks
    return blocks


def test_the_python_in_the_manual_runs(desk):
    tifffile.imwrite("bead.tif", np.pad(np.ones((3, 3), "f4"), 1))
    toys.write_scan(Path("scans/a.tif"))
    names = {}
    for text in examples("api.md", "python"):
        exec(text, names)
    assert isinstance(names["result"], xr.Dataset)
    assert names["summary"]["counts"]["done"] == 1


def test_the_job_lists_in_the_manual_mean_the_same(tmp_path):
    from unsmear.pipeline.batches.entries import Defaults, Job, read_entries

    lists = []
    for language in ("csv", "toml"):
        (text,) = examples("clusters-and-batches.md", language)
        (tmp_path / f"jobs.{language}").write_text(text, encoding="utf-8")
        lists.append(read_entries(tmp_path / f"jobs.{language}", Defaults(Job(()), tmp_path)))
    assert lists[0] == lists[1]
    assert len([entry for entry in lists[0] if entry.job]) == len(tomllib.loads(text)["job"])
