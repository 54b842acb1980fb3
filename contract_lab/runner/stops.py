"""Ways in which a command ends early."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any


class RefusalError(Exception):
    """Something for the user to put right. It is shown as one message, with no traceback."""


class Terminated(BaseException):
    """SIGTERM. Like KeyboardInterrupt, it passes through every handler of a model's errors."""


def stop_on_sigterm() -> None:
    def stop(number: int, frame: FrameType | None) -> None:
        raise Terminated

    signal.signal(signal.SIGTERM, stop)


class LauncherStop(BaseException):
    """The launcher ended the job, as submitit does at its last timeout. No run is at fault."""


@contextlib.contextmanager
def launcher_signals_apart() -> Iterator[None]:
    """A launcher's signal handler raises wherever the job happens to be, where it would pass for a model's error."""

    def apart(handler: Callable[..., Any]) -> Callable[[int, FrameType | None], None]:
        def handle(number: int, frame: FrameType | None) -> None:
            try:
                handler(number, frame)
            except Exception as error:
                raise LauncherStop(str(error)) from error

        return handle

    numbers = signal.valid_signals() - {signal.SIGINT} if threading.current_thread() is threading.main_thread() else ()
    handlers = {number: handler for number in numbers if callable(handler := signal.getsignal(number))}
    for number, handler in handlers.items():
        signal.signal(number, apart(handler))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
