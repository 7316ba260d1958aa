"""The extensions that a header's world coordinates cannot do without."""

import re
from typing import Any

DISTORTIONS = {"WCSDVARR": r"D[PQ]\d[A-Z]?\.EXTVER", "D2IMARR": r"D2IM\d\.EXTVER"}
"""The names of tables of distortion, and the cards that give the versions in use."""


def tables_of(header: Any, parts: Any) -> bytes:
    """Those of distortion, and those that list an axis's coordinates (`-TAB`), as stored."""
    wanted: set[tuple[str, Any]] = set()
    for key in header:
        wanted |= {(name, header[key]) for name, k in DISTORTIONS.items() if re.fullmatch(k, key)}
        if axis := re.fullmatch(r"PS(\d)_0([A-Z]?)", key):
            wanted.add((str(header[key]).upper(), header.get(f"PV{axis[1]}_1{axis[2]}", 1)))
    if "AXISCORR" in header:  # The earlier form of D2IM.
        wanted.add(("D2IMARR", 1))
    stored = b""
    for number, part in enumerate(parts):
        if (part.name, part.ver) in wanted:
            place = parts.fileinfo(number)
            place["file"].seek(place["hdrLoc"])
            stored += place["file"].read(place["datLoc"] + place["datSpan"] - place["hdrLoc"])
    return stored
