"""Compilation of kernels: on first use, and cached on disk wherever that is possible."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from estimator.support import progress
from estimator.support.kernel_cache import KernelCache
from estimator.support.sources import source_stamp

Function = TypeVar("Function", bound=Callable[..., Any])
# Only fused multiply-add is allowed: full fast-math would drop the tests for NaN.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}


class _Announcer(event.Listener):
    def on_start(self, _: event.Event) -> None:
        progress.compiling()

    def on_end(self, _: event.Event) -> None:
        """Only the wait needs explaining."""


event.register("numba:compile", _Announcer())


def inner(function: Function) -> Function:
    """For what only kernels call. It compiles sooner, and from Python it is plain Python."""
    return cast(Function, register_jitable(_nrt=True, **_OPTIONS)(function))


def in_place(function: Function) -> Function:
    """An inner function that makes and returns no array. It counts no references, which can take half the time."""
    return cast(Function, register_jitable(_nrt=False, **_OPTIONS)(function))


def kernel(function: Function) -> Function:
    return _cached(function, makes_arrays=True)


def in_place_kernel(function: Function) -> Function:
    """As `in_place`, for what Python calls."""
    return _cached(function, makes_arrays=False)


def _cached(function: Function, makes_arrays: bool) -> Function:
    compiled = numba.njit(nogil=True, _nrt=makes_arrays, no_cfunc_wrapper=True, **_OPTIONS)(function)
    # From a read-only install numba falls back on the user's cache folder. With none writable, it raises.
    with suppress(RuntimeError, OSError):
        if stamp := source_stamp(function):
            compiled._cache = KernelCache(function, stamp)
    return cast(Function, compiled)
