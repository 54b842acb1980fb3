"""A table of actions against outcomes (Grossman and Hart 1983)."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from contract_lab.core.domains import Box, Choices
from contract_lab.core.environment import Environment
from contract_lab.core.errors import InputError
from contract_lab.core.fields import setting
from contract_lab.core.lazy import torch
from contract_lab.environments import utilities
from contract_lab.environments.action_tables import WORK_OR_SHIRK, ActionTable, check_chances, read_actions

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Finite(Environment):
    """Action i costs c * costs[i], and leads to outcome j, worth rewards[j], with chance probabilities[i][j].

    What is not given comes from `file`. With neither a file nor probabilities, it comes from a textbook example.
    """

    utility: utilities.Utility = utilities.Sqrt()  # noqa: RUF009
    probabilities: tuple[tuple[float, ...], ...] | None = None
    rewards: tuple[float, ...] | None = None
    costs: tuple[float, ...] | None = None
    labels: tuple[str, ...] | None = None
    outcome_labels: tuple[str, ...] | None = None
    file: str | None = None
    decimal: str | None = setting(None, choices=(".", ","))
    header: bool | None = None
    encoding: str | None = None
    contracts: str = setting("free", choices=("free", "rising", "linear", "affine"))
    c: float = setting(1.0, at_least=0)
    u_res: float | None = None
    w_min: float | None = 0.0
    w_max: float | None = None
    target_action: int | str | None = None

    def check(self) -> None:
        object.__setattr__(self, "_source", self._read_source())
        self._check_table()
        if self.target_action is not None:
            self.action().position(self.target_action)
        if self.w_max is not None and self.w_min is not None and self.w_max <= self.w_min:
            raise InputError("w_max", self.w_max, f"give a cap above w_min={self.w_min:g}.")
        if self.w_min is None and self.u_res is None:
            raise InputError("w_min", None, "with no floor and no u_res, pay can fall without end; set one of them.")
        self.utility.check_floor(self.w_min)
        if self.contracts == "rising" and (np.diff(self._part("rewards")) < 0).any():
            raise InputError(
                "rewards", self._part("rewards"), "for rising contracts, list the outcomes from worst to best."
            )

    def _read_source(self) -> ActionTable:
        if self.file is None:
            return ActionTable() if self.probabilities is not None else WORK_OR_SHIRK
        count = None if self.costs is None else len(self.costs)
        return read_actions(
            self.file,
            self.decimal,
            header=self.header,
            encoding=self.encoding,
            count=count,
            with_labels=self.labels is None,
        )

    def _check_table(self) -> None:
        if self.probabilities is not None:
            check_chances(self.probabilities, "probabilities")
        chances = self._part("probabilities")
        for key, count, each in (("rewards", len(chances[0]), "column"), ("costs", len(chances), "row")):
            if np.shape(self._part(key)) != (count,):
                in_file = f", or a {'row' if each == 'column' else 'column'} named {key} in the file" * bool(self.file)
                raise InputError(
                    key, self._part(key), f"give {count} numbers, one for each {each} of chances{in_file}."
                )
        if self.labels is not None and len(self.labels) != len(chances):
            raise InputError("labels", self.labels, f"give {len(chances)} labels, one for each action.")
        names = self.outcome_labels
        if names is not None and not len(names) == len(set(names)) == len(chances[0]):
            raise InputError("outcome_labels", names, f"give {len(chances[0])} distinct labels, one for each outcome.")

    def table(self) -> ActionTable:
        """The table that is solved, wherever its parts came from."""
        parts = map(self._part, ("probabilities", "rewards", "costs", "labels"))
        return ActionTable(*parts, outcome_labels=self.name_outcomes())  # type: ignore[misc]

    def written_out(self) -> Self:
        return dataclasses.replace(self, file=None, **vars(self.table()))

    def name_outcomes(self) -> tuple[str, ...] | None:
        """The source's names go with its own chances, and need not fit those that replace them."""
        return self._part("outcome_labels") if self.probabilities is None else self.outcome_labels

    def _part(self, key: str) -> Any:
        given = getattr(self, key)
        return getattr(vars(self)["_source"], key) if given is None else given

    def _tensor(self, key: str) -> Tensor:
        part = self._part(key)
        return part if isinstance(part, torch.Tensor) else torch.tensor(np.asarray(part, dtype=float))

    @property
    def free_schedule(self) -> bool:
        return self.contracts in ("free", "rising")

    @property
    def rising(self) -> bool:
        return self.contracts == "rising"

    def noise(self, a: Tensor, t: Tensor) -> Any:
        return torch.distributions.Categorical(self._tensor("probabilities")[a])

    def pay(self, t: Tensor, x: Tensor) -> Tensor:
        return t[0] if self.free_schedule else self._wages(t)[x]

    def _wages(self, t: Tensor) -> Tensor:
        rewards = self._tensor("rewards")
        return t[0] * rewards if self.contracts == "linear" else t[0] + t[1] * (rewards - rewards.min())

    def principal(self, a: Tensor, t: Tensor, x: Tensor) -> Tensor:
        return self._tensor("rewards")[x] - self.pay(t, x)

    def agent(self, a: Tensor, t: Tensor, x: Tensor) -> Tensor:
        return self.utility.of(self.pay(t, x)) - self.c * self._tensor("costs")[a]

    def reservation_utility(self) -> float | None:
        return self.u_res

    def has(self, name: str) -> bool:
        return self.u_res is not None if name == "reservation_utility" else super().has(name)

    def constraints(self) -> Mapping[str, Any]:
        limits = {"wage floor": self.room_above_floor} if self.w_min is not None and self.contracts == "linear" else {}
        return limits | ({"wage cap": self.room_below_cap} if self.w_max is not None and not self.free_schedule else {})

    def room_above_floor(self, a: Tensor, t: Tensor) -> Tensor:
        return t[0] * self._tensor("rewards").min() - self.w_min  # type: ignore[operator]

    def room_below_cap(self, a: Tensor, t: Tensor) -> Tensor:
        return self.w_max - self._wages(t)[self._tensor("rewards").argmax()]  # type: ignore[operator]

    def action(self) -> Choices:
        return Choices(len(self._part("probabilities")), labels=self._part("labels"))

    def contract(self) -> Box:
        floor, scale = -np.inf if self.w_min is None else self.w_min, float(np.ptp(self._part("rewards"))) / 4 or 1.0
        if self.free_schedule:
            return Box([floor], [np.inf if self.w_max is None else self.w_max], scale=scale, names=("wage",))
        if self.contracts == "linear":
            return Box([0.0], [np.inf], names=("share",))
        return Box([floor, 0.0], [np.inf, np.inf], scale=[scale, 1.0], names=("base", "share"))
