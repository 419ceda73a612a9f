"""Certified optimal sample allocation for stratified surveys.

The public interface is the names in `__all__`, and `convalloc.plots`. Other modules are internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from convalloc._version import __version__ as __version__

if TYPE_CHECKING:
    from convalloc._public import *  # noqa: F403
else:
    # Names load on first use, so that the command line's help needs no numerical library.
    def __getattr__(name: str) -> Any:
        if name in ("cli", "plots"):
            return importlib.import_module(f"convalloc.{name}")
        if name == "__all__" or not name.startswith("_"):
            public = importlib.import_module("convalloc._public")
            if name == "__all__" or name in public.__all__:
                return getattr(public, name)
        raise AttributeError(f"module 'convalloc' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__", "plots"]
