"""Numbers and metadata in words."""

from typing import Any

from ..inputs.frames import FrameSet


def as_text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.4g}" if abs(value) < 1e4 else f"{value:.0f}"
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_nested(member)}" for key, member in value.items())
    if isinstance(value, list):
        return ", ".join(map(_nested, value))
    return "automatic" if value is None else str(value)


def _nested(value: Any) -> str:
    return f"({as_text(value)})" if isinstance(value, list | dict) else as_text(value)


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def picture_facts(frames: FrameSet, in_3d: bool) -> dict[str, str]:
    """What the first frame's file says, by heading."""
    metadata = frames.metadata
    count, rows, columns = frames.shape
    kind = "colour" if metadata.colour else "grey" if count == 1 else f"{count} channels"
    size, how = metadata.pixel_size, "restored in 3-D" if in_3d else "each restored in 2-D"
    notes = {
        "colour profile": metadata.icc,
        "EXIF": metadata.exif,
        "FITS header": metadata.fits_header,
    }
    facts = {
        "Size": f"{columns:,} × {rows:,} pixels",
        "Samples": f"{kind}{' with alpha' * metadata.alpha}, {frames.dtype.name}",
        "Planes": f"{metadata.planes}, {how}" * (metadata.planes > 1),
        "Time points": f"{metadata.times:,}" * (metadata.times > 1),
        "Channels": ", ".join(metadata.channel_names),
        "Pixel size": f"{size[1]:.4g} × {size[0]:.4g} {metadata.unit}" if size else "",
        "Metadata": ", ".join(name for name, content in notes.items() if content),
    }
    return {heading: fact for heading, fact in facts.items() if fact}
