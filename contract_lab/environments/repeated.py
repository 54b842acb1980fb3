"""A table of actions against outcomes, repeated under a long-term contract (Phelan and Townsend 1991)."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

from contract_lab.core.errors import InputError
from contract_lab.core.fields import setting
from contract_lab.core.repeated import MAX_PERIODS, Repeated, Terms
from contract_lab.environments.finite import Finite


@dataclass(frozen=True, kw_only=True)
class RepeatedFinite(Finite):
    """The finite model in every period, under one long-term contract. Utilities are discounted sums."""

    discount: float = setting(0.9, above=0, at_most=1)
    periods: int | None = setting(None, at_least=1, at_most=MAX_PERIODS)
    promise: float | None = None
    agent_outside: float | None = None
    principal_outside: float | None = None
    renegotiation_proof: bool = False

    def check(self) -> None:
        Terms(**self._terms())
        if self.contracts != "free":
            raise InputError("contracts", self.contracts, "a long-term contract sets every wage; use free.")
        if self.target_action is not None:
            raise InputError("target_action", self.target_action, "the best action changes with the history; use null.")
        object.__setattr__(self, "_source", vars(self._stage())["_source"])

    def _terms(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(Terms)}

    def _stage(self) -> Finite:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(Finite)}
        if self.promise is not None and self.u_res is None and self.w_min is None:  # it only has to be set
            fields["u_res"] = self.promise / Terms(**self._terms()).annuity()
        return Finite(**fields)

    def problem(self) -> Repeated:
        return Repeated(self._stage(), **self._terms())
