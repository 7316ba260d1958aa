"""Compiling per-pixel loops with numba, and caching the machine code."""

import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast
from uuid import uuid4

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.ccallback import CFunc
from numba.core.serialize import dumps

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    # Reordering lets sums vectorise; infinities keep their meaning.
    "fastmath": {"reassoc", "contract", "arcp", "nsz", "afn"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,  # only a function that is passed as a value needs one
}
_PACKAGE = Path(__file__).parents[2]
_DIGEST_BYTES = hashlib.sha256().digest_size
_WAIT_SECONDS = 30
"""How long to wait for another process's code, before compiling it too."""
_underway: dict["_Cache", ExitStack] = {}
"""The functions that are being compiled, each with the lock that keeps other processes waiting."""


def compiled(function: Function) -> Function:
    """Compile on first call, release the GIL, and cache the code if any folder is writable."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """Compile a function as part of the loops that call it. Python cannot call it."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "forceinline": True, "_nrt": False}
    return cast(Function, numba.njit(**_OPTIONS | options)(function))


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function that compiled code calls by its address, as `numba.cfunc` does."""
    types = signature.args, signature.return_type
    result: Any = CFunc(function, types, {}, {"error_model": "numpy"})
    result._cache = _Cache(function)
    result.compile()
    return result


def is_compiling() -> bool:
    """Whether this process is compiling a function, or is waiting for another process to."""
    return bool(_underway)


def awaits_compiling(module: ModuleType) -> bool:
    """Whether a module's loops could be cached, but have not been since it was installed."""
    caches = [getattr(member, "_cache", None) for member in vars(module).values()]
    with suppress(Exception):
        return not all(cache.files.are_recent() for cache in caches if isinstance(cache, _Cache))
    return False


class _Cache(NullCache):
    """Numba's cache, changed so that any failure of it only means compiling again.

    Of the processes that share it, one compiles a function while the others wait for its code.
    It also starts faster than `cache=True`, which probes the disk for each function as it is
    defined, and sets up the whole compiler before it loads code that is compiled already.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @cached_property
    def _numba_cache(self) -> Any:
        cache: Any = FunctionCache(self._function)
        stem = _outside_package(Path(cache.cache_path)) / cache._impl.filename_base
        source = Path(self._function.__code__.co_filename)
        cache._cache_file = _CheckedFiles(stem, source, cache._impl.locator.get_source_stamp())
        return cache

    @property
    def files(self) -> "_CheckedFiles":
        return cast(_CheckedFiles, self._numba_cache._cache_file)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The cached code. If there is none, numba compiles it and calls `save_overload`."""
        if code := self._load(signature, context):
            return code
        _underway[self] = turn = ExitStack()
        with suppress(Exception):
            turn.enter_context(self.files.locked())
        if code := self._load(signature, context):
            self._end_turn()
        return code

    def save_overload(self, signature: Any, code: Any) -> None:
        with suppress(Exception):
            self._numba_cache.save_overload(signature, code)
        self._end_turn()

    def _load(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            from numba.core.runtime.nrt import rtsys

            rtsys.initialize(context)
            return self._numba_cache._load_overload(signature, context)
        with suppress(Exception):  # the slower, public way, in case numba's internals have moved
            return self._numba_cache.load_overload(signature, context)
        return None

    def _end_turn(self) -> None:
        with suppress(Exception):
            _underway.pop(self).close()


def _outside_package(folder: Path) -> Path:
    """Move a cache folder out of the installed package, to lie beside it.

    pip uninstalls only its own files. The folders that remained would still be imported as
    `unsmear`, in place of an editable installation.
    """
    if folder.is_relative_to(_PACKAGE) and (_PACKAGE / "__init__.py").exists():  # a clone has none
        with suppress(OSError):
            beside = _PACKAGE.with_name("unsmear-compiled") / folder.parent.relative_to(_PACKAGE)
            beside.mkdir(parents=True, exist_ok=True)
            return beside
    return folder


class _CheckedFiles:
    """One file for each signature of a function, with a checksum.

    Numba numbers its files in an index. Two processes that save at once can take the same number,
    and the index then points to the code of another signature for good.
    """

    def __init__(self, stem: Path, source: Path, source_stamp: object) -> None:
        self._stem, self._source = stem, source
        self._versions = repr((numba.__version__, source_stamp)).encode()

    def are_recent(self) -> bool:
        """Whether any signature was saved after the source last changed."""
        files = self._stem.parent.glob(f"{self._stem.name}.*.nbc")
        return any(file.stat().st_mtime >= self._source.stat().st_mtime for file in files)

    @contextmanager
    def locked(self) -> Iterator[None]:
        from filelock import FileLock

        file = Path(f"{self._stem}.lock")
        with FileLock(file, _WAIT_SECONDS, fallback_to_soft=False):
            yield
            with suppress(OSError):  # Windows removes it on release instead
                file.unlink()

    def load(self, key: object) -> Any:
        if not (file := self._file(key)).exists():
            return None
        content = file.read_bytes()
        digest, data = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        return pickle.loads(data) if digest == self._digest(data) else None

    def save(self, key: object, code: object) -> None:
        data, draft = dumps(code), self._stem.with_name(f"{uuid4().hex}.partial")
        try:
            draft.write_bytes(self._digest(data) + data)
            draft.replace(self._file(key))
        finally:
            draft.unlink(missing_ok=True)

    def _file(self, key: object) -> Path:
        """The key holds the signature, the processor's features and a hash of the bytecode."""
        return Path(f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc")

    def _digest(self, data: bytes) -> bytes:
        """It covers the versions too, so that stale code counts as damaged."""
        return hashlib.sha256(self._versions + data).digest()
