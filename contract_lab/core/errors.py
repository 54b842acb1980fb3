"""The error for bad input, and its cures."""

from __future__ import annotations

import difflib
import reprlib
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the key, the value and the cure.

    Args:
        key: The argument or config key at fault.
        value: What it was given.
        cure: What to give instead.
    """

    def __init__(self, key: str, value: Any, cure: str) -> None:
        super().__init__(key, value, cure)
        self.key, self.value, self.cure = key, value, cure

    def __str__(self) -> str:
        if callable(self.value):
            return f"{self.key}: {self.cure}"
        shortener = reprlib.Repr()
        shortener.maxstring = 200
        return f"{self.key}={shortener.repr(self.value)}: {self.cure}"

    def under(self, prefix: str) -> InputError:
        """The same error, with its key placed inside a parent key."""
        return InputError(f"{prefix}.{self.key}", self.value, self.cure)


def message_of(error: Exception) -> str:
    """Short enough for a table's cell."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"[:500]


def suggest(name: str, known: Iterable[str]) -> str:
    """The cure for a name that is not among `known`."""
    names = sorted(known)
    nearest = difflib.get_close_matches(name, names, n=1)
    if nearest:
        return f"did you mean {nearest[0]!r}?"
    return f"use one of {', '.join(names)}." if names else "there are none to choose from."
