"""What a file says about the microscope that recorded it."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict

Microscope = Literal["widefield", "confocal", "other"]


class ChannelOptics(BaseModel):
    """As the file states them, even if they cannot be true. Wavelengths are in nanometres."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    aperture: float | None = None
    immersion_index: float | None = None
    magnification: float | None = None
    emission: float | None = None
    excitation: float | None = None
    microscope: Microscope | None = None
    """`other` is a kind that has no model here: transmitted light, two-photon, a light sheet."""
    pinhole: float | None = None
    """Its diameter in micrometres, which the magnification projects onto the specimen."""

    def with_airy_units(self, units: float | None, wavelength: float | None) -> Self:
        """With the pinhole from its size in Airy units, in which a scan head's own lenses count."""
        if not (units and wavelength and self.aperture and self.magnification):
            return self
        airy = 1.22 * wavelength / 1000 / self.aperture
        return self.model_copy(update={"pinhole": round(units * airy * self.magnification, 3)})


_USUAL_INDEX = {"air": 1.0, "dry": 1.0, "water": 1.333, "sil": 1.406, "glyc": 1.47, "oil": 1.515}


def usual_index(immersion: str | None) -> float | None:
    """The refractive index of a medium that is only named, as in `Oil` or `WaterDipping`."""
    name = (immersion or "").strip().lower()
    return next((index for start, index in _USUAL_INDEX.items() if name.startswith(start)), None)
