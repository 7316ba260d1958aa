"""File formats. Each module or folder here but `base` declares its own, in a tuple `FORMATS`."""

import pkgutil
from functools import cache
from importlib import import_module

from .base.format import Format


@cache
def formats() -> list[Format]:
    names = (module.name for module in pkgutil.iter_modules(__path__) if module.name != "base")
    return [kind for name in names for kind in import_module(f".{name}", __name__).FORMATS]


def writers() -> dict[str, Format]:
    """The formats that can be written, by suffix. The longest suffix comes first."""
    pairs = ((suffix, kind) for kind in formats() for suffix in kind.written_as)
    return dict(sorted(pairs, key=lambda pair: -len(pair[0])))
