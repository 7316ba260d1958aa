"""An fsspec URL that is used like a `Path`, and never shows its credentials.

It is no `os.PathLike`, so that nothing can take it for a local file.
"""

import errno
import hashlib
import io
import os
import posixpath
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, Literal, NamedTuple, Self, TypeVar

from ...stages.errors import InputError
from .requests import asked
from .streams import RangeReader

Answer = TypeVar("Answer")
_FORM = re.compile(
    r"(?P<scheme>(?:\w+::)*[a-z][a-z\d+.-]+)://"
    # A password may have a slash in it, but is no port.
    r"(?:(?P<login>[^/]*|[^/:@\[]+:(?!\d*/|:)[^@]*)@)?(?P<path>.*?)"
    r"(?P<tail>::\w+(?:://|::).*)?",
    re.DOTALL | re.IGNORECASE,
)
_WEB, _S3 = ("http", "https"), ("s3", "s3a")
_WITHOUT_FOLDERS = (*_S3, "gs", "gcs", "az", "abfs", "abfss", "oss", "memory")
_STORE_MARKERS = ("zarr.json", ".zgroup", ".zarray")


class Status(NamedTuple):
    st_size: int
    version: str
    """Changes whenever the content does, as far as the server tells."""


@dataclass(frozen=True, order=True, repr=False)
class Url:
    scheme: str
    path: str
    """With the bucket or the host."""
    login: str = ""
    tail: str = ""
    """A web address's query, or the rest of a chain such as `zip://a.tif::s3://b/c.zip`."""
    listed_as: str | None = field(default=None, compare=False)
    """The type that a folder's listing gave, which spares a request for each entry."""

    def __str__(self) -> str:
        # A lone name before the @ is a user or a container, except on the web.
        public = self.login and ":" not in self.login and self.protocol not in (*_WEB, *_S3)
        tail = f"::{redacted(self.tail[2:])}" if self.tail.startswith("::") else ""
        return f"{self.scheme}://{f'{self.login}@' if public else ''}{self.path}{tail}"

    __repr__ = __str__

    def __truediv__(self, name: str) -> Self:
        path = posixpath.normpath(f"{self.path}/{name}") if name else self.path
        return replace(self, path=path if self.path else path.lstrip("/"), listed_as=None)

    def __rtruediv__(self, folder: Path) -> Self:
        """Like an absolute path, it starts from no folder."""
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
        return replace(self, path=self.path.rpartition("/")[0] or self.path, listed_as=None)

    @property
    def parents(self) -> list[Self]:
        return [] if self.parent == self else [self.parent, *self.parent.parents]

    @property
    def read_only(self) -> bool:
        return self.protocol in (*_WEB, "zip", "tar", "github", "reference")

    @property
    def has_folders(self) -> bool:
        """In an object store a folder is only the start of its files' names."""
        return self.protocol not in _WITHOUT_FOLDERS

    def with_name(self, name: str) -> Self:
        return self.parent / name

    def absolute(self) -> Self:
        return self

    resolve = absolute

    def exists(self) -> bool:
        return self._type() is not None

    def is_dir(self) -> bool:
        return (self.listed_as or self._type()) == "directory"

    def is_file(self) -> bool:
        return (self.listed_as or self._type()) == "file"

    def stat(self) -> Status:
        details = self.ask(lambda system, key: system.info(key))
        if details.get("size") is None:  # a web server need not say
            data = self.read_bytes()
            return Status(len(data), hashlib.sha256(data).hexdigest())
        return _status(details)

    def iterdir(self) -> Iterator[Self]:
        for details in self.ask(lambda system, key: system.ls(key, detail=True)):
            name = details["name"].rstrip("/").rpartition("/")[2]
            # S3's console marks a folder with an empty object of that name.
            if not (details["name"].endswith("/") and details["type"] == "file"):
                yield replace(self / name, listed_as=details["type"])

    def matches(self) -> list[Self]:
        """What it stands for, if it is a pattern with `*`."""
        if "*" not in self.path:
            return [self] if self.exists() else []
        folders = self.parent.matches() if "*" in self.parent.path != self.path else [self.parent]
        hidden = self.name.startswith(".")
        entries = (entry for folder in folders if folder.is_dir() for entry in folder.iterdir())
        shown = (entry for entry in entries if hidden or not entry.name.startswith("."))
        return sorted(entry for entry in shown if fnmatchcase(entry.name, self.name))

    def files(self) -> dict[str, Status]:
        """All files below, by their relative names. The web has no such list."""

        def find(system: Any, key: str) -> dict[str, Status]:
            found = (
                system.find(key, detail=True, on_error="raise")
                if self.has_folders
                else system.find(key, detail=True)
            )
            start = f"{key.rstrip('/')}/" if key else ""
            return {
                name.removeprefix(start): _status(details)
                for name, details in found.items()
                if name.startswith(start) and not name.endswith("/")
            }

        with suppress(FileNotFoundError):
            if self.protocol not in _WEB:
                return self.ask(find)
        return {}

    def open(self, mode: Literal["rb"]) -> BinaryIO:
        return io.BufferedReader(RangeReader(self.name, self.stat().st_size, self.read_range))

    def read_bytes(self) -> bytes:
        # s3fs would first ask for the size.
        at_once = {"max_concurrency": 1} if self.scheme in _S3 else {}
        return bytes(self.ask(lambda system, key: system.cat_file(key, **at_once)))

    def read_text(self, encoding: str = "utf-8") -> str:
        return self.read_bytes().decode(encoding)

    def read_range(self, start: int, stop: int) -> bytes:
        data = bytes(self.ask(lambda system, key: system.cat_file(key, start=start, end=stop)))
        return data[start:stop] if len(data) > stop - start else data  # a simple server sends all

    def write_bytes(self, data: bytes) -> None:
        self.parent.mkdir(parents=True, exist_ok=True)
        self.ask(lambda system, key: system.pipe_file(key, data))

    def write_text(self, text: str, encoding: str = "utf-8") -> None:
        self.write_bytes(text.encode(encoding))

    def upload(self, file: Path, guard: Callable[[], None] | None = None) -> None:
        """`guard` raises to forbid the write. On S3, whatever is written after it is kept."""
        self.parent.mkdir(parents=True, exist_ok=True)
        if guard and self.scheme in _S3:
            with suppress(NotImplementedError):
                self._upload_unless_overtaken(file, guard)
                return
        if guard:
            guard()
        self.ask(lambda system, key: system.put_file(str(file), key))

    def _upload_unless_overtaken(self, file: Path, guard: Callable[[], None]) -> None:
        def put(system: Any, key: str) -> None:
            bucket, name, _ = system.split_path(key)
            with file.open("rb") as body:
                system.call_s3("put_object", Bucket=bucket, Key=name, Body=body, **condition)

        condition = {"IfNoneMatch": "*"}
        for _ in range(4):
            guard()
            try:
                return self.ask(put)
            except (FileExistsError, FileNotFoundError):
                condition = {"IfNoneMatch": "*"}
                with suppress(FileNotFoundError):
                    condition = {"IfMatch": self.stat().version}
            except OSError as error:
                if error.errno != errno.ENOSYS:
                    raise
                break
        raise NotImplementedError  # some stores refuse conditions, or get them wrong

    def replace(self, target: "Url") -> None:
        """Within one file system. An object store copies, and the copy appears at once."""
        key = target._opened()[1]
        if self.has_folders:
            target.unlink(missing_ok=True)
            self.ask(lambda system, own: system.mv(own, key))
        else:
            self.ask(lambda system, own: system.cp_file(own, key))
            self.unlink(missing_ok=True)

    def mkdir(self, parents: bool, exist_ok: bool) -> None:
        if self.has_folders:
            self.ask(lambda system, key: system.makedirs(key, exist_ok=True))

    def rmdir(self) -> None:
        if self.has_folders and not any(self.iterdir()):
            self.ask(lambda system, key: system.rmdir(key))

    def unlink(self, missing_ok: bool) -> None:
        with suppress(FileNotFoundError):
            self.ask(lambda system, key: system.rm_file(key))

    def remove_all(self) -> None:
        """Not by fsspec's `rm`, which takes brackets and stars in a name for a pattern."""
        names = list(self.files())
        if self.scheme in _S3:
            bucket, _, prefix = self.path.partition("/")
            for start in range(0, len(names), 1000):
                some = [{"Key": f"{prefix}/{name}"} for name in names[start : start + 1000]]
                order = {"Bucket": bucket, "Delete": {"Objects": some, "Quiet": True}}
                self.ask(lambda system, _: system.call_s3("delete_objects", **order))  # noqa: B023
            return
        for name in names:
            (self / name).unlink(missing_ok=True)
        if self.has_folders and self.is_dir():
            for folder in self.iterdir():
                folder.remove_all()
            self.rmdir()

    def ask(self, request: Callable[[Any, str], Answer]) -> Answer:
        """Call `request(file_system, key)` until it is answered."""
        secrets = *(part for part in self.login.split(":")[-1:] if part not in str(self)), self.tail
        return asked(str(self), lambda: request(*self._opened()), secrets)

    def _type(self) -> str | None:
        details = {}
        with suppress(FileNotFoundError, NotADirectoryError):
            details = self.ask(lambda system, key: system.info(key))
        on_web = self.protocol in _WEB and self.name not in _STORE_MARKERS
        maybe_store = on_web and details.get("mimetype", "text/html") == "text/html"
        if maybe_store and any((self / marker).exists() for marker in _STORE_MARKERS):
            return "directory"
        return details.get("type")

    def _opened(self) -> tuple[Any, str]:
        login = f"{self.login}@" if self.login else ""
        if self.protocol in _S3 and self.login:
            raise InputError(
                f"{self}: S3 takes no keys in the address. "
                "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY instead."
            )
        return _open(f"{self.scheme}://{login}{self.path}{self.tail}", self)


AnyPath = Path | Url


def is_url(name: object) -> bool:
    return isinstance(name, Url) or (isinstance(name, str) and bool(_FORM.fullmatch(name)))


def path_for(name: "str | os.PathLike[str] | Url") -> AnyPath:
    """What a user's words name, with `~` expanded."""
    if isinstance(name, Url):
        return name
    text = os.fspath(name)
    # `Path` drops one slash of a URL, which must not become a local folder for that.
    if re.match(r"(s3a?|gs|gcs|az|abfss?|https?|sftp|memory):/(?!/)", text):
        text = text.replace(":/", "://", 1)
    if not (form := _FORM.fullmatch(text)):
        # `Path.expanduser` would raise on a file whose own name starts with ~.
        return Path(os.path.expanduser(text))  # noqa: PTH111
    scheme, path, tail = form["scheme"].lower(), form["path"], form["tail"] or ""
    if scheme in ("file", "local") and not tail:
        return path_for(text.partition("://")[2].removeprefix("localhost"))
    if scheme.rpartition("::")[2] in _WEB and "?" in path:
        path, tail = path[: path.index("?")], path[path.index("?") :] + tail
    return Url(scheme, path.rstrip("/"), form["login"] or "", tail)


def redacted(name: object) -> str:
    """Any name as it may be shown or stored."""
    return str(path_for(name) if isinstance(name, str) and is_url(name) else name)


def _status(details: dict[str, Any]) -> Status:
    keys = "ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created", "CRC"
    version = next((details[key] for key in keys if details.get(key)), "")
    return Status(int(details["size"]), str(version))


def _open(address: str, url: Url) -> tuple[Any, str]:
    import fsspec

    try:
        _check_known(url.protocol)
        options: dict[str, Any] = {"use_listings_cache": False}
        if url.scheme in _S3:
            # Only `asked` repeats a request, so that there is one bound.
            own = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
            once = {"retries": {"total_max_attempts": 1}, "max_pool_connections": 32}
            options["config_kwargs"] = once | own
        system, key = fsspec.core.url_to_fs(address, **options)
    except ImportError as error:
        extra = url.protocol in (*_S3, *_WEB)
        remedy = 'Install it with: pip install "unsmear[cloud]"' if extra else f"{error}."
        raise InputError(f"{url}: {url.protocol}:// needs another package. {remedy}") from None
    except LookupError:
        raise InputError(f"{url}: fsspec knows no kind of address {url.protocol}://.") from None
    if url.scheme in _S3:
        system.retries = 1
    return system, key


@lru_cache
def _check_known(protocol: str) -> None:
    import fsspec

    if protocol not in {*fsspec.available_protocols(), *fsspec.registry}:
        raise LookupError(protocol)
