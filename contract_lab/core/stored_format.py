"""Names in a stored result, shared by those who write one and those who read it."""

from typing import Any

FORMAT_VERSION = 1
METRICS = ("err_a", "err_t", "delta_u1", "delta_u2")
Record = dict[str, Any]  # one line of results.jsonl
