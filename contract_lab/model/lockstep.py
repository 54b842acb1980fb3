"""Batch the model's calls across lanes whose solves each follow a path of their own.

Each lane is a coroutine. One that needs the model waits; once all are waiting, one call serves like requests.
"""

from __future__ import annotations

import contextvars
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from greenlet import getcurrent, greenlet

LANES_AT_ONCE = 32  # more save little, and hold up the progress and the saving of results
Item = TypeVar("Item")
Result = TypeVar("Result")
Rows = TypeVar("Rows", bound=tuple[np.ndarray, ...])
_UNSERVED = object()


class _Request(NamedTuple):
    serve: Callable[[list[Any]], Sequence[Any]]
    kind: Hashable
    item: Any


class _Lane(greenlet):
    pass


def together(serve: Callable[[list[Item]], Sequence[Result]], kind: Hashable, item: Item) -> Result:
    """`serve([item])[0]`, in one call with other lanes' items of the same `kind`; None is served alone.

    Torch's modes belong to the thread, so do not call this inside a context that sets one, such as `enable_grad`.
    """
    lane = getcurrent()
    if kind is None or not isinstance(lane, _Lane) or lane.parent is None:
        return serve([item])[0]
    answer = lane.parent.switch(_Request(serve, kind, item))
    return serve([item])[0] if answer is _UNSERVED else answer


def in_lockstep(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`work` on each item. An error in serving a request is raised in the lane that made it."""
    lanes = [_Lane(work) for _ in items]
    for lane in lanes:
        lane.gr_context = contextvars.copy_context()
    try:
        states: list[Any] = [lane.switch(item) for lane, item in zip(lanes, items, strict=True)]
        while not all(lane.dead for lane in lanes):
            groups: dict[Hashable, list[int]] = {}
            for place, lane in enumerate(lanes):
                if not lane.dead:
                    groups.setdefault(states[place].kind, []).append(place)
            for places in groups.values():
                answers = _served([states[place] for place in places])
                for place, answer in zip(places, answers, strict=True):
                    states[place] = lanes[place].switch(answer)
        return states
    finally:
        for lane in lanes:  # one that is left waiting would hold its stack for good
            lane.throw()


def _served(requests: list[_Request]) -> Sequence[Any]:
    try:
        return requests[0].serve([request.item for request in requests])
    except Exception:  # vmap cannot take a parameter that the model reads, or one of the lanes is at fault
        return [_UNSERVED] * len(requests)


def pooled_rows(function: Callable[..., Rows], kind: Hashable, *arrays: np.ndarray) -> Rows:
    """`function(*arrays)`, which gives a named tuple of arrays and treats each row alone, in one call for all lanes."""

    def serve(items: list[tuple[np.ndarray, ...]]) -> list[Rows]:
        found: Any = function(*map(np.concatenate, zip(*items, strict=True)))
        ends = np.cumsum([len(item[0]) for item in items])[:-1]
        return list(map(found._make, zip(*(np.split(part, ends) for part in found), strict=True)))

    return together(serve, kind, arrays)
