"""Settings that belong to the whole process, changed so that the caller's other threads see nothing."""

from __future__ import annotations

import contextlib
import contextvars
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from types import FrameType

from contract_lab.core import own_threads

_OWNED = contextvars.ContextVar("owned", default=False)


@contextlib.contextmanager
def owning_the_process() -> Iterator[None]:
    """For the command line, whose other threads are its own and never call torch."""
    token = _OWNED.set(True)
    try:
        yield
    finally:
        _OWNED.reset(token)


def is_alone() -> bool:
    """Whether no thread of the caller's could see a setting change."""
    if _OWNED.get():
        return True
    if threading.active_count() > 1:
        return False
    frames = sys._current_frames()  # `threading` does not count the threads that a GUI or C code starts
    del frames[threading.get_ident()]
    return all(map(_is_our_own, frames.values()))


def _is_our_own(frame: FrameType) -> bool:
    while frame.f_back is not None:
        frame = frame.f_back
    return frame.f_globals is vars(own_threads)


class SharedSetting:
    """A process-wide setting that holds while any thread is inside. `apply` makes it, and returns how to undo it."""

    def __init__(self, apply: Callable[[], Callable[[], None]]) -> None:
        self._apply, self._lock, self._users = apply, threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._restore = self._apply()
            self._users += 1

    def __exit__(self, *details: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore()


class WhileAlone:
    """A process-wide setting that is made only if this thread is alone, and is undone before it starts another.

    `apply` makes it, and returns how to undo it. `otherwise` is called at the first moment that it does not hold.
    """

    def __init__(self, apply: Callable[[], Callable[[], None]], otherwise: Callable[[], None] = lambda: None) -> None:
        self._apply, self._otherwise = apply, otherwise
        self._undo: Callable[[], None] | None = None

    def __enter__(self) -> None:
        self._start, self._watching = threading.Thread.start, False
        if not is_alone():
            self._otherwise()
            return
        self._undo, self._watching = self._apply(), not _OWNED.get()
        if self._watching:  # a lone thread gets company only by starting it
            threading.Thread.start = lambda thread: self._give_way(thread)  # type: ignore[method-assign, assignment]

    def __exit__(self, *details: object) -> None:
        if self._undo is not None:
            if self._watching:
                threading.Thread.start = self._start  # type: ignore[method-assign]
            self._undo()
            self._undo = None

    def _give_way(self, thread: threading.Thread) -> None:
        if self._undo is not None:
            self.__exit__()
            self._otherwise()
        self._start(thread)


class IgnoringWarnings:
    """Drops this thread's warnings that begin with `start`. `warnings.catch_warnings` would drop every thread's."""

    def __init__(self, start: str = "") -> None:
        self._start, self._thread = start, threading.get_ident()
        self._filter = ("ignore", self, Warning, None, 0)

    def match(self, message: str) -> bool:
        """What `warnings` asks of a filter's pattern."""
        return threading.get_ident() == self._thread and message.startswith(self._start)

    def __enter__(self) -> None:
        self._filters: list[object] = warnings.filters  # type: ignore[assignment]
        self._filters.insert(0, self._filter)

    def __exit__(self, *details: object) -> None:
        self._thread = 0  # another thread may have copied the list
        with contextlib.suppress(ValueError):  # or emptied it
            self._filters.remove(self._filter)
