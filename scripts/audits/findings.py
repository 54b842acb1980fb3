"""What an audit says about one draw."""

from __future__ import annotations

from typing import NamedTuple

WRONG = "WRONG"  # converged, and yet not the known answer


class Finding(NamedTuple):
    draw: int
    name: str
    outcome: str  # a status, or WRONG
    detail: str = ""
