"""Ways in which a command ends early."""

from __future__ import annotations

import signal
from types import FrameType


class RefusalError(Exception):
    """Something for the user to put right. It is shown as one message, with no traceback."""


class Terminated(BaseException):
    """SIGTERM. Like KeyboardInterrupt, it passes through every handler of a model's errors."""


def stop_on_sigterm() -> None:
    def stop(number: int, frame: FrameType | None) -> None:
        raise Terminated

    signal.signal(signal.SIGTERM, stop)
