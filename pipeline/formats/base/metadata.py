"""What a file says about its picture, in one form for all formats."""

import json
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict

from .coordinates import Coordinate, as_numbers, is_rising_evenly
from .optics import ChannelOptics
from .units import SECONDS, converted, number, positive, unit_named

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
    gamma: float | None = None
    """The power that turns samples into light, if the file states it."""
    camera_raw: bool = False
    """The samples are linear, with white at 65535. Formats for display get sRGB's curve."""
    lossy: bool = False
    """The samples were compressed with loss, or smoothed by a camera."""
    no_data: float | None = None
    gain: float | None = None
    """Samples for each photon. It, the offset and the read noise are in the samples' units."""
    offset: float | None = None
    read_noise: float | None = None
    channel_names: tuple[str, ...] = ()
    channel_colours: tuple[str, ...] = ()
    """How a viewer shows each channel of a plane, as RRGGBB."""
    samples: int = 1
    """3 or 4 where a stack's channels are red, green, blue and perhaps alpha, and are restored
    like any others. Writers interleave them again."""
    planes: int = 1
    """The number of z-planes."""
    plane_spacing: float | None = None
    pixel_size: Pair | None = None
    unit: str | None = None
    """Of the steps and origins in space: a name in MICROMETRES or ARCSECONDS, if one is stated."""
    origin: Pair | None = None
    """The place of the first pixel, such as the stage's position."""
    plane_origin: float | None = None
    times: int = 1
    """The time points of a result. Readers leave it at 1."""
    time_step: float | None = None
    time_origin: float | None = None
    time_unit: str | None = None
    """A name in SECONDS, if one is stated."""
    optics: tuple[ChannelOptics, ...] = ()
    """One for each channel of a plane, or none."""
    coordinates: tuple[Coordinate, ...] = ()
    """An xarray's own, and times that are not evenly spaced."""
    dpi: Pair | None = None
    """The resolution for printing, which need not say anything about the scene."""
    icc: bytes | None = None
    colour_chunks: tuple[tuple[str, bytes], ...] = ()
    """The curve and the primaries, as PNG's chunks state them."""
    exif: bytes | None = None
    """A TIFF structure, with no orientation: the pixels are upright."""
    fits_header: str | None = None
    fits_axes: str = ""
    """The letters that the header's axes were taken for, last axis first."""
    fits_tables: bytes = b""
    """The extensions that the header's coordinates refer to, as they were stored."""
    bottom_up: bool = False
    """The file says that its first row is the lowest. Formats for viewing get it last."""
    geotiff: tuple[tuple[int, int, str | tuple[float, ...]], ...] = ()
    """The code, type and value of the tags that place the picture on the Earth."""
    psf_layout: str | None = None
    """In a file of saved PSFs, the JSON that says which kernel is which."""

    def but(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    @property
    def plane_ratio(self) -> float | None:
        """The planes' spacing over the pixels' size."""
        size = self.pixel_size
        return self.plane_spacing / max(size) if self.plane_spacing and size else None

    def labels(self, channels: int) -> list[str]:
        """A name for each of a result's channels, alpha included, or none at all."""
        names = list(self.channel_names or (("red", "green", "blue") if self.colour else ()))
        if self.planes > 1:
            names = [f"{name} z{plane}" for plane in range(self.planes) for name in names]
        names += ["alpha"] * self.alpha
        return names if len(names) == channels else []

    def interleaved(self, channels: int) -> int:
        """How many neighbouring channels belong to one pixel, as its colours and alpha."""
        if self.colour or self.alpha:
            return channels
        return 1 if channels % self.samples else self.samples

    def with_pixel_size(self, rows: Any, columns: Any, unit: Any, planes: Any = None) -> Self:
        """Add the sizes that a file states, unless they are missing or make no sense."""
        name, size = unit_named(unit), positive_pair(rows, columns)
        if name is None or name in SECONDS or size is None:
            return self
        return self.but(pixel_size=size, unit=name, plane_spacing=positive(planes))

    def with_origin(self, plane: Any, row: Any, column: Any) -> Self:
        """Add the position that a file states, in `unit`, or else in micrometres."""
        z, y, x = map(number, (plane, row, column))
        if z is None and y is None and x is None:
            return self
        return self.but(
            origin=None if y is None and x is None else (y or 0.0, x or 0.0),
            plane_origin=z,
            unit=self.unit if self.pixel_size else self.unit or "micrometer",
        )

    def with_time(self, step: Any, unit: Any, origin: Any = None) -> Self:
        step, origin, name = positive(step), number(origin), unit_named(unit)
        if step is None and origin is None:
            return self
        return self.but(
            time_step=step, time_origin=origin, time_unit=name if name in SECONDS else None
        )

    def with_times(self, times: Iterable[Any], unit: str) -> Self:
        """Add the times of the frames: their mean step, and each one if that does not give it."""
        moments = np.array([number(time) for time in times], float)
        if len(moments) < 2 or not np.isfinite(moments).all():
            return self
        timed = self.with_time((moments[-1] - moments[0]) / (len(moments) - 1), unit, moments[0])
        if is_rising_evenly(moments) or not timed.time_step:
            return timed
        own = Coordinate.of("t", "t", moments, {"units": timed.time_unit})
        return timed.but(coordinates=(*self.coordinates, own))

    def moments(self) -> list[float]:
        """The time of each of a result's time points in `time_unit`, if they are known."""
        for own in self.coordinates:
            if own.axis == "t" and len(times := as_numbers(own.values)) == self.times:
                return list(times.tolist())
        if self.time_origin is None:
            return []
        return [self.time_origin + k * (self.time_step or 0) for k in range(self.times)]

    def with_channels(
        self,
        names: Iterable[str | None] = (),
        colours: Iterable[str | None] = (),
        optics: Iterable[ChannelOptics] = (),
    ) -> Self:
        """Add names and colours if every channel has one, and optics if any is stated."""
        names, colours, optics = tuple(names), tuple(colours), tuple(optics)
        return self.but(
            channel_names=names if all(names) else (),
            channel_colours=colours if all(colours) else (),
            optics=optics if any(one != ChannelOptics() for one in optics) else (),
        )

    def for_channels(self, count: int) -> Self:
        """Without what was said of another number of channels."""
        each = ("channel_names", "channel_colours", "optics")
        return self.but(**{field: () for field in each if len(getattr(self, field)) != count})

    def pixel_size_in(self, unit: str) -> Pair | None:
        """The pixel size in another unit, if it is known and of the same kind."""
        rows, columns = (converted(n, self.unit, unit) for n in self.pixel_size or (None, None))
        return positive_pair(rows, columns)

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
    rows, columns = positive(first), positive(second)
    return (rows, columns) if rows and columns else None
