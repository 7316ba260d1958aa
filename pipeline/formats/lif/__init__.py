"""Leica's LIF."""

from ..base.format import Format, on_call

FORMATS = (
    Format(
        "LIF",
        (".lif",),
        rb"\x70\0\0\0....\x2a",
        on_call(__name__, "reading.open_lif"),
        parts=on_call(__name__, "reading.list_parts"),
    ),
)
