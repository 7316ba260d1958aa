"""The microscope behind each channel: what the file states, and what `--optics` sets."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...stages.errors import InputError
from ...stages.journal import notice
from ...stages.model import Array
from ...stages.model.registry import suggest
from ...stages.operators.diffraction import Microscope
from ..formats.base.metadata import Metadata
from ..formats.base.optics import ChannelOptics, usual_index
from ..formats.base.units import MICROMETRES, converted, number

Typed = Mapping[str, tuple[float | str, ...]]
"""By name: one value for all channels, or one for each."""

_NM, _UM = "nanometer", "micrometer"
# The unit, and the range outside which a value cannot be true.
_QUANTITIES: dict[str, tuple[str | None, float, float]] = {
    "aperture": (None, 0.01, 1.75),
    "immersion_index": (None, 1, 1.85),
    "emission": (_NM, 200, 2000),
    "pixel_size": (_UM, 0.002, 50),
    "plane_spacing": (_UM, 0.002, 200),
    "specimen_index": (None, 1, 1.85),
    "depth": (_UM, -5000, 5000),
    "excitation": (_NM, 200, 2000),
    "pinhole": (None, 0, 10),
}
_NEEDED = tuple(_QUANTITIES)[:5]
_VOXEL = "pixel_size", "plane_spacing"
_NAMES = (*_QUANTITIES, "microscope")
_SYNONYMS = {"na": "aperture", "wavelength": "emission", "immersion": "immersion_index"}
_KINDS = "widefield", "confocal"
_STOKES_RATIO = 0.92


class UnknownOpticsError(InputError):
    """The file's optics are incomplete or cannot be true, through no fault of the user's."""


@dataclass(frozen=True)
class Optics:
    microscopes: tuple[Microscope, ...]
    voxel: tuple[float, float, float]
    """In micrometres."""

    def kernels(self, most_planes: int | None = None) -> list[Array]:
        found = {one: one.psf(self.voxel, most_planes) for one in set(self.microscopes)}
        return [found[one] for one in self.microscopes]


def parse_optics(given: Mapping[str, Any] | Iterable[str] | str | None) -> Typed:
    """From a mapping, or from texts such as `aperture=1.4 emission=461,520`."""
    if not isinstance(given, Mapping):
        texts = [given] if isinstance(given, str) else list(given or ())
        words = (
            w for text in texts for w in re.split(r"[\s,;|]+(?=[\w-]+\s*=)", str(text).strip())
        )
        given = {name: value for name, _, value in (word.partition("=") for word in words if word)}
    typed = {}
    for key, value in given.items():
        name = str(key).strip().lower().replace("-", "_")
        name = _SYNONYMS.get(name, name)
        if name not in _NAMES:
            raise InputError(f'--optics has no "{key}". {suggest(name, _NAMES)}')
        values = (
            value.strip(" ,;").split(",") if isinstance(value, str) else np.ravel(value).tolist()
        )
        typed[name] = tuple(_value(name, one) for one in values or [""])
        if name in _VOXEL and len(values) > 1:
            raise InputError(f"--optics {name} takes one value, with a point for its decimals.")
    return typed


def with_typed_voxel(metadata: Metadata, typed: Typed) -> Metadata:
    if not set(_VOXEL) & set(typed):
        return metadata
    if metadata.unit not in MICROMETRES:
        metadata = metadata.but(unit=_UM, pixel_size=None, plane_spacing=None)
    pixel, spacing = (converted(typed.get(n, [None])[0], _UM, metadata.unit) for n in _VOXEL)
    return metadata.but(
        pixel_size=(pixel, pixel) if pixel else metadata.pixel_size,
        plane_spacing=spacing or metadata.plane_spacing,
    )


def optics_of(metadata: Metadata, channels: int, typed: Typed) -> Optics:
    """`metadata` has the typed voxel already. Raises `UnknownOpticsError` for the file's faults."""
    for name, values in typed.items():
        if len(values) not in (1, channels):
            raise InputError(
                f"--optics {name} has {len(values)} values for {channels} "
                f"channel{'s' * (channels > 1)}. Give one for all, or one for each."
            )
    pixel = metadata.pixel_size_in(_UM)
    spacing = converted(metadata.plane_spacing, metadata.unit, _UM)
    # A lone plane needs only the focal plane, which any spacing gives.
    voxel = {
        "pixel_size": pixel and max(pixel),
        "plane_spacing": spacing or (metadata.planes == 1 or None),
    }
    merged = [
        _stated(own) | voxel | {name: values[c % len(values)] for name, values in typed.items()}
        for c, own in enumerate(metadata.optics or [ChannelOptics()] * channels)
    ]
    if faults := dict.fromkeys(fault for values in merged for fault in _faults(values, typed)):
        raise UnknownOpticsError("; ".join(faults))
    assert pixel
    thickness = metadata.planes * (spacing or 0)
    return Optics(tuple(_microscope(v, thickness) for v in merged), (spacing or 1, *pixel))


def _value(name: str, given: Any) -> float | str:
    text = str(given).strip().lower()
    if name == "microscope":
        if (kind := re.sub(r"[\s_-]", "", text)) not in _KINDS:
            raise InputError(f'--optics microscope is {" or ".join(_KINDS)}, not "{given}".')
        return kind
    unit, low, high = _QUANTITIES[name]
    value = number(text) or (usual_index(text) if name.endswith("index") else None) or number(text)
    if unit and (parts := re.fullmatch(r"([-+.\d]+)\s*([^\d\s.]+)", text)):
        value = converted(parts[1], parts[2], unit)
    if value is None or not low <= value <= high:
        raise InputError(f'--optics {name} must be {_range(name)}, not "{given}".')
    return value


def _range(name: str) -> str:
    unit, low, high = _QUANTITIES[name]
    return f"from {low:g} to {high:g}" + {_NM: " nm", _UM: " µm", None: ""}[unit]


def _stated(own: ChannelOptics) -> dict[str, Any]:
    """With the pinhole in Airy units, if the file says enough for that."""
    values = own.model_dump(exclude={"pinhole", "magnification"})
    if own.pinhole and own.magnification and own.aperture and own.emission:
        airy_units = own.pinhole / own.magnification / (1.22e-3 * own.emission / own.aperture)
        values["pinhole"] = airy_units if 0 < airy_units <= _QUANTITIES["pinhole"][2] else None
    return values | {"microscope": own.microscope or ("confocal" if own.pinhole else None)}


def _faults(values: dict[str, Any], typed: Typed) -> list[str]:
    faults = []
    used = (*_NEEDED, *["excitation"] * (values["microscope"] == "confocal"))
    for name in used:
        value, (_, low, high), words = values[name], _QUANTITIES[name], name.replace("_", " ")
        if value is None and name in _NEEDED:
            faults.append(f"the {words} is not stated (--optics {name}=)")
        elif value is not None and not low <= value <= high:
            faults.append(
                f"the {words} is {value:g}, but must be {_range(name)} (--optics {name}=)"
            )
    aperture, index = values["aperture"], values["immersion_index"]
    if aperture and index and aperture > index:
        clash = f"the aperture {aperture:g} is above the immersion index {index:g}"
        if {"aperture", "immersion_index"} & set(typed):
            raise InputError(f"--optics: {clash}, which cannot be.")
        faults.append(f"{clash} (--optics aperture=, immersion_index=)")
    if values["microscope"] == "other":
        faults.append("the microscope is neither widefield nor confocal (--optics microscope=)")
    return faults


def _microscope(values: dict[str, Any], thickness: float) -> Microscope:
    confocal = values["microscope"] == "confocal" or values.get("pinhole") is not None
    confocal &= values["microscope"] != "widefield"
    if not confocal and not values["microscope"]:
        notice("the microscope is taken to be widefield. If not, add --optics microscope=confocal.")
    if confocal and values.get("pinhole") is None:
        notice(
            "the pinhole is taken to be closed, which removes the least blur. "
            "Give it in Airy units, as in --optics pinhole=1."
        )
    excitation = values["excitation"] or _STOKES_RATIO * values["emission"]
    if confocal and not values["excitation"]:
        notice(f"the excitation is taken to be {excitation:.0f} nm; --optics excitation= sets it.")
    return Microscope(
        values["aperture"],
        values["immersion_index"],
        values["emission"] / 1000,
        values.get("specimen_index"),
        values.get("depth", thickness / 2),
        excitation / 1000 if confocal else None,
        values.get("pinhole") or 0,
    )
