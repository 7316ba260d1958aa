"""The commands and their flags."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..options import BATCH_OPTIONS, OPTIONS
from ..version import __version__
from . import options as opt
from .terminal import say, show, show_json
from .views import batch_text, plan_text, psf_text, run_summary, verdict_text

if TYPE_CHECKING:
    from ..inputs.job import Job

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
graphs = typer.Typer()
app.add_typer(graphs, name="graphs")


def _print_version(asked: bool) -> None:
    if asked:
        show(f"unsmear {__version__}")
        raise typer.Exit


@app.callback()
def unsmear(
    version: Annotated[
        bool,
        typer.Option("--version", metavar="", callback=_print_version, help="Print the version."),
    ] = False,
) -> None:
    """Remove blur from one or several pictures of a scene, without being told the blur.

    \b
    unsmear restore shaken.jpg -o sharp.png
    unsmear restore first.jpg second.jpg -o sharp.png --report report.html
    unsmear restore scan.tif --psf bead.tif -o sharp.zarr
    unsmear restore cells.ome.tif -o sharp.ome.tif
    """


@app.command()
@opt.with_flags(*OPTIONS)
def restore(
    frames: opt.Frames,
    out: opt.Out,
    json: opt.Json = False,
    quiet: opt.Quiet = False,
    **options: Any,
) -> None:
    """Restore one picture from one or several frames. No option but -o is needed."""
    _start_compiling(options, quiet)
    job = _job(options | {"frames": frames, "out": out})
    from ..batches import demand_of_any, parts_of_job, run_collection
    from ..run.running import run
    from .session import session

    with session(options, quiet, partial(demand_of_any, job)) as (machines, observer):
        if parts := parts_of_job(job):
            record = run_collection(job, parts, machines, observer)
        else:
            record = run(job, machines, observer).record
    if json:
        show_json(record)
    if parts:
        _end_batch(record, quiet)
    if not quiet:
        say("", run_summary(record))


@app.command()
@opt.with_flags(*OPTIONS)
def plan(
    frames: opt.Frames,
    out: opt.PlannedOut = None,
    json: opt.Json = False,
    quiet: opt.Quiet = False,
    mermaid: opt.Mermaid = False,
    **options: Any,
) -> None:
    """Show a run's stages, tiles, tasks, memory and disk, and compute nothing."""
    job = _job(options | {"frames": frames, "out": out})
    from ..batches import demand_of_any, plan_any
    from .session import session

    with session(options, quiet, partial(demand_of_any, job), dry=True) as (machines, observer):
        found = plan_any(job, machines, observer)
    if mermaid:
        from ...graphs.writing import as_mermaid

        show(as_mermaid(found["graph"]["tables"]))
    elif json:
        show_json(found)
    else:
        show(plan_text(found))


@app.command()
@opt.with_flags(*BATCH_OPTIONS)
def batch(
    jobs: opt.Jobs,
    folder: opt.Folder,
    suffix: opt.Format = "tif",
    reports: opt.Reports = False,
    json: opt.Json = False,
    quiet: opt.Quiet = False,
    **options: Any,
) -> None:
    """Run many restorations. A second run does only what is missing, failed or changed."""
    _start_compiling(options, quiet)
    common = _job(options)
    from ..batches import Defaults, batch_demand, run_batch
    from ..storage import path_for
    from .session import session

    source = path_for(jobs)
    defaults = Defaults(common, path_for(folder), suffix, reports)
    with session(options, quiet, partial(batch_demand, source, defaults)) as (machines, observer):
        summary = run_batch(source, defaults, machines, observer)
    if json:
        show_json(summary)
    _end_batch(summary, quiet)


@app.command()
@opt.with_flags("optics", "axes", "overwrite")
def psf(
    out: opt.PsfOut,
    beads: opt.Beads = None,
    like: opt.Like = None,
    json: opt.Json = False,
    quiet: opt.Quiet = False,
    **options: Any,
) -> None:
    """Write a 3-D PSF: from a z-stack of beads, or without one, from the optics."""
    from ..run.making_psfs import make_psf
    from .session import Terminal

    optics, axes, overwrite = options["optics"], options["axes"], options["overwrite"]
    record = make_psf(beads, out, optics, like, axes, overwrite, Terminal(quiet)).attrs["record"]
    if json:
        show_json(record)
    elif not quiet:
        show(psf_text(record))


@app.command()
@opt.with_flags("workers", "client")
def verify(
    store: opt.Store, json: opt.Json = False, quiet: opt.Quiet = False, **options: Any
) -> None:
    """Check that every chunk of a store is there and matches its checksum. Nothing is written."""
    _load_libraries()
    from ..run.verifying import verify_store
    from ..storage import path_for
    from .session import session

    with session(options, quiet) as (machines, observer):
        verdict = verify_store(path_for(store), machines, observer)
    if json:
        show_json(verdict)
    if not (quiet and verdict["sound"]):
        say("", verdict_text(verdict))
    raise typer.Exit(0 if verdict["sound"] else 1)


@app.command()
def demo(
    example: opt.Example = None,
    folder: opt.DemoFolder = Path("unsmear-demo"),
    side: opt.Side = None,
) -> None:
    """Draw a scene, shake it twice, restore it, and show the gain; or write a tutorial's inputs."""
    if side and example != "slide":
        raise typer.BadParameter("only `unsmear demo slide` takes it.", param_hint="--side")
    if example:
        from ..demo import write_example

        show("\n".join(map(str, write_example(example, folder, side))))
        return
    _start_compiling({}, quiet=False)
    _load_libraries()
    from ..demo import run_demo
    from .session import session

    with session({}) as (machines, observer):
        scores = run_demo(folder, machines, observer)
    show(
        f"The better shaken frame scores {scores['before']:.1f} dB, and the restored picture "
        f"{scores['after']:.1f} dB: a gain of {scores['gain']:.1f} dB.\nSee {scores['picture']}"
    )


@graphs.callback(invoke_without_command=True)
def list_graphs(context: typer.Context) -> None:
    """List the built-in graphs, or print one to edit."""
    if context.invoked_subcommand is None:
        from .listings import graph_list

        show(graph_list())


@graphs.command("show")
def show_graph(name: opt.GraphName, resolved: opt.Resolved = False) -> None:
    """Check a graph and print it."""
    from .listings import graph_text

    show(graph_text(name, resolved))


@graphs.command()
def schema() -> None:
    """Print the JSON Schema of graph files, for editors."""
    from ...graphs.schema import graph_schema

    show_json(graph_schema())


@app.command()
def stages(name: opt.StageName = None, markdown: opt.Markdown = False) -> None:
    """List the stages and steps, or show one's ports, parameters and defaults."""
    from ...graphs.reference import reference_page
    from .listings import stage_list, stage_text

    show(reference_page() if markdown else stage_text(name) if name else stage_list())


def _end_batch(summary: dict[str, Any], quiet: bool) -> None:
    if not quiet or summary["counts"]["failed"]:
        say("", batch_text(summary, failures_only=quiet))
    raise typer.Exit(1 if summary["counts"]["failed"] else 0)


def _job(flags: dict[str, Any]) -> "Job":
    """The job that a command's flags describe."""
    _load_libraries()
    from ..inputs.job import Job

    return Job.from_arguments(flags)


def _start_compiling(options: dict[str, Any], quiet: bool) -> None:
    """Use a second core for a first run's compiling, unless the user's limits leave no room."""
    with _without_collecting():
        from dask.system import CPU_COUNT

        from .. import compiling

    spare = min(options.get("workers") or CPU_COUNT, CPU_COUNT) > 1 and not options.get("memory")
    if spare and compiling.is_first_run():
        compiling.compile_beside()
        if not quiet:
            say("note", "This first run also compiles unsmear's loops, which takes some seconds.")


@cache
def _load_libraries() -> None:
    with _without_collecting():
        import_module("..run.running", __package__)
        import_module("dask.array")  # xarray imports it as soon as it labels an array
        import_module("...stages.model.registry", __package__).catalogue()


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Turn the garbage collector off for imports, whose objects all live until the exit."""
    modules = len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > modules:
            gc.freeze()
        gc.enable()
