"""Find the quickest way to run a user's functions on many points that gives the numbers of a plain loop."""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from contract_lab.model.expectations import Model
from contract_lab.model.rewrites import Mapped
from contract_lab.numerics.boxes import typical_point

SAME_VALUES = 1e-9  # relative; batching changes only the order of sums
_HELP = (Mapped.DIRECTLY, Mapped.REWRITTEN, Mapped.WRITABLE)
_WRITES = {f"__{name}__" for name in ("setitem", "iadd", "isub", "imul", "idiv", "itruediv", "ipow", "iand", "ior")}
_VMAP_ERRORS = (RuntimeError, ValueError, TypeError, IndexError)


def choose_mapping(model: Model) -> None:
    """Set the model's `maps_points`, `maps_nodes`, `read_params` and `branches`."""
    trial = _Trial(model)
    every = frozenset(model.batch.params)
    for read in dict.fromkeys([frozenset[str](), every]):
        for mapped in _HELP[1:] if read else _HELP:  # rewriting may spare some parameters from being read
            if trial.works(mapped, mapped, read):
                _settle(trial, mapped, read)
                return
    reason = trial.failure
    if not any(trial.works(Mapped.BY_LOOP, mapped, frozenset()) for mapped in _HELP):
        trial.evaluate(Mapped.BY_LOOP, Mapped.BY_LOOP, frozenset())  # an error here is the model's own
    model.branches = "inplace" not in reason
    model.notes.append(
        f"This model cannot be batched ({reason}), so it runs one point at a time. "
        "Use torch.where in place of `if`, and torch.stack in place of writing entries, to make it fast."
    )


def _settle(trial: _Trial, mapped: Mapped, read: frozenset[str]) -> None:
    """Keep batched every parameter that can be."""
    for name in sorted(read):
        if trial.works(mapped, mapped, read - {name}):
            read -= {name}
    trial.use(mapped, mapped, read)


class _WriteWatch(TorchFunctionMode):
    writes = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        self.writes |= name in _WRITES or (name.endswith("_") and not name.startswith("_"))
        return func(*args, **(kwargs or {}))


class _Trial:
    """Two points, at two nodes of the rule."""

    def __init__(self, model: Model) -> None:
        nodes = model.nodes()[:1]
        middle = nodes.shape[1] // 2  # where the weights are not zero
        self.model, self.nodes, self.failure = model, nodes[:, max(0, middle - 1) : middle + 1], ""

    def use(self, points: Mapped, nodes: Mapped, read: frozenset[str]) -> None:
        self.model.maps_points, self.model.maps_nodes, self.model.read_params = points, nodes, read

    def evaluate(self, points: Mapped, nodes: Mapped, read: frozenset[str]) -> Tensor:
        """In one lane for each value of the parameters that are read, since each may take its own branch."""
        self.use(points, nodes, read)
        batch = self.model.batch
        lanes = batch.lanes[[0, *batch.alike(read)[0]] if read else [0]]
        a, t = (
            torch.stack([typical_point(box[lanes], shift) for shift in shifts], 1).flatten(0, 1)
            for box, shifts in ((batch.action, (0.37, 0.61)), (batch.contract, (0.53, 0.23)))
        )
        return self.model.evaluate(lanes.repeat_interleave(2), a, t, self.nodes)[:2]

    def works(self, points: Mapped, nodes: Mapped, read: frozenset[str]) -> bool:
        try:
            with _WriteWatch() as watch:
                found = self.evaluate(points, nodes, read)
        except _VMAP_ERRORS as error:
            self.failure = str(error).split(". ")[0]
            return False
        # Under vmap, t[i] with a tensor i is a copy where torch gives a view, and a write can tell them apart.
        if watch.writes and not torch.allclose(found, self._by_loop, SAME_VALUES, self._rounding, equal_nan=True):
            self.failure = "it writes through a view that a tensor picks"
            return False
        self.use(points, nodes, read)
        return True

    @functools.cached_property
    def _by_loop(self) -> Tensor:
        return self.evaluate(Mapped.BY_LOOP, Mapped.BY_LOOP, frozenset())

    @property
    def _rounding(self) -> float:
        return SAME_VALUES * float(self._by_loop.detach().nan_to_num(0, 0, 0).abs().max())
