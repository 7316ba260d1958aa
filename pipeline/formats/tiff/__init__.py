"""TIFF and OME-TIFF."""

from dataclasses import replace

from ..base.format import Format, on_call

_KEPT = ("alpha", "profile", "names", "colours", "optics")
_KEPT_GEOMETRY = ("size", "steps", "origin", "map", "no-data")
_TIFF = Format(
    "TIFF",
    (".tif", ".tiff", ".btf", ".tf8", ".svs", ".ndpi", ".lsm"),
    rb"II[*+]\x00|MM\x00[*+]",
    on_call(__name__, "reading.open_tiff"),
    parts=on_call(__name__, "reading.list_parts"),
    written_as=(".tif", ".tiff"),
    write=on_call(__name__, "writing.write"),
    keeps=(*_KEPT, *_KEPT_GEOMETRY, "angle"),
    top_down=True,
)
FORMATS = (
    _TIFF,
    replace(
        _TIFF,
        name="OME-TIFF",
        signature=rb"(\xef\xbb\xbf)?\s*<(\?xml|OME)",  # The companion of a set of files.
        written_as=(".ome.tif", ".ome.tiff"),
        write=on_call(__name__, "writing.write_ome"),
        keeps=(*_KEPT, *_KEPT_GEOMETRY, "times"),
    ),
)
