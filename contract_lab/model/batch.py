"""Problems of one structure, stacked along a leading lane dimension in float64."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.domains import Box, Choices
from contract_lab.core.errors import InputError
from contract_lab.core.problem import Problem
from contract_lab.numerics.boxes import Bounds


class Batch:
    """`problem` gives the functions, and each lane its own parameters, boxes and seed."""

    def __init__(self, problems: Sequence[Problem], seeds: Sequence[int], device: str | torch.device = "cpu") -> None:
        self.problems, self.seeds, self.device = list(problems), list(seeds), torch.device(device)
        self.problem = problems[0]
        self.n, self.m = self.problem.action_box.size, self.problem.contract_box.size
        self.params = {name: self.tensor([p.params[name] for p in problems]) for name in self.problem.params}
        self.action = self._stack([p.action_box for p in problems])
        self.contract = self._stack([p.contract_box for p in problems])
        self.target = None if self.problem.target_action is None else self.tensor([_target(p) for p in problems])
        position = {seed: index for index, seed in enumerate(dict.fromkeys(seeds))}
        self.distinct_seeds = list(position)
        self.seed_index = torch.tensor([position[seed] for seed in seeds], device=self.device)

    def __len__(self) -> int:
        return len(self.problems)

    @functools.cached_property
    def lanes(self) -> Tensor:
        return torch.arange(len(self), device=self.device)

    @functools.cached_property
    def joint(self) -> Bounds:
        """The box of the action followed by the contract."""
        return self.action.beside(self.contract)

    @functools.cached_property
    def first_with_same_actions(self) -> Tensor:
        """[lanes] the first lane whose action has the same box, so that one cover of it serves them all."""
        first: dict[bytes, int] = {}
        boxes = (
            torch.cat([self.action.lower, self.action.upper, self.action.scale, self.action.centre], 1).cpu().numpy()
        )
        return self.lanes.new_tensor([first.setdefault(box.tobytes(), lane) for lane, box in enumerate(boxes)])

    @property
    def flat_params(self) -> Tensor:
        """[lanes, entries] of all the parameters."""
        return torch.cat([self.action.lower[:, :0], *(x.reshape(len(self), -1) for x in self.params.values())], 1)

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(np.array(values, dtype=float), device=self.device)

    def per_seed(self, draw: Callable[[int], Tensor]) -> Tensor:
        """[distinct seeds, ...]. Index it with `seed_index`, so that a lane's draws ignore its neighbours."""
        return torch.stack([draw(seed) for seed in self.distinct_seeds]).to(self.device)

    def alike(self, names: Collection[str]) -> tuple[list[int], Tensor]:
        """Group the lanes that agree in these parameters: the first lane of each group, and the group of each lane."""
        if not names:
            return [0], torch.zeros_like(self.lanes)
        rows = torch.cat([self.params[name].reshape(len(self), -1) for name in sorted(names)], 1).detach().cpu()
        _, first, group = np.unique(rows.numpy(), axis=0, return_index=True, return_inverse=True)
        return first.tolist(), torch.as_tensor(group.reshape(-1), device=self.device)

    def select(self, lanes: Sequence[int]) -> Batch:
        return Batch([self.problems[i] for i in lanes], [self.seeds[i] for i in lanes], self.device)

    def _stack(self, boxes: list[Box]) -> Bounds:
        keys = ("lower", "upper", "scale", "centre")
        return Bounds(*(self.tensor([getattr(box, key) for box in boxes]).reshape(len(boxes), -1) for key in keys))


def group_by_structure(problems: Sequence[Problem]) -> list[list[int]]:
    """Positions of the problems that can share a batch, in order of first appearance."""
    groups: dict[Hashable, list[int]] = {}
    for position, problem in enumerate(problems):
        groups.setdefault(problem.structure, []).append(position)
    return list(groups.values())


def _target(problem: Problem) -> np.ndarray:
    box, given = problem.action_box, problem.resolve("target_action")
    if isinstance(box, Choices):
        return box.values[box.position(given)].ravel()
    target = np.asarray(given, dtype=float).ravel()
    if target.size != box.size or not ((box.lower.ravel() <= target) & (target <= box.upper.ravel())).all():
        raise InputError("target_action", given, f"give {box.size} number(s) inside the action's bounds.")
    return target
