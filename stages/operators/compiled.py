"""Compiling per-pixel loops with numba, and caching the machine code."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar, cast
from uuid import uuid4

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.ccallback import CFunc
from numba.core.serialize import dumps

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise; infinities keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_DIGEST_BYTES = hashlib.sha256().digest_size


def compiled(function: Function) -> Function:
    """Compile on first call, release the GIL, and cache the code if any folder is writable."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    dispatcher = numba.njit(**options)(function)
    dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function that compiled code calls by its address, as `numba.cfunc` does."""
    types = signature.args, signature.return_type
    result: Any = CFunc(function, types, {}, {"error_model": "numpy"})
    result._cache = _Cache(function)
    result.compile()
    return result


class _Cache(NullCache):
    """Numba's cache, changed so that any failure of it only means compiling again.

    It also starts faster than `cache=True`, which probes the disk for each function as it is
    defined, and sets up the whole compiler before it loads code that is compiled already.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @cached_property
    def _numba_cache(self) -> Any:
        cache: Any = FunctionCache(self._function)
        stem = Path(cache.cache_path, cache._impl.filename_base)
        cache._cache_file = _CheckedFiles(stem, cache._impl.locator.get_source_stamp())
        return cache

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            from numba.core.runtime.nrt import rtsys

            rtsys.initialize(context)
            return self._numba_cache._load_overload(signature, context)
        with suppress(Exception):  # the slower, public way, in case numba's internals have moved
            return self._numba_cache.load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, code: Any) -> None:
        with suppress(Exception):
            self._numba_cache.save_overload(signature, code)


class _CheckedFiles:
    """One file for each signature of a function, with a checksum.

    Numba numbers its files in an index. Two processes that save at once can take the same number,
    and the index then points to the code of another signature for good.
    """

    def __init__(self, stem: Path, source_stamp: object) -> None:
        self._stem = stem
        self._versions = repr((numba.__version__, source_stamp)).encode()

    def load(self, key: object) -> Any:
        content = self._file(key).read_bytes()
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
