"""The microscope behind each channel: what the file states, and what `--optics` sets."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from ...stages.errors import InputError
from ...stages.journal import notice
from ...stages.model.registry import suggest
from ...stages.operators.diffraction import OPEN_PINHOLE, Microscope, Optics
from ..formats.base.metadata import Metadata
from ..formats.base.optics import ChannelOptics, usual_index
from ..formats.base.units import MICROMETRES, converted, number

Typed = Mapping[str, tuple[float | str, ...]]
"""What the user gave with `--optics`, by name: one value for all channels, or one for each."""

TRANSMITTED = "it is transmitted light, not fluorescence (--optics microscope=)"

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
    "pinhole": (None, 0, 1000),
}
_NEEDED = tuple(_QUANTITIES)[:5]
_VOXEL = "pixel_size", "plane_spacing"
_NAMES = (*_QUANTITIES, "microscope")
_SYNONYMS = {"na": "aperture", "wavelength": "emission", "immersion": "immersion_index"}
_KINDS = "widefield", "confocal", "transmitted"
_STOKES_RATIO = 0.92  # a typical dye's excitation over its emission
_TWO_PHOTON_RATIO = 1.3
_MAX_SCAN_HEAD = 4.5  # the magnification between the intermediate image and a pinhole
_SMALLEST_PINHOLE = 0.1  # in Airy units; a smaller number is in another unit than it claims
# What instruments and people call a transmitted-light channel. ZEN appends the track's number.
_TRANSMITTED_NAME = re.compile(
    r"(tl[- ]|pmt )?(bf|bright[- ]?field|dic|ph(ase( contrast)?)?|trans(mitted( light)?|mission)?"
    r"|td|t[- ]?pmt|esid|chd)(-t\d+)?",
    re.IGNORECASE,
)


class UnknownOpticsError(InputError):
    """The file's optics are incomplete or cannot be true, through no fault of the user's."""


def parse_optics(given: Mapping[str, Any] | Iterable[str] | str | None) -> Typed:
    """Read `--optics` from a mapping, or from texts such as `aperture=1.4 emission=461,520`."""
    if not isinstance(given, Mapping):
        texts = (
            list(given)
            if isinstance(given, Iterable) and not isinstance(given, str)
            else [given or ""]
        )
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
    """The metadata with the pixel size and the plane spacing that the user gave, if any."""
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
    """Each channel's microscope. `metadata` has the typed voxel already.

    A channel that cannot be modelled is listed with its reason. If none can be, that raises an
    `UnknownOpticsError`.
    """
    for name, given in typed.items():
        if len(given) not in (1, channels):
            raise InputError(
                f"--optics {name} has {len(given)} values for {channels} "
                f"channel{'s' * (channels > 1)}. Give one for all, or one for each."
            )
    pixel = metadata.pixel_size_in(_UM)
    spacing = converted(metadata.plane_spacing, metadata.unit, _UM)
    # A lone plane needs only the focal plane, which any spacing gives.
    voxel = {
        "pixel_size": pixel and max(pixel),
        "plane_spacing": spacing or (metadata.planes == 1 or None),
    }
    thickness, microscopes = metadata.planes * (spacing or 0), list[Microscope | None]()
    transmitted, faults = transmitted_channels(metadata, channels, typed), {}
    for c, stated in enumerate(metadata.optics or [ChannelOptics()] * channels):
        values = _stated(stated) | voxel | {name: own[c % len(own)] for name, own in typed.items()}
        if found := [TRANSMITTED] if c in transmitted else _faults(values, typed):
            faults[c] = found
        microscopes.append(None if found else _microscope(values, stated, thickness))
    if len(faults) == channels:
        raise UnknownOpticsError("; ".join(dict.fromkeys(chain(*faults.values()))))
    assert pixel
    reasons = {c: "; ".join(found) for c, found in faults.items()}
    return Optics(tuple(microscopes), (spacing or 1, *pixel), reasons)


def transmitted_channels(metadata: Metadata, channels: int, typed: Typed) -> list[int]:
    """The channels that are not fluorescence: by the file's optics, their names, or `--optics`.

    One `--optics microscope` for several channels speaks only of the fluorescent ones.
    """
    kinds = typed.get("microscope", ())
    if len(kinds) == channels or kinds == ("transmitted",):
        return [c for c in range(channels) if kinds[c % len(kinds)] == "transmitted"]
    names = enumerate(metadata.channel_names)
    named = {c for c, name in names if _TRANSMITTED_NAME.fullmatch(name.strip())}
    return sorted(named | {c for c, stated in enumerate(metadata.optics) if stated.transmitted})


def _value(name: str, given: Any) -> float | str:
    text = str(given).strip().lower()
    if name == "microscope":
        if (kind := re.sub(r"[\s_-]", "", text)) not in _KINDS:
            raise InputError(
                f'--optics microscope is widefield or confocal, or transmitted, not "{given}".'
            )
        return kind
    unit, low, high = _QUANTITIES[name]
    value = (usual_index(text) if name.endswith("index") else None) or number(text)
    if unit and (parts := re.fullmatch(r"([-+.\d]+)\s*([^\d\s.]+)", text)):
        value = converted(parts[1], parts[2], unit)
    if value is None or not low <= value <= high:
        raise InputError(f'--optics {name} must be {_range(name)}, not "{given}".')
    return value


def _range(name: str) -> str:
    unit, low, high = _QUANTITIES[name]
    return f"from {low:g} to {high:g}" + {_NM: " nm", _UM: " µm", None: ""}[unit]


def _stated(stated: ChannelOptics) -> dict[str, Any]:
    """What the file states, by the names of `--optics`."""
    kind = stated.microscope or ("confocal" if stated.pinhole or stated.airy_units else None)
    if stated.emission and (stated.excitation or 0) > _TWO_PHOTON_RATIO * stated.emission:
        kind = "other" if kind == "confocal" else kind
    return stated.model_dump() | {"microscope": kind, "pinhole": stated.airy_units}


def _faults(values: dict[str, Any], typed: Typed) -> list[str]:
    """Why a channel's PSF cannot be computed; empty if it can."""
    faults = []
    if missing := [name for name in _NEEDED if values[name] is None]:
        *others, last = (name.replace("_", " ") for name in missing)
        subject = f"{', '.join(others)} and {last} are" if others else f"{last} is"
        faults.append(f"the {subject} not stated (--optics {'=, '.join(missing)}=)")
    for name in (*_NEEDED, *["excitation"] * (values["microscope"] == "confocal")):
        value, (_, low, high), words = values[name], _QUANTITIES[name], name.replace("_", " ")
        if value is not None and not low <= value <= high:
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


def _microscope(values: dict[str, Any], stated: ChannelOptics, thickness: float) -> Microscope:
    """The model of one channel. Each value that has to be assumed gets a notice."""
    widefield = Microscope(
        values["aperture"],
        values["immersion_index"],
        values["emission"] / 1000,
        values.get("specimen_index"),
        values.get("depth", thickness / 2),
    )
    if not values["microscope"] and values["pinhole"] is None:
        notice("the microscope is taken to be widefield. If not, add --optics microscope=confocal.")
        return widefield
    if values["microscope"] == "widefield":
        return widefield
    pinhole, excitation = values["pinhole"], values["excitation"]
    if pinhole is None:
        pinhole = _assumed_pinhole(
            stated.but(aperture=values["aperture"], emission=values["emission"])
        )
    elif pinhole > OPEN_PINHOLE:
        notice(f"a pinhole of {pinhole:.3g} Airy units is taken as wide open.")
    if not excitation or excitation > values["emission"]:
        fault = f"of {excitation:g} nm lies above the emission, so it " if excitation else ""
        excitation = _STOKES_RATIO * values["emission"]
        notice(
            f"the excitation {fault}is taken to be {excitation:.0f} nm; "
            "--optics excitation= sets it."
        )
    return replace(
        widefield,
        excitation=excitation / 1000,
        pinhole=min(pinhole, OPEN_PINHOLE),
        pinhole_is_assumed=values["pinhole"] is None,
    )


def _assumed_pinhole(stated: ChannelOptics) -> float:
    """The pinhole in Airy units, where the file gives only a physical size or nothing.

    A scan head magnifies 1 to 4.5 times. Of the sizes that this allows, the one nearest to the
    usual setting of 1 Airy unit is taken.
    """
    advice = "A stack may show otherwise. Give it in Airy units, as in --optics pinhole=1."
    if not stated.pinhole:
        notice(f"the pinhole is taken to be closed, which removes the least blur. {advice}")
        return 0
    largest, units = stated.projected_pinhole or 0, 1.0
    if largest > OPEN_PINHOLE:
        units = OPEN_PINHOLE
    elif largest > _SMALLEST_PINHOLE:
        units = round(float(np.clip(1, largest / _MAX_SCAN_HEAD, largest)), 2)
    size = "wide open" if units == OPEN_PINHOLE else f"{units:g} Airy unit{'s' * (units != 1)}"
    notice(
        f"the file states a pinhole of {stated.pinhole:g} µm, but not how much the scan head "
        f"magnifies, so it is taken to be {size}. {advice}"
    )
    return units
