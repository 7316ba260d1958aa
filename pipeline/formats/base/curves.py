"""The response curves that files state, as the power that turns their samples into light."""

from collections.abc import Mapping

from .metadata import Metadata

COLOUR_CHUNKS = ("cICP", "mDCV", "cLLI", "sRGB", "gAMA", "cHRM")
_SRGB = 2.2
# By the codes of ITU-T H.273. PQ (16) and HLG (18) are no powers; these fit them near white paper.
_TRANSFERS = {4: 2.2, 5: 2.8, 8: 1.0, 13: _SRGB, 16: 4.8, 17: 2.6, 18: 3.0}
_TRANSFERS |= dict.fromkeys((1, 6, 7, 11, 12, 14, 15), 2.0)
_UNSPECIFIED = 2


def with_chunks(metadata: Metadata, chunks: Mapping[str, bytes]) -> Metadata:
    """Add PNG's chunks on colour. cICP goes before a profile, that before sRGB, and gAMA last."""
    gamma = _TRANSFERS.get(chunks["cICP"][1]) if len(chunks.get("cICP", b"")) == 4 else None
    if gamma is None and not metadata.icc:
        stored = int.from_bytes(chunks.get("gAMA", b""))
        plausible = round(1e5 / stored, 2) if 1e4 <= stored <= 1e6 else None
        gamma = _SRGB if "sRGB" in chunks else plausible
    curved = metadata.tone_curve if gamma is None else gamma != 1
    return metadata.but(colour_chunks=tuple(chunks.items()), gamma=gamma, tone_curve=curved)


def with_code_points(metadata: Metadata, primaries: int, transfer: int) -> Metadata:
    """Add what HEIF and AVIF state in place of a profile."""
    if metadata.icc or _UNSPECIFIED in (primaries, transfer):
        return metadata
    return with_chunks(metadata, {"cICP": bytes([primaries, transfer, 0, 1])})


def differs_from_srgb(metadata: Metadata) -> bool:
    """Whether the picture would be shown wrongly without its chunks on colour."""
    if code_points := dict(metadata.colour_chunks).get("cICP"):
        return not metadata.icc and code_points[:2] != b"\1\15"
    return bool(metadata.colour_chunks) and metadata.gamma not in (None, _SRGB)
