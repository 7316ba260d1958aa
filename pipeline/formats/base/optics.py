"""What a file says about the microscope that recorded it."""

from collections.abc import Iterable
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict

Microscope = Literal["widefield", "confocal", "other"]

_USUAL_INDEX = {"air": 1.0, "dry": 1.0, "water": 1.333, "sil": 1.406, "glyc": 1.47, "oil": 1.515}


class ChannelOptics(BaseModel):
    """One channel's optics as the file states them, even if they cannot be true."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    aperture: float | None = None
    immersion_index: float | None = None
    magnification: float | None = None
    """From the specimen to the intermediate image: without a scan zoom or a scan head's lenses."""
    emission: float | None = None
    """In nanometres, as is `excitation`."""
    excitation: float | None = None
    microscope: Microscope | None = None
    """`other` is a kind that has no model here: transmitted light, two-photon, a light sheet."""
    transmitted: bool | None = None
    """True for bright-field, phase contrast and DIC, to which no fluorescence PSF applies."""
    pinhole: float | None = None
    """Its physical diameter in micrometres. A scan head magnifies by a factor that files omit."""
    airy_units: float | None = None
    """The pinhole's diameter in Airy units at `emission`, if the file's convention is known."""

    def but(self, **changes: object) -> Self:
        return self.model_copy(update=changes)

    def as_transmitted(self) -> Self:
        return self.but(microscope="other", transmitted=True)

    def as_spinning_disc(self) -> Self:
        """A spinning disc lies in the intermediate image, so its pinholes' size is known."""
        return self.but(microscope="confocal", airy_units=self.projected_pinhole)

    @property
    def projected_pinhole(self) -> float | None:
        """`pinhole` in Airy units, if nothing but `magnification` lies before it."""
        if not (self.pinhole and self.magnification and self.aperture and self.emission):
            return None
        airy_diameter = 1.22e-3 * self.emission / self.aperture
        return round(self.pinhole / self.magnification / airy_diameter, 3)


def usual_index(immersion: str | None) -> float | None:
    """The refractive index of a medium that is only named, as in `Oil` or `WaterDipping`."""
    name = (immersion or "").strip().lower()
    return next((index for start, index in _USUAL_INDEX.items() if name.startswith(start)), None)


def exciting_line(lasers: Iterable[float | None], band: tuple[float, float]) -> float | None:
    """Which of several lasers excites a detection band: the longest below its start.

    Bio-Formats chooses so too. Failing that, it is the longest below the band's middle.
    """
    lines = sorted(filter(None, lasers))
    for limit in (band[0], sum(band) / 2):
        if below := [line for line in lines if line < limit]:
            return below[-1]
    return None
