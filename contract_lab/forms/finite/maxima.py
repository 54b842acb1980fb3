"""A menu's values with each maximum in them laid open, however it was spelled. To follow another, add a rule here."""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from contract_lab.forms.finite.menu import Menu
from contract_lab.kernels.graph import UntraceableError
from contract_lab.kernels.rerun import Rerun
from contract_lab.kernels.tape import Recorder, Step, Window

MAX, MIN, EITHER = 1, -1, 0  # Only its values show whether a `where` takes the larger of its branches or the smaller.
_ACTION, _CONTRACT = "the action", "the contract"  # No parameter has such a name.


class Site(NamedTuple):
    """One maximum or minimum in the model, whose result may have many entries."""

    operation: str
    serial: int
    sign: int
    reads_action: bool


# (site, pieces [entries, pieces], the one that the model takes [entries]) -> the result in its place.
Choose = Callable[[Site, Tensor, Tensor], Tensor]
# (sign, pieces [..., pieces]) -> [...]. Each rule below writes an operation in terms of it.
_Pick = Callable[..., Tensor]


def _pair(x: Tensor, y: Any) -> Tensor:
    return torch.stack(torch.broadcast_tensors(x, x.new_zeros(()) + y), -1)


def _along(x: Tensor, dim: Any = None) -> Tensor:
    dims = (dim,) if isinstance(dim, int) else tuple(dim or range(x.dim()))
    return x.movedim(dims, tuple(range(-len(dims), 0))).flatten(-len(dims)) if x.dim() else x[None]


def _clamp(pick: _Pick, x: Tensor, low: Any = None, high: Any = None) -> Tensor:
    x = x if low is None else pick(MAX, _pair(x, low))
    return x if high is None else pick(MIN, _pair(x, high))


def _norm(pick: _Pick, x: Tensor, order: float = 2, dim: Any = None, *_: Any, **__: Any) -> Tensor | None:
    if order == math.inf:
        return pick(MAX, torch.cat([_along(x, dim), -_along(x, dim)], -1))
    return pick(MAX, _pair(_along(x, dim), -_along(x, dim))).sum(-1) if order == 1 else None


def _where(pick: _Pick, condition: Tensor, x: Tensor, y: Tensor) -> Tensor:
    taken = torch.where(condition, x, y)
    return pick(EITHER, _pair(x.expand_as(taken), y), taken)


_RULES: dict[str, Callable[..., Tensor | None]] = {
    **dict.fromkeys(("max", "amax"), lambda pick, x, dim=None, *_: pick(MAX, _along(x, dim))),
    **dict.fromkeys(("min", "amin"), lambda pick, x, dim=None, *_: pick(MIN, _along(x, dim))),
    **dict.fromkeys(("maximum", "fmax", "clamp_min", "clamp"), _clamp),
    **dict.fromkeys(("minimum", "fmin", "clamp_max"), lambda pick, x, y: _clamp(pick, x, None, y)),
    "hardtanh": lambda pick, x, low=-1.0, high=1.0: _clamp(pick, x, low, high),
    "relu": lambda pick, x: _clamp(pick, x, 0.0),
    "leaky_relu": lambda pick, x, slope=0.01: slope * x + (1 - slope) * _clamp(pick, x, 0.0),
    "abs": lambda pick, x: _clamp(pick, x, -x),
    "linalg_vector_norm": _norm,
    "where": _where,
}


class _Recording(NamedTuple):
    rerun: Rerun
    inputs: dict[str, Window]


class Maxima:
    """Raises `UntraceableError` unless the menu's operations are the same under every contract."""

    def __init__(self, menu: Menu) -> None:
        self.menu, self.params = menu, {name: x for name, x in menu.params.items() if x.requires_grad}
        first = self._record(menu.everyone[:1])
        self.by_action = _ACTION in first.rerun.tape.read  # as in costs[a] of a list; each then has its own tape
        self._recordings = [first, *(self._record(x[None]) for x in menu.everyone[1:] if self.by_action)]
        outlines = [[(x.name, x.results[0].shape) for x in y.rerun.steps if _has_kink(x)] for y in self._recordings]
        if not outlines[0] or any(outline != outlines[0] for outline in outlines):
            raise UntraceableError("it takes no maximum of the contract, or one that depends on a Python branch")

    def _record(self, action: Tensor) -> _Recording:
        recorder, menu = Recorder(copies_detached=True), self.menu
        examples = {**self.params, _ACTION: action, _CONTRACT: menu.some_contract[None]}
        given = {name: recorder.input(name, example) for name, example in examples.items()}
        menu = menu.at({name: given.get(name, x) for name, x in menu.params.items()}) if self.params else menu
        with recorder.recording():
            values = torch.cat(menu.blocks(given[_ACTION], given[_CONTRACT]), 1)[0]
        if _CONTRACT in recorder.tape.read:
            raise UntraceableError("Python reads the contract")
        rerun = Rerun(recorder.tape, recorder.window(values), values.device)
        return _Recording(rerun, {name: recorder.window(x) for name, x in given.items()})

    def map(self, function: Callable[..., tuple[Tensor, ...]], actions: Tensor, *rows: Tensor) -> list[Tensor]:
        """`function(values, *rows)` at each point, where values(t, choose) gives the columns of that point's action."""

        def of(recording: _Recording) -> Callable[..., tuple[Tensor, ...]]:
            return torch.vmap(lambda a, *x: function(functools.partial(self._values, recording, a), *x))

        groups = actions * self.by_action
        parts = [of(self._recordings[k])(*(x[groups == k] for x in (actions, *rows))) for k in groups.unique()]
        order = groups.argsort(stable=True).argsort()
        return [torch.cat(column)[order] for column in zip(*parts, strict=True)]

    def _values(self, recording: _Recording, action: Tensor, t: Tensor, choose: Choose) -> Tensor:
        serials: collections.Counter[str] = collections.Counter()

        def revise(step: Step, args: tuple[Any, ...], options: dict[str, Any], result: Tensor) -> Tensor:
            changed = False

            def pick(sign: int, pieces: Tensor, taken: Tensor | None = None) -> Tensor:
                nonlocal changed
                serials[step.name] += 1
                site = Site(step.name, serials[step.name], sign, self.by_action or _ACTION in step.sources)
                taken = (sign * (sign * pieces).amax(-1) if taken is None else taken).flatten()
                chosen = choose(site, pieces.reshape(-1, pieces.shape[-1]), taken)
                changed |= chosen is not taken
                return chosen.reshape(pieces.shape[:-1])

            revised = _RULES[step.name](pick, *args, **options) if _has_kink(step) else None
            return revised.reshape(result.shape) if revised is not None and changed else result

        given = {**self.params, _ACTION: action[None], _CONTRACT: t[None]}
        return recording.rerun({window: given[name] for name, window in recording.inputs.items()}, revise)


def _has_kink(step: Step) -> bool:
    """Whether the step is a maximum that moves with the contract."""
    return step.name in _RULES and _CONTRACT in step.sources and step.results[0].dtype.is_floating_point
