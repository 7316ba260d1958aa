"""Which kernel of a saved PSF file belongs to which place, frame and channel."""

import hashlib
from typing import Any, Self

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    FiniteFloat,
    NonNegativeInt,
    PositiveInt,
    ValidationError,
)

from ....stages.errors import InputError
from ....stages.operators.boxes import spread_boxes
from ..frames import FrameSet

_FORMAT = 1


class PsfLayout(BaseModel):
    """The kernels run over patches, then frames, then channels."""

    model_config = ConfigDict(frozen=True, defer_build=True, ser_json_inf_nan="strings")

    format: int = _FORMAT
    picture_shape: tuple[PositiveInt, PositiveInt]
    """The rows and columns of the picture that the PSFs were made for."""
    centres: list[tuple[FiniteFloat, FiniteFloat]] = Field(min_length=1)
    """Each patch's row and column; they form a grid, row by row."""
    frames: list[NonNegativeInt] = Field(default=[0], min_length=1)
    """The frames that have a PSF, counted from 0."""
    frame_count: PositiveInt | None = None
    """All the frames, with those that were left out."""
    channels: PositiveInt = 1
    digest: str | None = None
    """A hash of the frames that the PSFs were found on."""
    calibration: dict[str, tuple[list[str], Any]] | None = None
    """What that run measured on them: each variable's dimensions and values."""
    within: list[tuple[int, int]] | None = None
    """If it measured only a part, the start and the stop of its rows and of its columns."""

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.centres), len(self.frames), self.channels

    @classmethod
    def parse(cls, text: str, name: str) -> Self:
        try:
            layout = cls.model_validate_json(text)
        except ValidationError as error:
            fault = error.errors()[0]
            place = ".".join(map(str, fault["loc"]))
            raise InputError(
                f"The PSF {name} has a faulty layout: {place}: {fault['msg']}."
            ) from None
        if layout.format > _FORMAT:
            raise InputError(
                f"The PSF {name} is of the newer format {layout.format}. Upgrade unsmear."
            )
        return layout

    def is_for(self, frames: FrameSet) -> bool:
        """Whether these are the very frames that the PSFs were found on."""
        return (
            self.digest is not None
            and self.frame_count == len(frames.sources)
            and self.digest == digest_of(frames)
        )

    def check_fits(self, frames: FrameSet, name: str) -> None:
        """One PSF suits a picture of any size; a field only the size that it was made for."""
        left_out = sorted(set(range(min(self.frame_count or 0, 10**4))) - set(self.frames))
        if left_out and len(self.frames) != len(frames.sources) and not self.is_for(frames):
            numbers = ", ".join(str(frame + 1) for frame in left_out)
            raise InputError(
                f"The PSF {name} has no kernel for frame {numbers} of {self.frame_count}, which "
                "the run that saved it left out. Leave it out here too."
            )
        if len(self.centres) == 1:
            return
        rows, columns = self.picture_shape
        if self.picture_shape != frames.shape[1:]:
            raise InputError(
                f"The PSF field {name} was made for a picture of {columns} × {rows} pixels, but "
                f"{frames.sources[0].name} is {frames.shape[2]} × {frames.shape[1]}."
            )
        down, across = map(np.unique, np.transpose(self.centres))
        inside = min(down[0], across[0]) >= -1 and down[-1] <= rows and across[-1] <= columns
        is_grid = len(down) * len(across) == len(self.centres)
        if not (inside and is_grid and self.centres == [(y, x) for y in down for x in across]):
            raise InputError(
                f"The centres of the PSF field {name} must form a rectangular grid inside the "
                "picture, listed row by row."
            )


def digest_of(frames: FrameSet) -> str:
    """A hash of the frames' sizes and some of their samples, so that a copy has the same."""
    digest = hashlib.sha256()
    for source in frames.planes_as_channels().sources:
        digest.update(f"{source.shape} {source.dtype}".encode())
        for box in spread_boxes(source.shape, 64, 2):
            digest.update(source.read(*box).tobytes())
    return digest.hexdigest()[:32]
