"""OME-TIFF in several files, of which only one, or a companion of pure XML, describes them all."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

from tifffile import TiffFile

from ....stages.errors import InputError
from ..base.raster import Location


@contextmanager
def described(location: Location) -> Iterator[tuple[TiffFile, Path]]:
    """A TIFF whose series are those of the location's whole set, and the file that describes it."""
    source, member = location.path, location.path
    if not _is_xml(source):
        with TiffFile(source) as tiff:
            named = _describer(tiff)
            if named is None:
                yield tiff, source
                return
        source = _beside(location, named)
    if not _is_xml(source):
        with TiffFile(source) as tiff:
            yield tiff, source
        return
    root = ElementTree.fromstring(source.read_bytes())
    if member == source:
        first = root.find(".//{*}TiffData/{*}UUID[@FileName]")
        if first is None:
            raise InputError(f"{location.name} is XML that names no OME-TIFF file.")
        member = _beside(location, first.attrib["FileName"])
    with TiffFile(member, omexml=ElementTree.tostring(root, "unicode")) as tiff:
        yield tiff, source


def _is_xml(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(2) not in (b"II", b"MM")


def _describer(tiff: TiffFile) -> str | None:
    xml = tiff.ome_metadata or "" if len(tiff.pages) else ""
    if "BinaryOnly" not in xml:
        return None
    pointer = ElementTree.fromstring(xml).find("{*}BinaryOnly")
    return None if pointer is None else pointer.get("MetadataFile")


def _beside(location: Location, name: str) -> Path:
    path = location.path.parent / name
    if not path.exists():
        raise InputError(
            f"{location.name} belongs to a set of OME-TIFF files, but {name} is not beside it."
        )
    return path
