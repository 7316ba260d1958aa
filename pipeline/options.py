"""The options of a restoration, declared once for Python, the command line and job lists.

This module imports no library, so that `unsmear --help` starts quickly.
"""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from typing import TYPE_CHECKING, Annotated, Any, ParamSpec, TypedDict, TypeVar

from .wording import in_python

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy.cluster import Cluster
    from numpy.typing import DTypeLike

    from .inputs.items import Item

    Scheduler = Client | Cluster | str | os.PathLike[str]

PathLike = str | os.PathLike[str]
INPUT, METHOD, MACHINES, OUTPUT = "Input", "Method", "Machines", "Output"

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Option:
    """How one option is spelt and explained."""

    panel: str
    """The heading that `--help` lists it under."""
    metavar: str
    help: str
    kind: Any = str
    """What its text is read as: `str`, `int`, `float`, `bool`, or `list[str]` if it may repeat."""
    default: Any = None
    """A `bool` whose default is None also has a flag that starts with `--no-`."""
    example: str = ""
    """A value in Python, for the docstrings."""
    flag: str = ""
    """By default the option's name, with hyphens."""
    is_file: bool = False
    """It names an input, which a job list gives relative to its own folder."""
    per_job: bool = True
    """A job list has a column for it."""
    in_recipe: bool = True
    """The result depends on its value, so a run resumes only with the same."""

    @property
    def column(self) -> str:
        """Its name in a job list."""
        return self.flag.removeprefix("--").replace("-", "_")


def _of_run(panel: str, metavar: str, text: str, kind: Any = str, **more: Any) -> Option:
    """An option that holds for a whole run or batch, and has no effect on the pixels."""
    return Option(panel, metavar, text, kind, per_job=False, in_recipe=False, **more)


class ArrayOptions(TypedDict, total=False):
    """The keyword arguments of `deconvolve`. `Job` holds the checked values of all options."""

    strength: Annotated[
        float,
        Option(METHOD, "S", "0 gives the input, 1 is the default, up to 2 is sharper.", float, 1.0),
    ]
    learned: Annotated[
        bool | None,
        Option(
            METHOD, "", "Finish with the network, or never. Default: after a blind estimate.", bool
        ),
    ]
    psf_size: Annotated[
        int | None, Option(METHOD, "N", "The blur's extent in pixels. Default: found.", int)
    ]
    mask: Annotated[
        "Item | None",
        Option(INPUT, "FILE", "Not zero on pixels to ignore, such as dust.", is_file=True),
    ]
    axes: Annotated[
        str | None,
        Option(INPUT, "LETTERS", "Name the axes, as in tyx: t (frames), z, c, s (colours), y, x."),
    ]
    graph: Annotated[
        PathLike | Mapping[str, Any] | None,
        Option(METHOD, "NAME|FILE", "See `unsmear graphs`. Default: fits the input."),
    ]
    overrides: Annotated[
        Mapping[str, Any] | None,
        Option(
            METHOD,
            "TABLE.PARAM=VALUE",
            "Override a parameter; see `unsmear stages`.",
            list[str],
            example='{"patches.size": 384}',
            flag="--set",
            in_recipe=False,  # the recipe holds the graph that they are applied to
        ),
    ]
    tile: Annotated[
        int | None,
        Option(MACHINES, "N", "A tile's side. Default: fits FFT and memory.", int, in_recipe=False),
    ]
    workers: Annotated[
        int | None, _of_run(MACHINES, "N", "Tasks at a time. Default: one per core.", int)
    ]
    memory: Annotated[
        int | str | None,
        _of_run(MACHINES, "SIZE", "Limit per process, as in 4GB. Default: what is free."),
    ]
    client: Annotated[
        "Scheduler | None",
        _of_run(
            MACHINES,
            "ADDRESS",
            "A Dask scheduler's address or scheduler file.",
            example="distributed.Client()",
            flag="--scheduler",
        ),
    ]
    dtype: Annotated[
        "DTypeLike | None", Option(OUTPUT, "TYPE", "Such as float32. Default: the first frame's.")
    ]
    optics: Annotated[
        Mapping[str, Any] | None,
        Option(
            INPUT,
            "NAME=VALUE",
            "What the file lacks: aperture, immersion_index, emission (nm), pixel_size and "
            "plane_spacing (µm), microscope, excitation, pinhole, specimen_index, depth.",
            list[str],
            example='{"aperture": 1.4}',
        ),
    ]
    each: Annotated[
        str | Sequence[str] | None,
        Option(
            INPUT, "AXIS", "Restore each t, series or z on its own, into one output.", list[str]
        ),
    ]
    share_psf: Annotated[
        bool, Option(METHOD, "", "With --each t, find one blur for all time points.", bool, False)
    ]
    region: Annotated[
        str | tuple[slice, slice] | None,
        Option(OUTPUT, "Y0:Y1,X0:X1", "Only these rows and columns.", example="np.s_[:1000, 500:]"),
    ]
    within: Annotated[
        "str | tuple[slice, slice] | Item | None",
        Option(
            INPUT,
            "Y0:Y1,X0:X1|MASK",
            "Find and remove the blur of this part only; the rest is copied.",
            example="np.s_[150:290, 70:330]",
            is_file=True,
        ),
    ]


class Options(ArrayOptions, total=False):
    """The keyword arguments of `restore`, `plan` and `batch`."""

    psf: Annotated[
        "Item | Sequence[Item] | None",
        Option(
            INPUT,
            "FILE",
            "A known PSF per frame; one means the same blur in all.",
            list[str],
            is_file=True,
        ),
    ]
    overwrite: Annotated[
        bool, _of_run(OUTPUT, "", "Replace outputs that exist.", bool, default=False)
    ]
    cluster: Annotated[
        str | None, _of_run(MACHINES, "QUEUE", "Start workers as jobs: slurm, pbs, lsf, sge, ...")
    ]


class RestoreOptions(Options, total=False):
    """`restore` and `plan` also take the files that belong to one result."""

    save_psf: Annotated[
        PathLike | None, _of_run(OUTPUT, "FILE", "Write the PSFs, in a form --psf reads.")
    ]
    report: Annotated[
        PathLike | None, _of_run(OUTPUT, "FILE.html", "Write a page that shows what was done.")
    ]


def _declared(name: str) -> Option:
    option: Option = RestoreOptions.__annotations__[name].__metadata__[0]
    return replace(option, flag=option.flag or f"--{name.replace('_', '-')}")


OPTIONS = {name: _declared(name) for name in ("psf", *RestoreOptions.__annotations__)}
BATCH_OPTIONS = tuple(Options.__annotations__)
ARRAY_OPTIONS = tuple(ArrayOptions.__annotations__)
_OF_THE_RESULT = "strength", "learned", "tile", "dtype", "each", "share_psf", "region"
ESTIMATION_OPTIONS = tuple(name for name in ARRAY_OPTIONS if name not in _OF_THE_RESULT)


def with_keywords(
    function: Callable[..., Any], added: list[inspect.Parameter]
) -> inspect.Signature:
    """The signature of `function`, with `added` in place of its `**options`."""
    signature = inspect.signature(function)
    own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
    return signature.replace(parameters=[*own, *added])


def takes_options(
    *names: str,
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Spell out a function's `**options` in its signature and docstring, and refuse any other."""

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        signature = with_keywords(function, [_keyword(name) for name in names])

        @wraps(function)
        def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
            for name in keywords.keys() - signature.parameters.keys():
                raise TypeError(
                    f"{function.__name__}() got an unexpected keyword argument {name!r}"
                )
            return function(*arguments, **keywords)

        summary = inspect.getdoc(function) or ""
        checked.__doc__ = "\n".join([summary, "", "Keyword Args:", *map(_documented, names)])
        vars(checked)["__signature__"] = signature
        return checked

    return decorate


def _keyword(name: str) -> inspect.Parameter:
    annotation = RestoreOptions.__annotations__[name].__origin__
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=OPTIONS[name].default,
        annotation=getattr(annotation, "__forward_arg__", annotation),
    )


def _documented(name: str) -> str:
    option = OPTIONS[name]
    example = f" As in `{option.example}`." if option.example else ""
    return f"    {name}: {in_python(option.help)}{example}"
