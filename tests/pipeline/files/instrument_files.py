"""Small files of microscopes, scanners and cameras, put together from their formats' layouts."""

import io
import re
import struct
import zlib

import imagecodecs
import numpy as np
import tifffile
from PIL import Image


def _nikon_values(values):
    """Nikon's "lite variant": a type, a name and a value each. A list has no names."""
    pairs = values.items() if isinstance(values, dict) else (("", value) for value in values)
    coded = b""
    for name, value in pairs:
        kind = {bool: 1, int: 2, float: 6, str: 8}.get(type(value), 11)
        head = bytes([kind, len(name) + 1]) + f"{name}\0".encode("utf-16-le")
        if kind == 11:
            inner = _nikon_values(value)
            body = struct.pack("<IQ", len(value), len(head) + 12 + len(inner)) + inner
            body += bytes(8 * len(value))
        elif kind == 8:
            body = f"{value}\0".encode("utf-16-le")
        else:
            body = struct.pack({1: "?", 2: "<i", 6: "<d"}[kind], value)
        coded += head + body
    return coded


def _nikon_chunk(name, content, room=4072):
    return struct.pack("<IIQ", 0x0ABECEDA, room, len(content)) + name.ljust(room, b"\0") + content


def _nikon_plane(name, colour, modality, emission, samples):
    spectra = {
        f"m_{kind}Spectrum": {"pPoint": {"Point0": {"dTValue": 1.0, "dWavelength": float(nm)}}}
        for kind, nm in (("Emission", emission), ("Excitation", emission - 30))
    }
    notes = {"sDescription": name, "uiColor": colour, "uiModalityMask": modality}
    return notes | {"uiCompCount": samples, "pFluorescentProbe": spectra}


def write_nd2(
    path,
    pixels,
    seconds,
    compressed=False,
    colour=False,
    recorded=None,
    modes=(0x101, 0x401),
    zoom=1.0,
):
    """`pixels` are (t, position, z, y, x, components); a colour camera's are blue first."""
    times, positions, planes, rows, columns, components = pixels.shape
    frames = pixels.reshape(-1, rows, columns, components)[:recorded]
    attributes = {"uiWidth": columns, "uiHeight": rows, "uiComp": components}
    attributes |= {"uiWidthBytes": frames[0, 0].nbytes, "uiSequenceCount": len(frames)}
    attributes |= {"uiBpcInMemory": 16, "uiBpcSignificant": 16, "eCompression": 2 - 2 * compressed}
    stage = [{"dPosX": 100.0 * p, "dPosY": -5.0, "dPosName": f"well {p}"} for p in range(positions)]
    loops = {}
    for kind, settings in (
        (4, {"uiCount": planes, "dZStep": 0.5}),
        (2, {"Points": stage}),
        (1, {"uiCount": times, "dStart": 0.0, "dPeriod": 1e3, "dDuration": 0.0}),
    ):
        loops = {"eType": kind, "uLoopPars": settings} | (
            {"ppNextLevelEx": [loops]} if loops else {}
        )
    dyes = [("DAPI", 0xFF0000, modes[0], 450, 1), ("GFP", 0x00FF00, modes[1], 510, 1)]
    dyes = [("Colour", 0xFFFFFF, 0x102, 550, 3)] if colour else dyes
    channels = {f"a{c}": _nikon_plane(*dye) for c, dye in enumerate(dyes)}
    picture = {"bCalibrated": True, "dCalibration": 0.11, "dObjectiveMag": 60.0}
    picture |= {"dObjectiveNA": 1.4, "dRefractIndex1": 1.515, "dPinholeRadius": 25.0, "dZoom": zoom}
    picture["sPicturePlanes"] = {"uiCount": len(dyes), "sPlaneNew": channels}
    chunks = {
        b"ImageAttributesLV!": _nikon_values({"SLxImageAttributes": attributes}),
        b"ImageMetadataLV!": _nikon_values({"SLxExperiment": loops}),
        b"ImageMetadataSeqLV|0!": _nikon_values({"SLxPictureMetadata": picture}),
        b"CustomData|AcqTimesCache!": np.repeat(seconds, positions * planes).dot(1e3).tobytes(),
    }
    for number, frame in enumerate(frames):
        data = zlib.compress(frame.tobytes()) if compressed else frame.tobytes()
        chunks[b"ImageDataSeq|%d!" % number] = bytes(8) + data
    file = _nikon_chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32)
    index = b""
    for name, content in chunks.items():
        index += name + struct.pack("<QQ", len(file), len(content))
        file += _nikon_chunk(name, content)
    index += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(file))
    path.write_bytes(file + _nikon_chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", index))


def _zeiss_segment(kind, content):
    room = -(-len(content) // 32) * 32
    return struct.pack("<16sqq", kind, room, len(content)) + content.ljust(room, b"\0")


def _zeiss_data(pixels, compression):
    if compression == 4:
        return imagecodecs.jpegxr_encode(pixels, level=1.0)
    stored = np.ascontiguousarray(pixels[..., ::-1] if pixels.ndim == 3 else pixels)
    if compression == 6:
        return b"\3\1\1" + imagecodecs.zstd_encode(stored.view("u1").reshape(-1, 2).T.tobytes())
    return imagecodecs.zstd_encode(stored.tobytes()) if compression == 5 else stored.tobytes()


def write_czi(path, blocks, xml="<ImageDocument/>", compression=0, tags=""):
    """`blocks` are pairs of 16-bit pixels and their place, with `zoom` for a pyramid's."""
    body, entries, notes = b"", [], f"<METADATA><Tags>{tags}</Tags></METADATA>".encode()
    for pixels, place in blocks:
        sizes, zoom = dict(zip("YX", pixels.shape, strict=False)), place.get("zoom", 1)
        starts = {axis: place.get(axis, 0) for axis in "XYZCTSM"}
        kind = 4 if pixels.ndim == 3 else 1
        entry = struct.pack(
            "<2siqiiB5xi", b"DV", kind, 544 + len(body), 0, compression, zoom > 1, 7
        )
        for axis, start in starts.items():
            size = sizes.get(axis, 1)
            entry += struct.pack(
                "<4siifi", axis.encode(), start, size * (zoom if axis in sizes else 1), 0, size
            )
        data = _zeiss_data(pixels, compression)
        header = (struct.pack("<iiq", len(notes), 0, len(data)) + entry).ljust(256, b"\0")
        body += _zeiss_segment(b"ZISRAWSUBBLOCK", header + notes + data)
        entries.append(entry)
    directory = struct.pack("<i124x", len(entries)) + b"".join(entries)
    directory = _zeiss_segment(b"ZISRAWDIRECTORY", directory)
    metadata = struct.pack("<ii248x", len(xml.encode()), 0) + xml.encode()
    header = struct.pack("<ii40xiqq", 1, 0, 0, 544 + len(body), 544 + len(body + directory))
    start = _zeiss_segment(b"ZISRAWFILE", header.ljust(512, b"\0"))
    path.write_bytes(start + body + directory + _zeiss_segment(b"ZISRAWMETADATA", metadata))


def leica_series(name, pixels, axes, attachments="", columns=None):
    """`axes` are Leica's numbers, 0 for channels. Steps are 0.2 µm or 2 s; `columns` cuts rows."""
    channels = '<ChannelDescription DataType="0" Resolution="8" NameOfMeasuredQuantity="" Min="0"'
    channels += ' Max="255" Unit="" IsLUTInverted="0" BitInc="0" ChannelTag="{}" LUTName="{}"'
    channels += ' BytesInc="{}"/>'
    listed, dimensions = channels.format(0, "Gray", 0), ""
    for axis, size, stride in zip(axes, pixels.shape, pixels.strides, strict=True):
        size = columns if columns and axis == 1 else size
        origin, step = {4: (0, 2), 5: (500e-9, 10e-9)}.get(axis, (0, 0.2e-6))
        if axis == 0:
            tags = [3, 2, 1] if stride == 1 else [0] * size
            tables = enumerate(zip(tags, ("Green", "Red", "Blue"), strict=False))
            listed = "".join(channels.format(*own, c * stride) for c, own in tables)
        else:
            dimensions += f'<DimensionDescription DimID="{axis}" NumberOfElements="{size}" Unit=""'
            dimensions += f' Origin="{origin}" Length="{step * (size - 1)}" BitInc="0"'
            dimensions += f' BytesInc="{stride}"/>'
    described = f"<Channels>{listed}</Channels><Dimensions>{dimensions}</Dimensions>"
    image = f"<Image><ImageDescription>{described}</ImageDescription>{attachments}</Image>"
    memory = f'<Memory Size="{pixels.nbytes}" MemoryBlockID="{name}"/>'
    return name, pixels, f'<Element Name="{name}"><Data>{image}</Data>{memory}</Element>'


def write_lif(path, *series):
    children = "".join(xml for _, _, xml in series)
    xml = f'<Element Name="project"><Data><Experiment/></Data><Children>{children}</Children>'
    xml = f'<LMSDataContainerHeader Version="2">{xml}</Element></LMSDataContainerHeader>'
    file = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    for name, pixels, _ in series:
        file += struct.pack("<IIBQBI", 0x70, 2 * len(name) + 14, 0x2A, pixels.size, 0x2A, len(name))
        file += name.encode("utf-16-le") + pixels.tobytes()
    path.write_bytes(file)


def write_svs(path, tiles, shape, compression):
    """`tiles` are encoded, and 32 pixels a side. A thumbnail and a label follow."""
    header = f"Aperio Image Library v12.0.15\n{shape[1]}x{shape[0]} (32x32)"
    notes = f"{header}|AppMag = 20|MPP = 0.4990|Left = 25.5|Top = 23.25"
    common = {"photometric": "rgb", "metadata": None}
    with tifffile.TiffWriter(path) as tiff:
        options = {"shape": (*shape, 3), "dtype": "u1", "tile": (32, 32)} | common
        tiff.write(iter(tiles), compression=compression, description=notes, **options)
        tiff.write(np.zeros((8, 8, 3), "u1"), description=header, **common)
        tiff.write(np.zeros((300, 300, 3), "u1"), description="Aperio\nlabel 300x300", **common)


def write_ndpi(path, pixels):
    """One JPEG with a restart every 32 pixels, and a photograph of the glass. Gives the JPEG."""
    streams, file = [], bytearray(b"II*\0" + bytes(8))
    pointer = 4
    for picture, lens in ((pixels, 20.0), (np.zeros((304, 320, 3), "u1"), -1.0)):
        Image.fromarray(picture).save(
            out := io.BytesIO(), "JPEG", quality=90, subsampling=0, restart_marker_blocks=4
        )
        streams.append(jpeg := out.getvalue())
        scan = jpeg.index(b"\xff\xda") + 14
        restarts = re.compile(rb"\xff[\xd0-\xd7]").finditer(jpeg, scan)
        starts = [scan, *(marker.end() for marker in restarts)]
        rows, columns, _ = picture.shape
        tags = {
            256: [columns],
            257: [rows],
            258: [8, 8, 8],
            259: [7],
            262: [6],
            271: b"Hamamatsu\0",
        }
        tags |= {273: [len(file)], 277: [3], 278: [rows], 279: [len(jpeg)], 282: [20000, 1]}
        tags |= {283: [20000, 1], 296: [3], 530: [1, 1], 65420: [1], 65421: [lens]}
        tags |= {65422: [3_000_000], 65423: [-1_000_000], 65424: [0]}
        tags |= {65426: starts} if lens > 0 else {}
        file += jpeg
        entries = b""
        for code, value in tags.items():
            kind, letter = {271: (2, "B"), 282: (5, "I"), 283: (5, "I"), 65421: (11, "f")}.get(
                code, (9, "i") if 65422 <= code <= 65424 else (4, "I")
            )
            data = struct.pack(f"<{len(value)}{letter}", *value)
            inline = data if len(data) == 4 else struct.pack("<I", len(file))
            entries += struct.pack("<HHI", code, kind, 1 if kind == 5 else len(value)) + inline
            file += data
        file[pointer : pointer + 8] = struct.pack("<Q", len(file))
        pointer = len(file) + 2 + len(entries)
        # Offsets have 64 bits: the next directory's in full, and the tags' upper halves after it.
        file += struct.pack("<H", len(tags)) + entries + bytes(8 + 4 * len(tags))
    path.write_bytes(file)
    return streams[0]


def write_dng(path, light, black=512, white=12000, orientation=1, gains=(2, 1, 1.5)):
    """A Bayer mosaic of linear sRGB in which 1 is white, by a sensor whose primaries are sRGB's."""
    rows, columns = np.indices(light.shape[:2])
    colours = rows % 2 + columns % 2
    counts = black + (white - black) * (light / gains)[rows, columns, colours]
    from_xyz = [32406, -15372, -4986, -9689, 18758, 415, 557, -2040, 10570]
    matrix = (np.reshape(from_xyz, (3, 3)) / np.reshape(gains, (3, 1))).round().astype(int)
    tags = [
        (271, "s", 0, "Acme"),
        (272, "s", 0, "Box 1"),
        (274, "H", 1, orientation),
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50714, "H", 1, black),
        (50717, "H", 1, white),
        (50721, "2i", 9, [n for value in matrix.flat for n in (value, 10000)]),
        (50728, "2I", 3, [n for gain in gains for n in (1000, round(1000 * gain))]),
        (50778, "H", 1, 21),
    ]
    mosaic = counts.round().clip(0, white).astype("u2")
    tifffile.imwrite(path, mosaic, photometric="cfa", extratags=tags, metadata=None)
