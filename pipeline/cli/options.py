"""The arguments and flags of the commands, as Typer reads them."""

from collections.abc import Callable
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any, Literal, cast

import typer

from ..options import INPUT, OPTIONS, OUTPUT, with_keywords

Command = Callable[..., None]


def _option(flag: str, metavar: str, panel: str, text: str, *aliases: str) -> Any:
    return typer.Option(
        flag, *aliases, metavar=metavar, help=text, rich_help_panel=panel, show_default=False
    )


def with_flags(*names: str) -> Callable[[Command], Command]:
    """Give a command the flags of these options, which it receives as `**options`."""

    def decorate(command: Command) -> Command:
        vars(command)["__signature__"] = with_keywords(command, list(map(_parameter, names)))
        return command

    return decorate


def _parameter(name: str) -> Parameter:
    option = OPTIONS[name]
    flag = option.flag
    if option.kind is bool and option.default is None:
        flag = f"{flag}/--no-{flag.removeprefix('--')}"
    declared = _option(flag, option.metavar, option.panel, option.help)
    annotation = cast(Any, Annotated)[option.kind, declared]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=option.default, annotation=annotation)


_OUT = "The result: .png, .jpg, .tif, .ome.tif, .fits or .zarr."

Frames = Annotated[
    list[str],
    typer.Argument(
        metavar="FRAME",
        help="Pictures of one scene: files, a stack, a folder or Zarr stores. "
        "The result lies on the first one's grid.",
        show_default=False,
    ),
]
Out = Annotated[str, _option("--out", "OUT", OUTPUT, _OUT, "-o")]
PlannedOut = Annotated[str | None, _option("--out", "OUT", OUTPUT, _OUT, "-o")]
Json = Annotated[bool, _option("--json", "", OUTPUT, "Print the record as JSON.")]
Quiet = Annotated[bool, _option("--quiet", "", OUTPUT, "Print only warnings and errors.", "-q")]

Jobs = Annotated[
    str,
    typer.Argument(
        metavar="JOBS",
        help="A folder, in which each subfolder and each loose picture is a job; "
        "or a .csv or .toml list of jobs.",
        show_default=False,
    ),
]
Folder = Annotated[str, _option("--out", "DIR", OUTPUT, "The folder for the results.", "-o")]
Format = Annotated[
    str, _option("--format", "SUFFIX", OUTPUT, "png, jpg, ome.tif, fits or zarr. Default: tif.")
]
Reports = Annotated[
    bool, _option("--report", "", OUTPUT, "Write a page for each job, and DIR/index.html.")
]
Beads = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[BEADS]", help="A z-stack of beads, or its planes.", show_default=False
    ),
]
Like = Annotated[
    str | None, _option("--like", "FILE", INPUT, "A picture whose optics and voxels to take.")
]
PsfOut = Annotated[str, _option("--out", "PSF", OUTPUT, "A .tif, .ome.tif or .fits.", "-o")]
Mermaid = Annotated[bool, _option("--mermaid", "", OUTPUT, "Print the graph as Mermaid.")]
DemoFolder = Annotated[Path, _option("--out", "DIR", OUTPUT, "Default: unsmear-demo.", "-o")]
Example = Annotated[
    Literal["photograph", "slide", "stack", "batch"] | None,
    typer.Argument(
        metavar="[EXAMPLE]",
        help="Only write the inputs of a tutorial: photograph, slide, stack or batch.",
        show_default=False,
    ),
]
Side = Annotated[
    int | None,
    typer.Option(
        "--side",
        metavar="N",
        min=256,
        max=200_000,
        help="The slide's side in pixels. Default: 4096.",
        rich_help_panel=OUTPUT,
    ),
]
GraphName = Annotated[str, typer.Argument(metavar="NAME|FILE", show_default=False)]
Resolved = Annotated[
    bool, _option("--resolved", "", OUTPUT, "Follow `extends`, and fill in every default.")
]
StageName = Annotated[str | None, typer.Argument(metavar="NAME", show_default=False)]
Markdown = Annotated[bool, _option("--markdown", "", OUTPUT, "Print the whole reference.")]
Store = Annotated[
    str, typer.Argument(metavar="STORE", help="A .zarr result, or its URL.", show_default=False)
]
