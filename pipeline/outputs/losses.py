"""The kinds of metadata that a file format can lose."""

from ..formats.base.metadata import Metadata
from ..formats.base.photo import differs_from_srgb
from ..formats.base.units import MICROMETRES

WORDS = {
    "alpha": "the alpha channel",
    "profile": "the colour profile",
    "curve": "the response curve",
    "names": "the channel names",
    "colours": "the channel colours",
    "optics": "the optics and wavelengths",
    "size": "the pixel size",
    "angle": "the pixel size on the sky",
    "steps": "the steps in z or time",
    "times": "the uneven times",
    "origin": "the position",
    "labels": "the coordinates",
    "sky": "the sky coordinates",
    "spectrum": "the spectral axis",
    "map": "the map coordinates",
    "no-data": "the no-data value",
}
"""How a message names each kind that a format's `keeps` can list."""
_NO_DATA_TAG = 42113


def stated_in(metadata: Metadata) -> list[str]:
    """The keys of `WORDS` for which this metadata holds a value."""
    header, lapse = metadata.fits_header or "", metadata.times > 1
    on_sky = "CTYPE1" in header
    # Channel names, and even steps in known units, have entries of their own below.
    irregular = [
        one
        for one in metadata.coordinates
        if not (one.axis == "c" and metadata.channel_names) and (one.axis != "t" or lapse)
        if not (one.is_regular and (one.axis == "t" or (one.axis in "zyx" and metadata.unit)))
    ]
    present = {
        "alpha": metadata.alpha,
        "profile": metadata.icc,
        "curve": differs_from_srgb(metadata),
        "names": metadata.channel_names and not metadata.colour,
        "colours": metadata.channel_colours,
        "optics": any(one.aperture or one.emission or one.excitation for one in metadata.optics),
        "size": metadata.pixel_size and metadata.unit in MICROMETRES,
        "angle": metadata.pixel_size and metadata.unit not in (*MICROMETRES, None) and not on_sky,
        "steps": (metadata.planes > 1 and metadata.plane_spacing) or (lapse and metadata.time_step),
        "times": any(one.axis == "t" for one in irregular),
        "origin": metadata.unit in MICROMETRES and any(metadata.origin or ()),
        "labels": any(one.axis != "t" for one in irregular),
        "sky": on_sky,
        "spectrum": "c" in metadata.fits_axes and ("CRVAL3" in header or "CRVAL4" in header),
        "map": any(code != _NO_DATA_TAG for code, _, _ in metadata.geotiff),
        "no-data": metadata.no_data is not None,
    }
    return [name for name, stated in present.items() if stated]
