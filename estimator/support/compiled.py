"""Compilation of numba kernels on first use, with a cache on disk that cannot run stale or damaged code."""

import ast
import hashlib
import io
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import register_jitable

from estimator.support import progress
from estimator.support.exports import FIRST_IMPORTED_NS
from estimator.version import __version__

# --- The source files on which a piece of code depends. They are found from its imports, without running them.


# In formatted code every import starts a line. Parsing whole files would add a tenth of a second to every start.
_IMPORT = re.compile(rb"(?m)^ *((?:from \S+ )?import (?:\([^)]*\)|.+))")


@cache
def imported_names(code: bytes, package: str) -> frozenset[str]:
    """Every dotted name that `code` may import as a module, at any depth. Relative ones start from `package`."""
    names = set()
    for node in _statements(ast.parse(code)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            above = package.split(".")[: package.count(".") + 2 - node.level] if node.level else []
            base = [part for part in (*above, node.module) if part]
            names |= {".".join(base)} | {".".join([*base, alias.name]) for alias in node.names}
    return frozenset(names - {""})


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    yield node
    for part in ("body", "orelse", "finalbody", "handlers", "cases"):
        for inner in getattr(node, part, ()):
            yield from _statements(inner)


@cache
def _module_file(root: Path, name: str) -> Path | None:
    path = root.joinpath(*name.split("."))
    return next((file for file in (path / "__init__.py", path.with_name(f"{path.name}.py")) if file.is_file()), None)


def source_stamp(function: Callable[..., Any]) -> bytes | None:
    """A digest of the function's module and of every project file that it imports, directly or indirectly.

    It is None if one of those files was edited while this process ran, because the code in memory may then be older.
    """
    path = Path(function.__code__.co_filename)
    files = _reached(path.parents[function.__module__.count(".") + (path.name == "__init__.py")], path)
    digest = hashlib.sha256(__version__.encode() + b"".join(map(_digest, files))).digest()
    # On Windows st_ctime is the time of creation, so only st_mtime shows an edit.
    stamps_ns = [stamp for stat in map(Path.stat, files) for stamp in (stat.st_mtime_ns, stat.st_ctime_ns)]
    edited = any(FIRST_IMPORTED_NS < stamp <= time.time_ns() for stamp in stamps_ns)
    return None if edited else digest


@cache
def _digest(file: Path) -> bytes:
    return hashlib.sha256(file.read_bytes()).digest()


@cache
def _reached(root: Path, path: Path) -> list[Path]:
    reached = {path}
    waiting = [path]
    while waiting:
        for other in _imported_files(root, waiting.pop()) - reached:
            reached.add(other)
            waiting.append(other)
    return sorted(reached)


@cache
def _imported_files(root: Path, file: Path) -> frozenset[Path]:
    package = ".".join(file.relative_to(root).parent.parts)
    names = set[str]()
    for statement in _IMPORT.findall(file.read_bytes()):
        with suppress(SyntaxError):  # the line is prose in a docstring
            names |= imported_names(statement, package)
    ours = {"estimator", file.relative_to(root).parts[0]} if file.parent != root else None
    found = (_module_file(root, name) for name in names if ours is None or name.split(".")[0] in ours)
    return frozenset(filter(None, found))


# --- The cache on disk. At worst, a damaged cache costs one compilation.
#
# numba trusts a cached file if the kernel's own source is unchanged, runs whatever bytes it holds, and ends the program
# if it cannot be read or written. Here each file ends in a checksum of its content and of all the kernel's sources.


_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any], stamp: bytes) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        # A named tuple may come from a file that the kernel never imports, and numba knows it by name alone.
        return super()._index_key(signature, codegen), _field_names(getattr(signature, "args", signature))


def _field_names(kinds: Any) -> tuple[Any, ...]:
    return tuple(
        (getattr(kind, "fields", ()), _field_names(kind)) for kind in kinds if isinstance(kind, types.BaseTuple)
    )


class _CheckedFiles(IndexDataCacheFile):
    def save(self, key: Any, data: Any) -> None:
        # Processes that compile at the same time can give two signatures one file name, so the file stores its key.
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        held_key, data = super().load(key) or (None, None)
        return data if held_key == key else None

    def _load_index(self) -> dict[Any, str]:
        with suppress(Exception):
            if self._is_intact(self._index_path):
                return super()._load_index()
        return {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if self._is_intact(self._data_path(name)) else None

    @contextmanager
    def _open_for_write(self, path: str) -> Iterator[io.BytesIO]:
        content = io.BytesIO()
        yield content
        with super()._open_for_write(path) as file:
            file.write(content.getvalue() + self._checksum(content.getvalue()))

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self._source_stamp + content).digest()

    def _is_intact(self, path: str) -> bool:
        content = Path(path).read_bytes()
        return content[-_CHECKSUM_BYTES:] == self._checksum(content[:-_CHECKSUM_BYTES])


# --- The decorators that compile kernels. docs/architecture.md says when to use each.


Function = TypeVar("Function", bound=Callable[..., Any])
# Only fused multiply-add is allowed: full fast-math would drop the tests for NaN.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}


class _Announcer(event.Listener):
    def on_start(self, _: event.Event) -> None:
        progress.compiling()

    def on_end(self, _: event.Event) -> None:
        """Nothing needs to be said when the wait is over."""


event.register("numba:compile", _Announcer())


def inner(function: Function) -> Function:
    """Compile a function that only kernels call. It compiles faster than a kernel, and Python calls it uncompiled."""
    return cast(Function, register_jitable(_nrt=True, **_OPTIONS)(function))


def in_place(function: Function) -> Function:
    """Like `inner`, for a function that creates no array. It skips reference counting, which can take half the time.

    It is also inlined, because a call would copy the descriptor of every array in its named tuples.
    """
    return cast(Function, register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function))


def kernel(function: Function) -> Function:
    return _cached(function, makes_arrays=True)


def in_place_kernel(function: Function) -> Function:
    """Like `in_place`, for a function that Python calls."""
    return _cached(function, makes_arrays=False)


def _cached(function: Function, makes_arrays: bool) -> Function:
    compiled = numba.njit(nogil=True, _nrt=makes_arrays, no_cfunc_wrapper=True, **_OPTIONS)(function)
    # In a read-only installation numba uses the user's cache folder. It raises if no folder is writable.
    with suppress(RuntimeError, OSError):
        if stamp := source_stamp(function):
            compiled._cache = KernelCache(function, stamp)
    return cast(Function, compiled)
