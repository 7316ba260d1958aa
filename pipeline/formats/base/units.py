"""Units of length, angle and time, by their names in OME-Zarr, and numbers found in headers."""

import math
from typing import Any

MICROMETRES = {
    "picometer": 1e-6,
    "angstrom": 1e-4,
    "nanometer": 1e-3,
    "micrometer": 1.0,
    "millimeter": 1e3,
    "centimeter": 1e4,
    "inch": 25400.0,
    "decimeter": 1e5,
    "foot": 304800.0,
    "meter": 1e6,
    "kilometer": 1e9,
}
ARCSECONDS = {"arcsecond": 1.0, "degree": 3600.0}
SECONDS = {
    "femtosecond": 1e-15,
    "picosecond": 1e-12,
    "nanosecond": 1e-9,
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
}
SYMBOLS = {
    "picometer": "pm",
    "angstrom": "Å",
    "nanometer": "nm",
    "micrometer": "µm",
    "millimeter": "mm",
    "centimeter": "cm",
    "inch": "in",
    "decimeter": "dm",
    "foot": "ft",
    "meter": "m",
    "kilometer": "km",
    "femtosecond": "fs",
    "picosecond": "ps",
    "nanosecond": "ns",
    "microsecond": "µs",
    "millisecond": "ms",
    "second": "s",
    "minute": "min",
    "hour": "h",
    "day": "d",
}
"""Each unit's symbol, as OME-XML spells it."""
_SPELLINGS = (
    {symbol.lower(): unit for unit, symbol in SYMBOLS.items()}
    | {unit + ending: unit for unit in MICROMETRES | ARCSECONDS | SECONDS for ending in ("", "s")}
    | dict.fromkeys(["um", "μm", "\\u00b5m", "micron", "microns"], "micrometer")
    | {"us": "microsecond", "μs": "microsecond", "msec": "millisecond", "sec": "second"}
    | {"hr": "hour", "deg": "degree", "arcsec": "arcsecond"}
)


def unit_named(spelling: Any) -> str | None:
    """The OME-Zarr name of a unit, from any usual spelling."""
    return _SPELLINGS.get(str(spelling).strip().lower().replace("metre", "meter"))


def converted(value: Any, unit: Any, to: Any) -> float | None:
    """A number in another unit, or None unless both units are known and of one kind."""
    amount, old, new = number(value), unit_named(unit), unit_named(to)
    for scale in (MICROMETRES, ARCSECONDS, SECONDS):
        if amount is not None and old in scale and new in scale:
            # Rounded, so that 300 nm are 0.3 µm and not a hair more.
            return amount if old == new else float(f"{amount * scale[old] / scale[new]:.15g}")
    return None


def number(value: Any) -> float | None:
    """A value from a header, or None unless it is a finite number."""
    try:
        amount = float(value)
    except (TypeError, ValueError, ZeroDivisionError):
        return None
    return amount if math.isfinite(amount) else None


def positive(value: Any) -> float | None:
    amount = number(value)
    return amount if amount and amount > 0 else None
