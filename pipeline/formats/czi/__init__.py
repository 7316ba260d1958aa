"""Zeiss's CZI."""

from ..base.format import Format, on_call

FORMATS = (
    Format(
        "CZI",
        (".czi",),
        b"ZISRAWFILE",
        on_call(__name__, "reading.open_czi"),
        parts=on_call(__name__, "reading.list_parts"),
    ),
)
