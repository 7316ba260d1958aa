"""Where bytes are kept: local paths, and URLs that answer to the same few methods."""

from .files import (
    entries_of,
    files_under,
    lexists,
    lies_in,
    move,
    put,
    read_ranges,
    remove,
    replacing,
    same_file,
)
from .requests import RequestError
from .url import AnyPath, Url, is_url, path_for, redacted

__all__ = [
    "AnyPath",
    "RequestError",
    "Url",
    "entries_of",
    "files_under",
    "is_url",
    "lexists",
    "lies_in",
    "move",
    "path_for",
    "put",
    "read_ranges",
    "redacted",
    "remove",
    "replacing",
    "same_file",
]
