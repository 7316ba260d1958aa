"""What is promised to users for good. Add to these; change or remove nothing."""

import inspect
import os
import re
import tomllib
import zipfile
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
import tifffile
import toys
import typer
import xarray as xr
from unsmear import pipeline, stages
from unsmear.graphs import aliases
from unsmear.graphs.definition import builtin_graphs, read_definition
from unsmear.graphs.graph import load_graph
from unsmear.graphs.schema import parameter_schema
from unsmear.pipeline.batches import lists
from unsmear.pipeline.cli.commands import app
from unsmear.pipeline.outputs.store import store
from unsmear.stages.model.registry import Stage, Step, catalogue

HERE = Path(__file__).parent
DOCS = HERE.parents[1] / "docs"
WRITTEN = 1_700_000_000
"""The time of the inputs in format-1.zip, which is part of their fingerprints."""

JOB = "--psf --psf-size --mask --axes --graph --set --tile --workers --memory --scheduler"
JOB += " --dtype --optics --each --share-psf --region --cluster --strength --within"
JOB += " --learned --no-learned"
OUTPUT = "-o --out --report --overwrite --json -q --quiet"
FLAGS = {
    "restore": f"frames {JOB} {OUTPUT} --save-psf",
    "plan": f"frames {JOB} {OUTPUT} --save-psf --mermaid",
    "batch": f"jobs {JOB} {OUTPUT} --format",
    "psf": "beads -o --out --optics --like --axes --overwrite --json -q --quiet",
    "verify": "store --workers --scheduler --json -q --quiet",
    "demo": "example -o --out --side",
    "stages": "name --markdown",
    "graphs show": "name --resolved",
    "graphs schema": "",
}
SHARED = (
    "psf=None, psf_size=None, mask=None, axes=None, graph=None, overrides=None, tile=None, "
    "workers=None, memory=None, client=None"
)
LAST = "overwrite=False, dtype=None, optics=None"
LAST += ", each=None, share_psf=False, region=None, cluster=None"
SIGNATURES = {
    "restore": f"(frames, out=None, *, {SHARED}, save_psf=None, report=None, {LAST})",
    "plan": f"(frames, out=None, *, {SHARED}, save_psf=None, report=None, {LAST})",
    "batch": f"(jobs, out, *, format='tif', {SHARED}, report=False, {LAST})",
    "psf": "(beads=None, out=None, *, optics=None, like=None, axes=None, overwrite=False)",
    "open_store": "(path)",
    "deconvolve": "(image, psf=None, *, strength=1.0, axes=None, optics=None, dtype=None)",
    "estimate_psf": "(image, *, axes=None, optics=None, psf_size=None, mask=None)",
    "verify": "(store, *, workers=None, client=None)",
}
FOR_STAGES = {
    "stage": "(name, *, role='stage', per_patch=False, footprint=None, min_frames=1, "
    "max_frames=None, needs_psf=False, volumes=False)",
    "label_psfs": "(kernels, centres=None, frames=None)",
    "centres_of": "(labelled)",
    "label_image": "(pixels, window, strength=None)",
    "Footprint": "(halo, padding, bytes_per_pixel, halo_planes=0, padding_planes=0, "
    "halo_error=None)",
    "halo_for": "(psf)",
    "across_field": "(window, psf, solve)",
    "LocalEnergy": "(function, reads, shape=1)",
    "Frames.window": "(self, rows, columns, frames=None, planes=None)",
    "DataTerm.start": "(self)",
    "DataTerm.solve": "(self, stiffness, force)",
    "journal.choose": "(name, value)",
    "journal.notice": "(message)",
    "journal.warn": "(message)",
    "journal.trace": "(name, values)",
}
TYPES = "Parameters Weighted InputError Inputs Level Estimate Window Patches Constraint Psfs Image"
TYPES += " Observation Prior"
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
    flags = {flag for option in command.params for flag in (*option.opts, *option.secondary_opts)}
    assert flags == set(FLAGS[name].split())


def test_the_page_of_promises_lists_each_commands_flags():
    page = (DOCS / "stability.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (.*) \| (`--.*) \|$", page, re.M)
    for name, flags in FLAGS.items():
        own = " ".join(listed for names, listed in rows if f"`{name}`" in names)
        assert set(re.findall(r"--[\w-]+", own)) == set(re.findall(r"--[\w-]+", flags)), name


def test_the_extras():
    project = tomllib.loads((DOCS.parent / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = {"camera", "cloud", "fits", "jobqueue", "microscopy"}
    assert extras <= project["optional-dependencies"].keys()


def untyped(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def test_the_python_names_and_signatures():
    assert set(pipeline.__all__) == {"InputError", "RunError", *SIGNATURES}
    assert issubclass(pipeline.InputError, ValueError)
    assert issubclass(pipeline.RunError, RuntimeError)
    for name, expected in SIGNATURES.items():
        signature = untyped(getattr(pipeline, name))
        (positional, _, keywords), promised = signature.partition("*, "), expected.partition("*, ")
        assert positional == promised[0]
        assert set(keywords[:-1].split(", ")) >= set(promised[2][:-1].split(", "))
    page = (DOCS / "api.md").read_text(encoding="utf-8")
    assert all(f"`{name}" in page for name in pipeline.__all__)


def test_the_names_and_signatures_for_writing_a_stage():
    assert set(stages.__all__) == {*TYPES.split(), *(name.split(".")[0] for name in FOR_STAGES)}
    page = (DOCS / "writing-a-stage.md").read_text(encoding="utf-8")
    assert all(getattr(stages, name) and f"`{name}" in page for name in stages.__all__)
    assert {name: untyped(attrgetter(name)(stages)) for name in FOR_STAGES} == FOR_STAGES
    assert stages.InputError is pipeline.InputError


def test_what_stages_and_steps_are_given(monkeypatch):
    seen, run_stage, run_step = {}, Stage.run, Step.run

    def watched_stage(self, ports, settings, inputs):
        seen.update({(self.name, port): value for port, value in ports.items()}, inputs=inputs)
        return run_stage(self, ports, settings, inputs)

    def watched_step(self, *arguments):
        seen[self.role] = arguments
        return run_step(self, *arguments)

    monkeypatch.setattr(Stage, "run", watched_stage)
    monkeypatch.setattr(Step, "run", watched_step)
    frames = [toys.smoothed(toys.picture((48, 48)), size) for size in ((1, 3), (3, 1))]
    pipeline.restore(frames, graph="sroubek2012", psf_size=5)
    level, estimate = seen["u-step"]
    assert list(map(type, seen["h-step"])) == [stages.Level, stages.Estimate]
    for given, members in [
        (seen["inputs"], "psfs colour"),
        (seen["crop", "frames"], "shape usable window"),
        (seen["alternate", "patches"], "value known noise patch_y patch_x"),
        (seen["deconvolve", "frames"], "value known noise ceiling y x"),
        (level, "canvas.observed canvas.known canvas.shape noise scale index constraint"),
        (estimate, "latent kernels turn age"),
        (seen["prior"][0], "samples weights noise ceiling colour origin"),
    ]:
        attrgetter(*members.split())(given)
    assert seen["alternate", "patches"]["value"].dims == ("patch", "frame", "c", "y", "x")
    assert seen["alternate", "constraint"].dims == ("patch", "row", "column")
    assert seen["deconvolve", "psf"].dims == ("patch", "frame", "c", "dy", "dx")


def names_in_graph_files():
    """Each built-in graph's tables, and each stage's and step's ports, parameters and words."""
    names = {f"graph {name}": list(read_definition(name).tables) for name in builtin_graphs()}
    for stage in catalogue():
        own = names[f"{stage.role} {stage.name}"] = [f"inputs.{port}" for port in stage.inputs]
        fields = stage.parameters.model_fields
        own += [old for old, new in aliases.PARAMETERS.get(stage.name, {}).items() if new in fields]
        for name, field in fields.items():
            own += [name, *(f"{name}={word}" for word in parameter_schema(field).get("enum", ()))]
    return names


def test_the_names_that_graph_files_use():
    found = names_in_graph_files()
    for line in (HERE / "promised-names.txt").read_text(encoding="utf-8").splitlines():
        owner, _, names = line.partition(":")
        assert not set(names.split()) - set(found[owner]), owner


def test_a_users_graph_file(tmp_path):
    (tmp_path / "recipe.toml").write_text(USERS_GRAPH)
    graph = load_graph(tmp_path / "recipe.toml", {"frames.noise": 2.5}, psf_size=15)
    graph.check_fits(frames=2, psf_given=False)
    tables = graph.as_tables()
    assert list(tables) == ["frames", "aligned", "patches", "psf", "refined", "image"]
    assert (tables["psf"]["psf_size"], tables["psf"]["h_step"]["use"]) == (15, "dirichlet")


def keys_of(value, above=""):
    """Dotted keys, down to those that a graph or a stage makes up."""
    if isinstance(value, list):
        return {above}.union(*(keys_of(member, above) for member in value))
    if not isinstance(value, dict) or above.endswith(("tables", "inputs", "choices", "traces")):
        return {above}
    return set().union(*(keys_of(value[key], f"{above}.{key}".lstrip(".")) for key in value))


def dotted(**groups):
    return {f"{group}.{key}" for group, keys in groups.items() for key in keys.split()}


def test_the_keys_of_records_plans_and_summaries(desk):
    common = {"version", "frames", "output", "shape", "dtype", "notices", "warnings"} | dotted(
        graph="name description tables",
        stages="table stage inputs tasks",
        psf="size",
        tiling="tile halo tiles",
    )
    record = pipeline.restore("scan.tif", graph="toy.toml").attrs["record"]
    assert keys_of(record) >= common | {"seconds"} | dotted(
        stages="seconds choices notices warnings traces", psf="patches frames", tiling="resumed"
    )
    found = pipeline.plan("scan.tif", graph="toy.toml")
    assert keys_of(found) >= common | {"tasks", "disk", "resumable"} | dotted(
        psf="basis", workers="processes threads", memory="peak per_tile limit"
    )
    assert keys_of(pipeline.batch(".", "out", graph="toy.toml")) >= {"version", "seconds"} | dotted(
        jobs="name state seconds reason frames output report warnings", counts="done skipped failed"
    )
    header = Path("out/summary.csv").read_text(encoding="utf-8-sig").replace('"', "")
    assert header.startswith("name,state,seconds,output,reason,warnings")


def test_the_keys_for_stacks_psfs_and_verdicts(desk):
    optics = {"aperture": 0.7, "immersion_index": 1, "emission": 520, "pixel_size": 0.3}
    optics |= {"plane_spacing": 1, "microscope": "confocal", "excitation": 488, "pinhole": 1}
    optics |= {"specimen_index": 1, "depth": 0}
    assert keys_of(pipeline.psf(optics=optics).attrs["record"]) >= {
        *["output", "unit", "notices", "warnings", "channels.name", "channels.widths.theory"]
    }
    found = pipeline.plan(np.zeros((4, 32, 32)), axes="zyx", optics=optics)
    assert keys_of(found) >= dotted(
        sizes="z c y x", tiling="planes halo_planes halo_error", input="name format channels also"
    ) | dotted(**{"input.axes": "axis size taken_as step origin unit"})
    record = pipeline.restore("scan.tif", "sharp.zarr", graph="toy.toml").attrs["record"]
    assert keys_of(record) >= dotted(pixels="defects absent cut_off", sizes="c y x")
    verdict = "version store sound complete files missing damaged"
    assert pipeline.verify("sharp.zarr").keys() >= set(verdict.split())


def test_the_basis_of_a_plan(desk):
    options = {}, {"psf_size": 5}, {"psf": np.eye(3)}
    bases = [pipeline.plan(desk, **each)["psf"]["basis"] for each in options]
    assert bases == ["assumed", "psf_size", "given"]


def test_the_options_of_a_job_list():
    options = "name frames psf psf_size mask axes graph set tile format"
    options += " dtype optics each share_psf region strength within learned"
    assert lists.KEYS.issuperset(options.split())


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
        monkeypatch.setattr(store, "_provenance", lambda *_: {"version": old["version"]})
    else:
        monkeypatch.setattr(store, "__version__", "99")
    assert "from the unfinished run" in command("plan", *format_1[1:], "unfinished.zarr").out
    assert command(*format_1, "unfinished.zarr").status == 0
    result = pipeline.open_store("unfinished.zarr")
    record = result.attrs["record"]
    assert record["tiling"]["resumed"] == (2 if same_version else 0)
    assert record["stages"][0]["seconds"] == old["ledgers"][record["stages"][0]["table"]]["seconds"]
    assert gain_of(result["image"].values) > 3


def test_an_unfinished_blind_run_of_format_1_keeps_its_estimates(format_1):
    stored = xr.load_dataset("blind.zarr/estimates/psf", engine="zarr", consolidated=False)["psf"]
    tables = list(store.read_state(Path("blind.zarr"))["ledgers"])
    result = pipeline.restore("scan.tif", "blind.zarr")
    xr.testing.assert_equal(result["psf"], stored)
    record = result.attrs["record"]
    assert any("Resuming" in notice for notice in record["notices"])
    assert list(record["graph"]["tables"]) == [*tables, "image"]
    assert gain_of(result["image"].values) > -1
