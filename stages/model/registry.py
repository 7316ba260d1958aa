"""Declaring stages and their steps, and finding them by name."""

import difflib
import inspect
import pkgutil
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any, ClassVar, Self, TypeVar, get_args, get_type_hints

import xarray as xr
from pydantic import BaseModel, ConfigDict, model_validator

from ..errors import InputError
from .inputs import Inputs
from .ports import IMAGE, PSFS, Port
from .psf_estimate import PsfEstimate, as_estimate, as_psfs

ENTRY_POINT = "unsmear.stages"
Function = TypeVar("Function", bound=Callable[..., Any])


class Parameters(BaseModel):
    """A stage's settings. `--psf-size` sets every parameter that is named `psf_size`."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


@dataclass(frozen=True)
class Footprint:
    """What a final pass needs around and for a tile."""

    halo: int
    """Pixels to read on each side of a tile, so that no seam shows."""
    padding: int
    """Pixels that the pass adds to a window's side before it rounds up to a fast FFT size."""
    bytes_per_pixel: int
    """Peak memory for each pixel of the padded window, the window itself included."""
    halo_planes: int = 0
    """For volumes: as `halo`, along z."""
    padding_planes: int = 0
    halo_error: float | None = None
    """The expected difference from an untiled run at a tile's edge, as a share of the range."""


@dataclass(frozen=True)
class Stage:
    """A function with typed ports and a parameter model, read from its signature."""

    name: str
    function: Callable[..., Any]
    role: str = "stage"
    """`stage` for a table of a graph; else the slot that it fills, such as `u-step`."""
    per_patch: bool = False
    """Run one task for each patch. An input with another number of patches is passed whole."""
    footprint: Callable[..., Footprint] | None = None
    """For a final pass, which runs once per tile: `(psf, channels, settings) -> Footprint`."""
    min_frames: int = 1
    max_frames: int | None = None
    needs_psf: bool = False
    """The stage reads the PSFs that the user gave."""
    volumes: bool | Callable[[Any], bool] = False
    """Whether it works on stacks in 3-D, or a function of its settings that tells."""

    @cached_property
    def _hints(self) -> dict[str, Any]:
        return get_type_hints(self.function, include_extras=True)

    @property
    def summary(self) -> str:
        return (inspect.getdoc(self.function) or "").partition("\n")[0]

    @property
    def parameters(self) -> type[Parameters]:
        model: type[Parameters] = self._hints.get("settings", Parameters)
        return model

    @property
    def inputs(self) -> dict[str, Port]:
        ports = {name: _port(hint) for name, hint in self._hints.items() if name != "return"}
        return {name: port for name, port in ports.items() if port}

    @property
    def optional_inputs(self) -> set[str]:
        arguments = inspect.signature(self.function).parameters
        return {name for name in self.inputs if arguments[name].default is None}

    @property
    def nullable_inputs(self) -> set[str]:
        """Inputs typed `... | None`. If any other is None, the stage is skipped and gives None."""
        return {name for name in self.inputs if type(None) in get_args(self._hints[name])}

    @property
    def output(self) -> Port | None:
        return _port(self._hints.get("return"))

    def run(self, ports: Mapping[str, Any], settings: Parameters, given: Inputs | None) -> Any:
        """Call the function with its ports, and its settings and the user's inputs if it asks."""
        extras: dict[str, Any] = {name: given for name, h in self._hints.items() if h is Inputs}
        if "settings" in self._hints:
            extras["settings"] = settings
        psfs = {n: v for n, v in ports.items() if v is not None and self.inputs[n] is PSFS}
        converted = {
            name: (as_estimate if self._is_estimate(name) else as_psfs)(value)
            for name, value in psfs.items()
        }
        result = self._checked(self.function(**{**ports, **converted}, **extras))
        # A stage that turns one estimate into plain PSFs changes the kernels, and nothing else.
        source = next(iter(psfs.values())) if len(psfs) == 1 else None
        if isinstance(source, PsfEstimate) and isinstance(result, xr.DataArray):
            return source.with_psfs(result) if self.output is PSFS else result
        return result

    def _is_estimate(self, name: str) -> bool:
        return PsfEstimate in (self._hints[name], *get_args(self._hints[name]))

    def _checked(self, result: Any) -> Any:
        """A result of the wrong type would only fail later, in code that is not to blame."""
        port = self.output
        if port is None or (result is None and port is not IMAGE):
            return result
        if isinstance(result, xr.DataArray | xr.Dataset) or hasattr(result, "port"):
            return result
        maker = {PSFS: "label_psfs", IMAGE: "label_image"}.get(port)
        raise InputError(
            f'the stage "{self.name}" must return {port.name}, but returned a value of the type '
            f"{type(result).__name__}." + (f" Pass its array through {maker}." if maker else "")
        )


class Step(BaseModel):
    """A parameter that names a swappable part with its own settings: `{ use = "...", ... }`.

    Each slot is a subclass that sets `role` and gives `__call__` the slot's signature.
    """

    model_config = ConfigDict(extra="allow", frozen=True)
    role: ClassVar[str]
    use: str

    @cached_property
    def stage(self) -> Stage:
        return find(self.use, self.role)

    @cached_property
    def settings(self) -> Parameters:
        return self.stage.parameters.model_validate(self.model_extra or {})

    @model_validator(mode="after")
    def _check(self) -> Self:
        _ = self.settings
        return self

    def run(self, *arguments: Any) -> Any:
        return self.stage.function(*arguments, self.settings)


_registered: dict[tuple[str, str], Stage] = {}


def stage(
    name: str,
    *,
    role: str = "stage",
    per_patch: bool = False,
    footprint: Callable[..., Footprint] | None = None,
    min_frames: int = 1,
    max_frames: int | None = None,
    needs_psf: bool = False,
    volumes: bool | Callable[[Any], bool] = False,
) -> Callable[[Function], Function]:
    """Register a function under `name`. See `Stage` for the options."""

    def register(function: Function) -> Function:
        options = per_patch, footprint, min_frames, max_frames, needs_psf, volumes
        new = Stage(name, function, role, *options)
        old = _registered.get((role, name))
        if old and old.function.__module__ != function.__module__:
            modules = f"{old.function.__module__} and {function.__module__}"
            raise InputError(f'both {modules} define the {role} "{name}".')
        _registered[role, name] = new
        return function

    return register


def catalogue(role: str | None = None) -> list[Stage]:
    """All stages and steps, or those of one role, with those of other packages."""
    _import_definitions()
    return [found for key, found in sorted(_registered.items()) if role in (None, key[0])]


def find(name: str, role: str = "stage") -> Stage:
    known = {found.name: found for found in catalogue(role)}
    if name not in known:
        raise InputError(f'there is no {role} "{name}". {suggest(name, known)}')
    return known[name]


def suggest(wrong: str, valid: Iterable[str]) -> str:
    """A sentence that offers the nearest valid name, or all of them if none is near."""
    names = sorted(valid)
    if nearest := difflib.get_close_matches(wrong.lower(), names, n=1):
        return f'Did you mean "{nearest[0]}"?'
    return f"Valid names: {', '.join(names) or 'none'}."


def _port(hint: Any) -> Port | None:
    if isinstance(hint, Port):
        return hint
    if isinstance(port := getattr(hint, "port", None), Port):
        return port
    return next(filter(None, map(_port, get_args(hint))), None)


@cache
def _import_definitions() -> None:
    package = import_module(__name__.rsplit(".", 2)[0])
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        import_module(module.name)
    for entry in entry_points(group=ENTRY_POINT):
        try:
            entry.load()
        except Exception as error:
            raise InputError(f'the stages of "{entry.value}" failed to load: {error}') from error
