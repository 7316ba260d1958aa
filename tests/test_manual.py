"""The manual's Python is run. Its links, commands and graphs are checked against the product."""

import re
import shlex
import tomllib
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote, urlsplit

import numpy as np
import pytest
import tifffile
import toys
import typer
from markdown_it import MarkdownIt
from unsmear.graphs.aliases import PARAMETERS
from unsmear.graphs.definition import parse_override
from unsmear.graphs.graph import default_graph, load_graph
from unsmear.pipeline import InputError, __version__, plan, restore
from unsmear.pipeline.batches.entries import Defaults, read_entries
from unsmear.pipeline.cli.commands import app
from unsmear.pipeline.cli.listings import stage_text
from unsmear.pipeline.inputs.job import Job
from unsmear.stages.model import registry

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
RUN_ELSEWHERE = ROOT / "docs" / "writing-a-stage.md"
"""Its examples need its own package; test_outside_stages.py installs that and runs them."""
SHELLS = ("sh", "bash", "shell", "console", "text", "")


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def blocks(page, *languages):
    fences = (token for token in tokens(page) if token.type == "fence")
    return [fence for fence in fences if fence.info.partition(" ")[0] in languages]


def anchors(page):
    parsed = tokens(page)
    titles = (parsed[n + 1].content for n, t in enumerate(parsed) if t.type == "heading_open")
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def broken_links(page):
    inline = (child for token in tokens(page) for child in token.children or ())
    for link in filter(None, (token.attrGet("href") or token.attrGet("src") for token in inline)):
        parts = urlsplit(link)
        if parts.scheme:
            continue
        target = page.parent / unquote(parts.path) if parts.path else page
        heading = unquote(parts.fragment) if target.suffix == ".md" else ""
        if not target.exists() or (heading and heading not in anchors(target)):
            yield link


def commands(page, program="unsmear"):
    """The arguments of each call. In a transcript, only lines after a prompt count."""
    for block in blocks(page, *SHELLS):
        lines = block.content.replace("\\\n", " ").splitlines()
        if block.info in ("console", "text", ""):
            lines = [line[2:] for line in lines if line.startswith("$ ")]
        for line in lines:
            lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
            lexer.whitespace_split = True
            words = list(lexer)
            for place, word in enumerate(words):
                starts = place == 0 or words[place - 1] in ("&&", ";", "|")
                if starts and Path(word).name == program:
                    yield list(takewhile(lambda w: w.strip("&|;<>"), words[place + 1 :]))


def parse(words):
    """The last subcommand's name and flags, by the real parser."""
    command, name = typer.main.get_command(app), "unsmear"
    while words and words[0] in getattr(command, "commands", ()):
        name, *words = words
        command = command.commands[name]
    assert not hasattr(command, "commands") or not words or words[0][0] == "-", "no such command"
    try:
        return name, command.make_context(name, list(words)).params
    except typer.Exit:  # --help and --version
        return name, {}


def check_command(words):
    name, flags = parse(words)
    if name == "stages" and flags.get("name"):
        stage_text(flags["name"])
    if name == "show" and flags and not flags["name"].endswith(".toml"):
        load_graph(flags["name"])
    if "graph" in flags and not (flags["graph"] or "").endswith(".toml"):
        frames = len(flags.get("frames", ()))
        graph = flags["graph"] or default_graph(frames, bool(flags["psf"]))
        overrides = dict(map(parse_override, flags["overrides"] or ()))
        assert not load_graph(graph, overrides, flags["psf_size"]).unused


@each(PAGES)
def test_links_lead_to_files_and_headings(page):
    assert not list(broken_links(page))


@each([page for page in PAGES if page != RUN_ELSEWHERE and list(commands(page))])
def test_commands_parse_and_name_what_exists(page):
    for words in commands(page):
        check_command(words)


def graph_blocks(page):
    for block in blocks(page, "toml"):
        if not tomllib.loads(block.content).keys() & {"job", "project"}:
            yield block.content


@each([page for page in PAGES if page != RUN_ELSEWHERE and list(graph_blocks(page))])
def test_graphs_load_and_check(page, tmp_path):
    for text in graph_blocks(page):
        (tmp_path / "example.toml").write_text(text, encoding="utf-8")
        assert not load_graph(tmp_path / "example.toml").unused


def test_the_example_of_a_measured_field_is_read_as_a_field(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (example,) = blocks(ROOT / "docs" / "files.md", "python")
    exec(example.content, {})
    assert plan(np.zeros((2000, 3000), np.uint8), psf="field.tif")["psf"]["size"] == 15
    with pytest.raises(InputError, match="field"):
        plan(np.zeros((200, 300), np.uint8), psf="field.tif")


def test_the_examples_of_the_interface_and_of_the_store_run(desk):
    tifffile.imwrite("bead.tif", np.pad(np.ones((3, 3), "f4"), 1))
    toys.write_scan(Path("scans/a.tif"))
    names = {}
    for page in ("api.md", "store.md"):
        exec(blocks(ROOT / "docs" / page, "python")[0].content, names)
    assert names["summary"]["counts"]["done"] == 1
    assert np.array_equal(names["image"], names["sharp"])
    assert names["transform"].tolist() == np.eye(3).tolist()


def test_the_example_of_flat_fielding_restores_the_corrected_scan(desk):
    psf, shading = np.pad(np.ones((3, 3), "f4"), 1), np.linspace(0.5, 1.5, desk.shape[1])
    scene = toys.smoothed(np.kron(toys.picture((7, 9)), np.ones((10, 10)))) / 2
    tifffile.imwrite("bead.tif", psf)
    tifffile.imwrite("scan.tif", (100 + scene * shading).round().astype("u2"), tile=(32, 32))
    tifffile.imwrite("flat.tif", np.tile(100 + 9000 * shading, (70, 1)), tile=(32, 32))
    exec(blocks(ROOT / "docs" / "api.md", "python")[1].content, names := {})
    columns = names["flattened"]["image"][0].values.mean(0)
    np.testing.assert_allclose(columns[5::10], scene.mean(0)[5::10], rtol=0.01)


def test_the_example_of_a_prior_sharpens_a_picture(monkeypatch):
    registry.catalogue()
    monkeypatch.setattr(registry, "_registered", dict(registry._registered))
    _, example = blocks(RUN_ELSEWHERE, "python")
    exec(example.content, {})
    sharp = np.kron(toys.picture((8, 8)), np.ones((8, 8)))
    blurred = toys.smoothed(sharp, 5) + np.random.default_rng(0).normal(0, 200, sharp.shape)
    found = restore(blurred, psf=np.ones((5, 5)), overrides={"image.prior": "extras:median"})
    assert np.std(found["image"].values - sharp) < np.std(blurred - sharp) / 2


def test_the_two_job_lists_mean_the_same(tmp_path):
    lists = []
    for language in ("csv", "toml"):
        (example,) = blocks(ROOT / "docs" / "clusters-and-batches.md", language)
        (tmp_path / f"jobs.{language}").write_text(example.content, encoding="utf-8")
        lists.append(read_entries(tmp_path / f"jobs.{language}", Defaults(Job(()), tmp_path)))
    assert lists[0] == lists[1]
    assert [entry.job.out.name for entry in lists[0]] == ["well-1.tif", "well-2.tif"]


def test_the_commands_that_start_a_cluster_parse():
    from distributed.cli import dask_scheduler, dask_worker

    programs = {"scheduler": dask_scheduler.main, "worker": dask_worker.main}
    found = list(commands(ROOT / "docs" / "clusters-and-batches.md", "dask"))
    assert [name for name, *_ in found] == [*programs]
    for name, *words in found:
        flags = programs[name].make_context(name, words).params
        assert (flags["host"], flags["preload_argv"]) == ("127.0.0.1", ())


def test_the_citation_names_this_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_the_page_of_promises_lists_each_renamed_parameter():
    rows = (ROOT / "docs" / "stability.md").read_text(encoding="utf-8").splitlines()
    for stage, names in PARAMETERS.items():
        for old, new in names.items():
            assert any(all(f"`{name}`" in row for name in (stage, old, new)) for row in rows)


def test_a_broken_link_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `b`\n[1](#a-b) [2](page.md#c) ![3](gone.png) `[4](code)`")
    assert list(broken_links(page)) == ["page.md#c", "gone.png"]


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("restor a.png -o b.png", "no such command"),
        ("restore a.png -o b.png --sharpen", "--sharpen"),
        ("restore a.png -o b.png --graph sroubek", 'no graph "sroubek"'),
        ("restore a.png -o b.png \\\n --set imag.weight=1", 'no table "imag"'),
        ("batch jobs -o done --set image.wait=1", '"wait"'),
        ("graphs show nothing > mine.toml", 'no graph "nothing"'),
        ("stages nothing # a comment", '"nothing"'),
    ],
)
def test_a_wrong_command_is_noticed(line, complaint, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"```sh\npip install unsmear && .venv/bin/unsmear {line}\n```\n")
    (words,) = commands(page)
    with pytest.raises(Exception, match=complaint):
        check_command(words)
