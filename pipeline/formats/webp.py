"""WebP, which is only read."""

from .base.format import Format, by_pillow

FORMATS = (Format("WebP", (".webp",), b"RIFF....WEBP", by_pillow("WebP")),)
