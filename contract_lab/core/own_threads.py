"""Threads of the library's own, which run no code of the caller's and end before the call that started them does.

They are kept out of `threading`'s count. A solve that sees other threads must spare their defaults, and is slower.
"""

from __future__ import annotations

import _thread
import threading
from collections.abc import Callable


class OwnThread:
    """Starts at once. Raises RuntimeError if this process may start no thread."""

    def __init__(self, task: Callable[[], None]) -> None:
        self._task, self._error, self._running = task, list[BaseException](), threading.Lock()
        self._running.acquire()
        _thread.start_new_thread(self._run, ())

    def join(self) -> None:
        """Wait for the task, and raise what it raised."""
        with self._running:
            # The thread must not be the last to hold a tensor. To free one while Python exits aborts the process.
            del self._task
        if self._error:
            raise self._error.pop()

    def _run(self) -> None:
        try:
            self._task()
        except BaseException as error:
            self._error.append(error)
        finally:
            self._running.release()
