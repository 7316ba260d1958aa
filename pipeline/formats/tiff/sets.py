"""OME-TIFF in several files, of which only one, or a companion of pure XML, describes them all."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from xml.etree import ElementTree

from tifffile import TiffFile

from ....stages.errors import InputError
from ...storage import AnyPath, Url
from ..base.raster import Location


@contextmanager
def open_described(location: Location) -> Iterator[tuple[TiffFile, AnyPath]]:
    """Open a TIFF with the series of its whole set. Also yield the file that has the OME-XML."""
    source, member = location.path, location.path
    if not _is_xml(source):
        with _opened(source) as tiff:
            named = _metadata_file(tiff)
            if named is None:
                yield tiff, source
                return
        source = _beside(location, named)
    if not _is_xml(source):
        with _opened(source) as tiff:
            yield tiff, source
        return
    root = ElementTree.fromstring(source.read_bytes())
    if member == source:
        first = root.find(".//{*}TiffData/{*}UUID[@FileName]")
        if first is None:
            raise InputError(f"{location.name} is XML that names no OME-TIFF file.")
        member = _beside(location, first.attrib["FileName"])
    with _opened(member, ElementTree.tostring(root, "unicode")) as tiff:
        yield tiff, source


def file_of(tiff: TiffFile, location: Location) -> AnyPath:
    """The path of one of a set's files."""
    if isinstance(location.path, Url):
        return location.path.with_name(tiff.filename)
    return Path(tiff.filehandle.path)


@contextmanager
def _opened(path: AnyPath, xml: str | None = None) -> Iterator[TiffFile]:
    with ExitStack() as stack:
        source = stack.enter_context(path.open("rb")) if isinstance(path, Url) else path
        tiff = stack.enter_context(TiffFile(source, omexml=xml))
        if isinstance(path, Url) and len(tiff.pages):
            # tifffile looks for the other files only on a disk, and only if it lacks them.
            for uuid, name in _members(xml or tiff.ome_metadata).items():
                if name != path.name and uuid not in tiff._files and path.with_name(name).exists():
                    stream = stack.enter_context(path.with_name(name).open("rb"))
                    tiff._files[uuid] = TiffFile(stream, _root=tiff)
        yield tiff


def _members(xml: str | None) -> dict[str | None, str]:
    """The names of a set's files, by UUID."""
    if not xml or "FileName" not in xml:
        return {}
    root = ElementTree.fromstring(xml)
    named = root.iterfind(".//{*}TiffData/{*}UUID[@FileName]")
    return {e.text: e.attrib["FileName"] for e in named if e.text != root.get("UUID")}


def _is_xml(path: AnyPath) -> bool:
    with path.open("rb") as stream:
        return stream.read(2) not in (b"II", b"MM")


def _metadata_file(tiff: TiffFile) -> str | None:
    """The name of the file that has the OME-XML, if this one holds only pixels."""
    xml = tiff.ome_metadata or "" if len(tiff.pages) else ""
    if "BinaryOnly" not in xml:
        return None
    pointer = ElementTree.fromstring(xml).find("{*}BinaryOnly")
    return None if pointer is None else pointer.get("MetadataFile")


def _beside(location: Location, name: str) -> AnyPath:
    path = location.path.parent / name
    if not path.exists():
        raise InputError(
            f"{location.name} belongs to a set of OME-TIFF files, but {name} is not beside it."
        )
    return path
