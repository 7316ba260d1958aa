"""What a plan understood of its input, as text."""

from typing import Any

from .terminal import columns

_LISTED_CHANNELS = 8
_OPTICS = {
    "microscope": "{}",
    "transmitted": "transmitted light",
    "magnification": "{:g}×",
    "aperture": "NA {:g}",
    "immersion_index": "index {:g}",
    "excitation": "excitation {:g} nm",
    "emission": "emission {:g} nm",
    "pinhole": "pinhole {:.3g} µm",
    "airy_units": "{:.2g} Airy units",
}


def input_text(found: dict[str, Any]) -> str:
    axes = [
        (
            axis["axis"],
            f"{axis['size']:,}",
            axis["taken_as"],
            _amount("step", axis["step"], axis["unit"]),
            _amount("from", axis["origin"], axis["unit"]),
        )
        for axis in found["axes"]
    ]
    parts = [f"{found['name']} ({found['format']})", columns(axes, "  ")]
    if channels := found["channels"]:
        parts += ["Channels", columns(map(_channel, channels[:_LISTED_CHANNELS]), "  ")]
    if len(channels) > _LISTED_CHANNELS:
        parts.append(f"  and {len(channels) - _LISTED_CHANNELS:,} more")
    if found["also"]:
        parts.append(f"It also has {', '.join(found['also'])}.")
    return "\n".join(parts)


def _amount(label: str, value: float | None, unit: str | None) -> str:
    from ..formats.base.units import SYMBOLS  # The formats load NumPy, which --help does without.

    return "" if value is None else f"{label} {value:.6g} {SYMBOLS.get(unit or '', unit or '')}"


def _channel(channel: dict[str, Any]) -> tuple[str, ...]:
    optics = channel["optics"]
    stated = (form.format(optics[key]) for key, form in _OPTICS.items() if key in optics)
    colour = channel["colour"]
    return channel["name"] or "unnamed", f"#{colour}" if colour else "", ", ".join(stated)
