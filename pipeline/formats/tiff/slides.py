"""What the scanners of Aperio and Hamamatsu say of a slide."""

from tifffile import TiffPage

from ..base.metadata import Metadata
from ..base.optics import ChannelOptics
from ..base.units import converted, number, positive

_LENS, _CENTRE_X, _CENTRE_Y, _FOCUS = 65421, 65422, 65423, 65424


def with_aperio(metadata: Metadata, page: TiffPage) -> Metadata:
    """Its description is `header|key = value|...`, with positions in millimetres."""
    pairs = (item.partition("=") for item in page.description.split("|")[1:])
    notes = {key.strip(): value.strip().replace(",", ".") for key, _, value in pairs}
    metadata = metadata.with_pixel_size(notes.get("MPP"), notes.get("MPP"), "micrometer")
    top, left = (converted(notes.get(side), "mm", "µm") for side in ("Top", "Left"))
    return _with_lens(metadata.with_origin(None, top, left), page, notes.get("AppMag"))


def with_hamamatsu(metadata: Metadata, pages: list[TiffPage]) -> Metadata:
    """Its tags give the picture's centre and each plane's focus, in nanometres."""
    page = pages[0]
    y, x, z = (converted(page.tags.valueof(k), "nm", "µm") for k in (_CENTRE_Y, _CENTRE_X, _FOCUS))
    if metadata.pixel_size and y is not None and x is not None:
        y -= metadata.pixel_size[0] * (page.imagelength - 1) / 2
        x -= metadata.pixel_size[1] * (page.imagewidth - 1) / 2
        metadata = metadata.with_origin(z if len(pages) > 1 else None, y, x)
    last = converted(pages[-1].tags.valueof(_FOCUS), "nm", "µm")
    if len(pages) > 1 and z is not None and last is not None:
        metadata = metadata.but(plane_spacing=positive(abs(last - z) / (len(pages) - 1)))
    return _with_lens(metadata, page, page.tags.valueof(_LENS))


def _with_lens(metadata: Metadata, page: TiffPage, magnification: object) -> Metadata:
    if not (power := number(magnification)) or power < 0:
        return metadata
    lens = ChannelOptics(magnification=power, microscope="other")
    return metadata.but(optics=(lens,) * page.samplesperpixel)
