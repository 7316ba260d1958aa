"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer


def _option(flag: str, metavar: str, panel: str, text: str, *aliases: str) -> Any:
    return typer.Option(
        flag, *aliases, metavar=metavar, help=text, rich_help_panel=panel, show_default=False
    )


_INPUT, _METHOD, _MACHINES, _OUTPUT = "Input", "Method", "Machines", "Output"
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
Out = Annotated[str, _option("--out", "OUT", _OUTPUT, _OUT, "-o")]
PlannedOut = Annotated[str | None, _option("--out", "OUT", _OUTPUT, _OUT, "-o")]
Psf = Annotated[
    list[str] | None,
    _option("--psf", "FILE", _INPUT, "A known PSF per frame; one means the same blur in all."),
]
Mask = Annotated[
    str | None, _option("--mask", "FILE", _INPUT, "Not zero on pixels to ignore, such as dust.")
]
Axes = Annotated[
    str | None,
    _option("--axes", "LETTERS", _INPUT, "Name the axes, as in tyx: t (frames), z, c, s, y, x."),
]
Optics = Annotated[
    list[str] | None,
    _option(
        "--optics",
        "NAME=VALUE",
        _INPUT,
        "What the file lacks: aperture, immersion_index, emission (nm), pixel_size and "
        "plane_spacing (µm), microscope, excitation, pinhole, specimen_index, depth.",
    ),
]
Each = Annotated[
    list[str] | None,
    _option("--each", "AXIS", _INPUT, "Restore each t, series or z on its own, into one output."),
]
SharePsf = Annotated[
    bool, _option("--share-psf", "", _METHOD, "With --each t, find one blur for all time points.")
]
PsfSize = Annotated[
    int | None,
    _option("--psf-size", "N", _METHOD, "The blur's extent in pixels. Default: found."),
]
Graph = Annotated[
    str | None,
    _option("--graph", "NAME|FILE", _METHOD, "See `unsmear graphs`. Default: fits the input."),
]
Set = Annotated[
    list[str] | None,
    _option("--set", "TABLE.PARAM=VALUE", _METHOD, "Override a parameter; see `unsmear stages`."),
]
Tile = Annotated[
    int | None, _option("--tile", "N", _MACHINES, "A tile's side. Default: fits FFT and memory.")
]
Workers = Annotated[
    int | None, _option("--workers", "N", _MACHINES, "Tasks at a time. Default: one per core.")
]
Memory = Annotated[
    str | None,
    _option("--memory", "SIZE", _MACHINES, "Limit per process, as in 4GB. Default: what is free."),
]
Scheduler = Annotated[
    str | None,
    _option("--scheduler", "ADDRESS", _MACHINES, "A Dask scheduler's address or scheduler file."),
]
Cluster = Annotated[
    str | None,
    _option("--cluster", "QUEUE", _MACHINES, "Start workers as jobs: slurm, pbs, lsf, sge, ..."),
]
Region = Annotated[
    str | None, _option("--region", "Y0:Y1,X0:X1", _OUTPUT, "Only these rows and columns.")
]
SavePsf = Annotated[
    str | None, _option("--save-psf", "FILE", _OUTPUT, "Write the PSFs, in a form --psf reads.")
]
Report = Annotated[
    str | None, _option("--report", "FILE.html", _OUTPUT, "Write a page that shows what was done.")
]
Dtype = Annotated[
    str | None, _option("--dtype", "TYPE", _OUTPUT, "Such as float32. Default: the first frame's.")
]
Overwrite = Annotated[bool, _option("--overwrite", "", _OUTPUT, "Replace outputs that exist.")]
Json = Annotated[bool, _option("--json", "", _OUTPUT, "Print the record as JSON.")]
Quiet = Annotated[bool, _option("--quiet", "", _OUTPUT, "Print only warnings and errors.", "-q")]

Jobs = Annotated[
    str,
    typer.Argument(
        metavar="JOBS",
        help="A folder, in which each subfolder and each loose picture is a job; "
        "or a .csv or .toml list of jobs.",
        show_default=False,
    ),
]
Folder = Annotated[str, _option("--out", "DIR", _OUTPUT, "The folder for the results.", "-o")]
Format = Annotated[
    str, _option("--format", "SUFFIX", _OUTPUT, "png, jpg, ome.tif, fits or zarr. Default: tif.")
]
Reports = Annotated[
    bool, _option("--report", "", _OUTPUT, "Write a page for each job, and DIR/index.html.")
]
Beads = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[BEADS]", help="A z-stack of beads, or its planes.", show_default=False
    ),
]
Like = Annotated[
    str | None, _option("--like", "FILE", _INPUT, "A picture whose optics and voxels to take.")
]
PsfOut = Annotated[str, _option("--out", "PSF", _OUTPUT, "A .tif, .ome.tif or .fits.", "-o")]
Mermaid = Annotated[bool, _option("--mermaid", "", _OUTPUT, "Print the graph as Mermaid.")]
DemoFolder = Annotated[Path, _option("--out", "DIR", _OUTPUT, "Default: unsmear-demo.", "-o")]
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
        rich_help_panel=_OUTPUT,
    ),
]
GraphName = Annotated[str, typer.Argument(metavar="NAME|FILE", show_default=False)]
Resolved = Annotated[
    bool, _option("--resolved", "", _OUTPUT, "Follow `extends`, and fill in every default.")
]
StageName = Annotated[str | None, typer.Argument(metavar="NAME", show_default=False)]
Markdown = Annotated[bool, _option("--markdown", "", _OUTPUT, "Print the whole reference.")]
Store = Annotated[
    str, typer.Argument(metavar="STORE", help="A .zarr result, or its URL.", show_default=False)
]
