"""What a file says about its picture, in one form for all formats."""

import json
import math
from typing import Any, Self

from pydantic import BaseModel, ConfigDict

from .optics import ChannelOptics

MICROMETRES = {
    "angstrom": 1e-4,
    "nanometer": 1e-3,
    "micrometer": 1.0,
    "millimeter": 1e3,
    "centimeter": 1e4,
    "inch": 25400.0,
    "meter": 1e6,
    "kilometer": 1e9,
}
ARCSECONDS = {"arcsecond": 1.0, "degree": 3600.0}
SYMBOLS = {
    "angstrom": "Å",
    "nanometer": "nm",
    "micrometer": "µm",
    "millimeter": "mm",
    "centimeter": "cm",
    "inch": "in",
    "meter": "m",
    "kilometer": "km",
}
_SPELLINGS = (
    {symbol.lower(): unit for unit, symbol in SYMBOLS.items()}
    | {unit: unit for unit in MICROMETRES | ARCSECONDS}
    | dict.fromkeys(["um", "μm", "\\u00b5m", "micron", "microns", "micrometre"], "micrometer")
)

Pair = tuple[float, float]


class Metadata(BaseModel):
    """Everything that should reach the output beside the pixels. Pairs are (y, x)."""

    model_config = ConfigDict(
        frozen=True, ser_json_bytes="base64", val_json_bytes="base64", defer_build=True
    )

    colour: bool = False
    """The channels are red, green and blue."""
    alpha: bool = False
    """An alpha channel follows the others."""
    premultiplied: bool = False
    ceiling: float | None = None
    """The value at which samples clip, if it is not their integer type's largest."""
    tone_curve: bool = False
    lossy: bool = False
    """The samples were compressed with loss, or smoothed by a camera."""
    no_data: float | None = None
    gain: float | None = None
    """Samples for each photon. It, the offset and the read noise are in the samples' units."""
    offset: float | None = None
    read_noise: float | None = None
    channel_names: tuple[str, ...] = ()
    planes: int = 1
    """The number of z-planes. They are folded into the channels: plane by plane."""
    plane_spacing: float | None = None
    pixel_size: Pair | None = None
    unit: str | None = None
    """Of `pixel_size` and `plane_spacing`: a name in MICROMETRES or ARCSECONDS."""
    optics: tuple[ChannelOptics, ...] = ()
    """One for each channel of a plane, or none."""
    dpi: Pair | None = None
    """The resolution for printing, which need not say anything about the scene."""
    icc: bytes | None = None
    exif: bytes | None = None
    """A TIFF structure, with no orientation: the pixels are upright."""
    fits_header: str | None = None
    geotiff: tuple[tuple[int, int, str | tuple[float, ...]], ...] = ()
    """The code, type and value of the tags that place the picture on the Earth."""
    psf_layout: str | None = None
    """In a file of saved PSFs, the JSON that says which kernel is which."""

    def but(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    def labels(self, channels: int) -> list[str]:
        """A name for each of a result's channels, alpha included, or none at all."""
        names = list(self.channel_names or (("red", "green", "blue") if self.colour else ()))
        if self.planes > 1:
            names = [f"{name} z{plane}" for plane in range(self.planes) for name in names]
        names += ["alpha"] * self.alpha
        return names if len(names) == channels else []

    def with_pixel_size(self, rows: Any, columns: Any, unit: Any, planes: Any = None) -> Self:
        """Add the sizes that a file states, unless they are missing or make no sense."""
        name, size = _SPELLINGS.get(str(unit).strip().lower()), positive_pair(rows, columns)
        if name is None or size is None:
            return self
        spacing = positive_pair(planes, planes)
        return self.but(pixel_size=size, unit=name, plane_spacing=spacing and spacing[0])

    def pixel_size_in(self, unit: str) -> Pair | None:
        """The pixel size in another unit, if it is known and of the same kind."""
        for scale in (MICROMETRES, ARCSECONDS):
            if self.pixel_size and self.unit in scale and unit in scale:
                factor = scale[self.unit] / scale[unit]
                return self.pixel_size[0] * factor, self.pixel_size[1] * factor
        return None

    def dots_per_inch(self) -> Pair | None:
        """The pixel size, or else the print resolution, for formats that know only the latter."""
        size = self.pixel_size_in("inch")
        return (1 / size[0], 1 / size[1]) if size else self.dpi

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_defaults=True)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        return cls.model_validate_json(json.dumps(fields))


def positive_pair(first: Any, second: Any) -> Pair | None:
    """Two numbers from a header, or None unless both are finite and positive."""
    try:
        pair = float(first), float(second)
    except (TypeError, ValueError, ZeroDivisionError):
        return None
    return pair if all(0 < value < math.inf for value in pair) else None
