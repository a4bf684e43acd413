"""EPICS records in Python, served over Channel Access.

The names in `__all__`, here and in `records.ca`, are the public interface. They are listed in `records._public`,
and imported on first use, so that a program that is only a client does not load the server and caproto.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from records._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if name[:1].isupper() or name == "__all__":  # any other name may be a module that is being imported
            public = importlib.import_module("records._public")
            globals().update({each: getattr(public, each) for each in ("__all__", *public.__all__)})
        if name not in globals():
            raise AttributeError(f"module 'records' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return __getattr__("__all__")
