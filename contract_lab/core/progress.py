"""Tell whoever waits for a long solve that it is still going, on stderr.

The lines come from a thread, so that they go on through one long call. A quick solve never has that thread: it is
started by the first `tick` after a second.
"""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from time import monotonic

from contract_lab.core.own_threads import OwnThread

QUICK = 1.0  # seconds, within which a solve starts no thread
QUIET = 8.0  # seconds before the first line, so that a solve of ten has shown one
REDRAWN_EVERY = 1.0  # seconds, on a terminal
LINE_EVERY, LONG_RUN, LONG_RUN_LINE_EVERY = 10.0, 300.0, 60.0  # seconds, when piped: a log of hours must stay short


class _Display:
    """One line that is redrawn on a terminal and wiped at the end, or else a new line now and then."""

    def __init__(self, describe: Callable[[], str | None]) -> None:
        self.describe, self.started, self.has_thread = describe, monotonic(), False
        self.finished, self.writing = threading.Event(), threading.Lock()
        self.thread: OwnThread | None = None
        self.drawn = 0  # characters on the terminal's last line

    def start_thread(self) -> None:
        self.has_thread = True
        with contextlib.suppress(RuntimeError):  # a process that may start no thread can still solve
            self.thread = OwnThread(self._keep_showing)

    def finish(self) -> None:
        with self.writing:
            self.finished.set()
            if self.drawn:
                _write(f"\r{'':{self.drawn}}\r")
        if self.thread is not None:
            self.thread.join()

    def _keep_showing(self) -> None:
        pause = QUIET - (monotonic() - self.started)
        while not self.finished.wait(pause):
            with self.writing:
                if not self.finished.is_set():
                    pause = self._show(monotonic() - self.started)

    def _show(self, seconds: float) -> float:
        """Write the state of the work, and return the seconds until that is due again."""
        if (state := self.describe()) is None:
            return LINE_EVERY
        line = f"{state}, {int(seconds) // 60}:{int(seconds) % 60:02d} elapsed"
        if _on_a_terminal():
            self.drawn = max(self.drawn, len(line))
            _write(f"\r{line:{self.drawn}}")
            return REDRAWN_EVERY
        _write(f"{line}\n")
        return LINE_EVERY if seconds < LONG_RUN else LONG_RUN_LINE_EVERY


_DISPLAY: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextlib.contextmanager
def showing_progress(describe: Callable[[], str | None]) -> Iterator[None]:
    """Show `describe()`, unless it is None, while the work inside lasts long. Of nested blocks the outermost speaks."""
    if _DISPLAY.get() is not None:
        tick()
        yield
        return
    display = _Display(describe)
    token = _DISPLAY.set(display)
    try:
        yield
    finally:
        _DISPLAY.reset(token)
        display.finish()


def tick(before_long_call: bool = False) -> None:
    """A sign of life, from a loop that cannot stop early. One that can calls `clock.out_of_time`, which ticks."""
    display = _DISPLAY.get()
    if display is not None and not display.has_thread and (before_long_call or monotonic() - display.started > QUICK):
        display.start_thread()


def _on_a_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is no stderr, or it is closed
        return False


def _write(text: str) -> None:
    with contextlib.suppress(AttributeError, ValueError, OSError):  # nobody reads it, which must not end the solve
        sys.stderr.write(text)
        sys.stderr.flush()
