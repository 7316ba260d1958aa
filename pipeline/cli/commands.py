"""The commands and their flags."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .. import __version__
from . import options as opt
from .terminal import say, show

if TYPE_CHECKING:
    from ..job import Job

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        show(f"unsmear {__version__}")
        raise typer.Exit


@app.callback()
def unsmear(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Remove blur from one or several pictures of a scene, without being told the blur.

    \b
    unsmear restore shaken.jpg -o sharp.png
    unsmear restore first.jpg second.jpg -o sharp.png --report report.html
    unsmear restore scan.tif --psf bead.tif -o sharp.zarr
    """


@app.command()
def restore(
    context: typer.Context,
    frames: opt.Frames,
    out: opt.Out,
    psf: opt.Psf = None,
    mask: opt.Mask = None,
    axes: opt.Axes = None,
    psf_size: opt.PsfSize = None,
    graph: opt.Graph = None,
    overrides: opt.Set = None,
    tile: opt.Tile = None,
    workers: opt.Workers = None,
    memory: opt.Memory = None,
    scheduler: opt.Scheduler = None,
    save_psf: opt.SavePsf = None,
    report: opt.Report = None,
    overwrite: opt.Overwrite = False,
    json: opt.Json = False,
    quiet: opt.Quiet = False,
) -> None:
    """Restore one picture from one or several frames. No option but -o is needed."""
    from ..executors import open_machines
    from ..record import to_json
    from ..run import run
    from .progress import watching
    from .views import run_summary

    with open_machines(workers, memory, scheduler) as machines, watching(quiet) as observer:
        record = run(_job(context.params), machines, observer).record
    if json:
        show(to_json(record))
    if not quiet:
        say("", run_summary(record))


def _job(flags: dict[str, Any]) -> "Job":
    """The job that a command's flags describe."""
    from ...graphs.definition import parse_override
    from ..job import Job

    paths = {name: Path(flags[name]) for name in ("out", "save_psf", "report") if flags.get(name)}
    return Job(
        frames=tuple(flags.get("frames", ())),
        psf=tuple(flags["psf"] or ()),
        psf_size=flags["psf_size"],
        mask=flags["mask"],
        axes=flags["axes"],
        graph=flags["graph"],
        overrides=dict(map(parse_override, flags["overrides"] or ())),
        tile=flags["tile"],
        overwrite=flags["overwrite"],
        **paths,
    )
