"""What a file says about the microscope that recorded it."""

from typing import Literal

from pydantic import BaseModel, ConfigDict


class ChannelOptics(BaseModel):
    """As the file states them, even if they cannot be true. Wavelengths are in nanometres."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    aperture: float | None = None
    immersion_index: float | None = None
    magnification: float | None = None
    emission: float | None = None
    excitation: float | None = None
    microscope: Literal["widefield", "confocal", "other"] | None = None
    """`other` is a kind that has no model here: transmitted light, two-photon, a light sheet."""
    pinhole: float | None = None
    """Its physical diameter in micrometres, which the magnification projects onto the specimen."""
