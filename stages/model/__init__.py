"""The types that stages exchange, and the registry that graphs find stages in."""

from ..operators.arrays import Array
from .frames import Frames
from .inputs import Inputs
from .observation import Observation
from .ports import Constraint, Image, Patches, Psfs, Window, centres_of, label_image, label_psfs
from .registry import Footprint, Parameters, Step, stage
from .source import Source
from .steps import Estimate, Level
