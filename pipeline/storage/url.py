"""An fsspec URL with the methods of a `Path`. It retries each request, and hides its credentials.

It is no `os.PathLike`, so that nothing can take it for a local file.
"""

import hashlib
import os
import posixpath
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, Literal, NamedTuple, Self
from urllib.parse import unquote

from ...stages.errors import InputError
from .retries import Result, retry_request

Guard = Callable[[], None]
"""Called just before a write takes effect. It forbids the write by raising."""
WINDOWS = os.name == "nt"
_URL = re.compile(
    r"(?P<scheme>(?:\w+::)*[a-z][a-z\d+.-]+)://"
    # A password may contain a slash. Digits before a slash are a port, not a password.
    r"(?:(?P<login>[^/]*|[^/:@\[]+:(?!\d*/|:)[^@]*)@)?(?P<path>.*?)"
    r"(?P<tail>::\w+(?:://|::).*)?",
    re.DOTALL | re.IGNORECASE,
)
_WEB, _S3 = ("http", "https"), ("s3", "s3a")
_OBJECT_STORES = (*_S3, "gs", "gcs", "az", "abfs", "abfss", "oss", "memory")
_STORE_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_ZARR_METADATA = (*_STORE_MARKERS, ".zattrs", ".zmetadata")


class Status(NamedTuple):
    st_size: int
    version: str
    """The ETag or the time of modification, which changes with the content."""


@dataclass(frozen=True, order=True, repr=False)
class Url:
    scheme: str
    path: str
    """It starts with the bucket or the host."""
    login: str = ""
    tail: str = ""
    """A web address's query, or the rest of a chain such as `zip://a.tif::s3://b/c.zip`."""
    listed_type: str | None = field(default=None, compare=False)
    """The type that a folder's listing gave, which saves a request for each entry."""

    def __str__(self) -> str:
        # A lone name before the @ is a user or a container, but on the web it may be a token.
        public = self.login and ":" not in self.login and self.protocol not in (*_WEB, *_S3)
        tail = f"::{redacted(self.tail[2:])}" if self.tail.startswith("::") else ""
        return f"{self.scheme}://{f'{self.login}@' if public else ''}{self.path}{tail}"

    __repr__ = __str__

    def __truediv__(self, name: str) -> Self:
        path = posixpath.normpath(f"{self.path}/{name}") if name else self.path
        return replace(self, path=path if self.path else path.lstrip("/"), listed_type=None)

    def __rtruediv__(self, folder: Path) -> Self:
        """`folder / url` is the URL, as with an absolute path."""
        return self

    @property
    def protocol(self) -> str:
        return self.scheme.rpartition("::")[2]

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @property
    def stem(self) -> str:
        return PurePosixPath(self.name).stem

    @property
    def parent(self) -> Self:
        return replace(self, path=self.path.rpartition("/")[0] or self.path, listed_type=None)

    @property
    def parents(self) -> list[Self]:
        return [] if self.parent == self else [self.parent, *self.parent.parents]

    @property
    def on_web(self) -> bool:
        return self.protocol in _WEB

    @property
    def read_only(self) -> bool:
        return self.protocol in (*_WEB, "zip", "tar", "github", "reference")

    @property
    def has_folders(self) -> bool:
        """False in an object store, where a folder is only a prefix of its files' names."""
        return self.protocol not in _OBJECT_STORES

    def with_name(self, name: str) -> Self:
        return self.parent / name

    def absolute(self) -> Self:
        return self

    resolve = absolute

    def exists(self) -> bool:
        return self._type() is not None

    def is_dir(self) -> bool:
        return (self.listed_type or self._type()) == "directory"

    def is_file(self) -> bool:
        return (self.listed_type or self._type()) == "file"

    def stat(self) -> Status:
        details = self.request(lambda system, path: system.info(path))
        if details.get("size") is None:  # a web server need not state it
            data = self.read_bytes()
            return Status(len(data), hashlib.sha256(data).hexdigest())
        return _status(details)

    def iterdir(self) -> Iterator[Self]:
        for details in self.request(lambda system, path: system.ls(path, detail=True)):
            name = details["name"].rstrip("/").rpartition("/")[2]
            # S3's console marks a folder with an empty object of that name.
            if not (details["name"].endswith("/") and details["type"] == "file"):
                yield replace(self / name, listed_type=details["type"])

    def files(self) -> dict[str, Status]:
        """All files below this folder, by their relative names. A web server lists none."""

        def find(system: Any, path: str) -> dict[str, Status]:
            strict = {"on_error": "raise"} if self.has_folders else {}
            prefix = f"{path.rstrip('/')}/" if path else ""
            return {
                name.removeprefix(prefix): _status(details)
                for name, details in system.find(path, detail=True, **strict).items()
                if name.startswith(prefix) and not name.endswith("/")
            }

        with suppress(FileNotFoundError):
            if not self.on_web:
                return self.request(find)
        return {}

    def open(self, mode: Literal["rb"]) -> BinaryIO:
        from .streams import open_ranges

        return open_ranges(self.name, self.stat().st_size, self.read_range)

    def read_bytes(self) -> bytes:
        # Allowed several connections, s3fs would first spend a request on the size.
        options = {"max_concurrency": 1} if self.scheme in _S3 else {}
        return bytes(self.request(lambda system, path: system.cat_file(path, **options)))

    def read_range(self, start: int, stop: int) -> bytes:
        data = bytes(
            self.request(lambda system, path: system.cat_file(path, start=start, end=stop))
        )
        # A simple web server ignores the range, and sends the whole file.
        return data[start:stop] if len(data) > stop - start else data

    def write_bytes(self, data: bytes) -> None:
        self.parent.mkdir(parents=True, exist_ok=True)
        self.request(lambda system, path: system.pipe_file(path, data))

    def upload(self, file: Path, guard: Guard | None = None) -> None:
        """Replace this file with a local one."""
        from . import s3

        if self.scheme in _S3:
            s3.upload(file, self, guard)
            return
        self.parent.mkdir(parents=True, exist_ok=True)
        if guard:
            guard()
        self.request(lambda system, path: system.put_file(str(file), path))

    def move_to(self, target: "Url") -> None:
        """Rename this file. An object store copies it instead, and leaves the original."""
        from . import s3

        destination = target.request(lambda _, path: path)
        if self.scheme in _S3:
            s3.copy(self, target)
        elif self.has_folders:
            target.unlink(missing_ok=True)
            self.request(lambda system, path: system.mv(path, destination))
        else:
            self.request(lambda system, path: system.cp_file(path, destination))

    def mkdir(self, parents: bool, exist_ok: bool) -> None:
        if self.has_folders:
            self.request(lambda system, path: system.makedirs(path, exist_ok=True))

    def rmdir(self) -> None:
        if self.has_folders and not any(self.iterdir()):
            self.request(lambda system, path: system.rmdir(path))

    def unlink(self, missing_ok: bool) -> None:
        with suppress(FileNotFoundError):
            self.request(lambda system, path: system.rm_file(path))

    def remove_tree(self) -> None:
        """Delete this folder. fsspec's `rm` would take brackets and stars in it for a pattern."""
        from . import s3

        if self.scheme in _S3:
            s3.delete_all(self, list(self.files()))
            return
        for name in self.files():
            (self / name).unlink(missing_ok=True)
        if self.has_folders and self.is_dir():
            for folder in self.iterdir():
                folder.remove_tree()
            self.rmdir()

    def request(self, call: Callable[[Any, str], Result]) -> Result:
        """Return `call(file_system, path)`, which is repeated if the server fails."""
        password = self.login.rpartition(":")[2]
        secrets = password if password not in str(self) else "", self.tail
        try:
            return retry_request(str(self), lambda: call(*self._file_system()), secrets)
        except PermissionError as error:
            # Zarr looks for each of these, and many web servers answer 403 for what they lack.
            if self.on_web and self.name in _ZARR_METADATA:
                raise FileNotFoundError(*error.args, str(self)) from None
            raise

    def _type(self) -> str | None:
        """Whether this is a "file" or a "directory", or None if it does not exist."""
        details: dict[str, Any] = {}
        try:
            details = self.request(lambda system, path: system.info(path))
        except (FileNotFoundError, NotADirectoryError):
            pass
        except PermissionError:
            if self._is_store_on_web():
                return "directory"
            raise
        if details.get("mimetype", "text/html") == "text/html" and self._is_store_on_web():
            return "directory"
        return details.get("type")

    def _is_store_on_web(self) -> bool:
        """A web server answers for a folder with a page or an error, so only its files can tell."""
        candidate = self.on_web and self.name not in _ZARR_METADATA
        return candidate and any((self / marker).exists() for marker in _STORE_MARKERS)

    def _file_system(self) -> tuple[Any, str]:
        """fsspec's file system for this URL, and the path within it."""
        import fsspec

        if self.protocol in _S3 and self.login:
            raise InputError(
                f"{self}: S3 takes no keys in the address. "
                "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY instead."
            )
        if self.protocol not in (*fsspec.available_protocols(), *fsspec.registry):
            raise InputError(f"{self}: fsspec knows no kind of address {self.protocol}://.")
        options: dict[str, Any] = {"use_listings_cache": False}
        if self.scheme in _S3:
            # botocore and s3fs try only once, so that `retry_request` alone bounds the tries.
            configured = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
            once = {"retries": {"total_max_attempts": 1}, "max_pool_connections": 32}
            options["config_kwargs"] = once | configured
        login = f"{self.login}@" if self.login else ""
        try:
            address = f"{self.scheme}://{login}{self.path}{self.tail}"
            system, path = fsspec.core.url_to_fs(address, **options)
        except ImportError as error:
            in_extra = self.protocol in (*_S3, *_WEB)
            remedy = 'Install it with: pip install "unsmear[cloud]"' if in_extra else f"{error}."
            message = f"{self}: {self.protocol}:// needs another package. {remedy}"
            raise InputError(message) from None
        if self.scheme in _S3:
            system.retries = 1
        return system, path


AnyPath = Path | Url


def is_url(name: object) -> bool:
    return isinstance(name, Url) or (isinstance(name, str) and bool(_URL.fullmatch(name)))


def path_for(name: "str | os.PathLike[str] | Url") -> AnyPath:
    """The local path, with `~` expanded, or the URL that a user has named."""
    if isinstance(name, Url):
        return name
    text = os.fspath(name)
    # A URL that went through `Path` has lost a slash, and must not become a local folder.
    if re.match(r"(s3a?|gs|gcs|az|abfss?|https?|sftp|memory):[/\\](?![/\\])", text):
        text = Path(text).as_posix().replace(":/", "://", 1)
    if not (parts := _URL.fullmatch(text)):
        # `Path.expanduser` would raise on a file whose own name starts with ~.
        return Path(os.path.expanduser(text))  # noqa: PTH111
    scheme, path, tail = parts["scheme"].lower(), parts["path"], parts["tail"] or ""
    if scheme in ("file", "local") and not tail:
        return _local_path(text.partition("://")[2].removeprefix("localhost"))
    if scheme.rpartition("::")[2] in _WEB and "?" in path:
        path, tail = path[: path.index("?")], path[path.index("?") :] + tail
    return Url(scheme, path.rstrip("/"), parts["login"] or "", tail)


def redacted(name: object) -> str:
    """A path or URL as it may be shown or stored: without password and query."""
    return str(path_for(name) if isinstance(name, str) and is_url(name) else name)


def _local_path(address: str) -> AnyPath:
    """The path of `file://address`. Escapes such as %20 are decoded, unless the name has them."""
    if WINDOWS and re.match(r"/[A-Za-z]:", address):
        address = address[1:]
    elif WINDOWS and re.match(r"[\w-][\w.-]*/", address):  # a server, and a share on it
        address = f"//{address}"
    literal, decoded = path_for(address), path_for(unquote(address, errors="surrogateescape"))
    in_escaped_folder = literal.parent != decoded.parent and literal.parent.exists()
    return literal if literal.exists() or in_escaped_folder else decoded


def _status(details: dict[str, Any]) -> Status:
    keys = "ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created", "CRC"
    version = next((details[key] for key in keys if details.get(key)), "")
    return Status(int(details["size"]), str(version))
