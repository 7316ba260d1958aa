"""Compiling per-pixel loops."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, NullCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise; infinities keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}


def compiled(function: Function) -> Function:
    """Compile on first call, release the GIL, and cache the code if any folder is writable."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    dispatcher = numba.njit(**options)(function)
    dispatcher._cache = _QuickCache(function)
    return cast(Function, dispatcher)


class _QuickCache:
    """Numba's cache, without two costs that `cache=True` adds to every start.

    That probes the disk for each function as it is defined, and sets up the whole compiler before
    it loads code that is compiled already.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @cached_property
    def _usual(self) -> Any:
        try:
            return FunctionCache(self._function)
        except RuntimeError:
            return NullCache()

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(AttributeError, ImportError, OSError, TypeError):  # numba's insides may move
            from numba.core.runtime.nrt import rtsys

            rtsys.initialize(context)
            if code := self._usual._load_overload(signature, context):
                return code
        return self._usual.load_overload(signature, context)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._usual, name)
