"""Progress messages. Filters report their progress and kernels their compilation, and a command prints them."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

COMPILING = (
    "Compiling the inner loops. This takes up to a minute, and happens only once after an installation or upgrade."
)
_EVERY_S = 10.0
_listener: ContextVar[Callable[[float], None] | None] = ContextVar("listener", default=None)
awaiting_compilation: list[Callable[[str], None]] = []  # listeners, each of which is called once


def compiling() -> None:
    while awaiting_compilation:
        awaiting_compilation.pop()(COMPILING)


def reached(share: float) -> None:
    """Report the fraction of the current filter run that is done. The last call gives 1."""
    if listener := _listener.get():
        listener(share)


@contextmanager
def progress_said(say: Callable[[str], None], clock: Callable[[], float] = time.monotonic) -> Iterator[None]:
    first: tuple[float, float] | None = None  # the first report's time and fraction, which exclude any compilation
    said_s = 0.0

    def listen(share: float) -> None:
        nonlocal first, said_s
        now_s = clock()
        if share >= 1.0:
            first = None
        elif first is None or share <= first[1]:
            first = (now_s, share)
            said_s = now_s
        elif now_s - said_s >= _EVERY_S:
            minutes, seconds = divmod(round((now_s - first[0]) * (1.0 - share) / (share - first[1])), 60)
            said_s = now_s
            say(f"Filtering: {share:.0%}, {minutes // 60}:{minutes % 60:02d}:{seconds:02d} left")

    token = _listener.set(listen)
    awaiting_compilation.append(say)
    try:
        yield
    finally:
        awaiting_compilation.clear()
        _listener.reset(token)
