"""Public names that load on first use, so that `--help` need not wait for numba and pandas."""

import importlib
import time
from collections.abc import Callable
from typing import Any

FIRST_IMPORTED_NS = time.time_ns()  # both packages import this module before their other modules


def lazily(package: str, modules: dict[str, str]) -> Callable[[str], Any]:
    def find(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(modules[name]), name)

    return find
