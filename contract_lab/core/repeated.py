"""One stage of moral hazard, played again and again under a long-term contract."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from contract_lab.core.domains import Choices
from contract_lab.core.errors import InputError, suggest
from contract_lab.core.fields import Checked, setting
from contract_lab.core.problem import Problem

MAX_PERIODS = 2000  # each has a table of its own
RULES = ("agent_outside", "principal_outside", "renegotiation_proof")  # the terms that limit commitment


@dataclass(frozen=True, kw_only=True)
class Terms(Checked):
    """What a repeated problem adds to its stage."""

    discount: float = setting(above=0, at_most=1)
    periods: int | None = setting(None, at_least=1)
    promise: float | None = setting(None)
    agent_outside: float | None = setting(None)
    principal_outside: float | None = setting(None)
    renegotiation_proof: bool = False

    def check(self) -> None:
        if self.discount == 1 and self.periods is None:
            raise InputError("discount", 1.0, "an endless sum needs a discount below 1; lower it, or give periods.")
        if (self.periods or 0) > MAX_PERIODS:
            raise InputError("periods", self.periods, f"give at most {MAX_PERIODS:,}, or None for an endless horizon.")
        if self.renegotiation_proof and self.periods is None:
            cure = "this rule is worked out backwards from a last period; give periods, or leave it out."
            raise InputError("renegotiation_proof", True, cure)

    @property
    def rules(self) -> dict[str, float | bool]:
        """The limits on commitment that are in force."""
        given = {name: getattr(self, name) for name in RULES}
        return {name: value for name, value in given.items() if value is not None and value is not False}

    def outside(self, date: int = 0) -> tuple[float, float]:
        """What the agent and the principal get from `date` on by walking away: -inf for a side that cannot."""
        agent, principal = (
            -math.inf if each is None else each * self.annuity(date)
            for each in (self.agent_outside, self.principal_outside)
        )
        return agent, principal

    def annuity(self, date: int = 0) -> float:
        """The discounted sum of 1 in every period from `date` on."""
        if self.periods is None:
            return 1 / (1 - self.discount)
        return float(sum(self.discount**lag for lag in range(self.periods - date)))


class Repeated(Problem):
    """`stage` is played in every period. The agent cannot save, and lotteries are public.

    Args:
        stage: A `Problem` with `Choices`, finite noise and `free_schedule=True`. The principal is risk neutral, and the
            agent's utility is a concave function of the wage less a cost of the action.
        discount: Of both sides. Utilities are discounted sums, and are not normalised.
        periods: How many there are. None is for ever.
        promise: The agent's discounted sum, exactly. With None the principal picks it, and must give at least what the
            stage's `reservation_utility` in every period would.
        agent_outside: A utility for each period, for which he may walk away for good before any period but the first,
            and before its lottery. With None he commits.
        principal_outside: The same for her.
        renegotiation_proof: Whether no history may lead to a promise that both sides would agree to raise. It needs
            `periods`.
    """

    stage: Problem
    terms: Terms

    def __init__(
        self,
        stage: Any,
        *,
        discount: float,
        periods: int | None = None,
        promise: float | None = None,
        agent_outside: float | None = None,
        principal_outside: float | None = None,
        renegotiation_proof: bool = False,
    ) -> None:
        stage = _checked_stage(stage.problem() if callable(getattr(stage, "problem", None)) else stage)
        super().__init__(**{field.name: getattr(stage, field.name) for field in dataclasses.fields(Problem)})
        object.__setattr__(self, "stage", stage)
        terms = Terms(
            discount=discount,
            periods=periods,
            promise=promise,
            agent_outside=agent_outside,
            principal_outside=principal_outside,
            renegotiation_proof=renegotiation_proof,
        )
        object.__setattr__(self, "terms", terms)

    @property
    def discount(self) -> float:
        return self.terms.discount

    @property
    def periods(self) -> int | None:
        return self.terms.periods

    @property
    def promise(self) -> float | None:
        return self.terms.promise

    @property
    def numbers(self) -> Mapping[str, Any]:
        return {**self.params, **self._variable_terms}

    @property
    def _variable_terms(self) -> dict[str, Any]:
        """A sweep of a stage's parameter must not switch on a rule that has the same name."""
        shadowed = set(RULES) & set(self.params) - set(self.terms.rules)
        return {name: value for name, value in dataclasses.asdict(self.terms).items() if name not in shadowed}

    def with_params(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Repeated:
        """The same model at other values of the stage's parameters, or of the arguments beside the stage."""
        changes, terms = {**(values or {}), **more}, self._variable_terms
        for name, value in changes.items():
            if name not in self.numbers:
                raise InputError(name, value, f"the problem has no such parameter; {suggest(name, self.numbers)}")
        stage = self.stage.with_params({name: value for name, value in changes.items() if name in self.params})
        return Repeated(stage, **{name: changes.get(name, value) for name, value in terms.items()})

    @property
    def structure(self) -> Hashable:
        return Repeated, self.stage.structure, self._open_deviations

    def __repr__(self) -> str:
        terms = {"discount": self.discount, "periods": self.periods, "promise": self.promise} | self.terms.rules
        return f"Repeated({self.stage!r}, {', '.join(f'{name}={value}' for name, value in terms.items())})"


def _checked_stage(stage: Any) -> Problem:
    if type(stage) is not Problem:
        raise InputError("stage", type(stage).__name__, "give the cl.Problem of one period, with one agent.")
    if not isinstance(stage.action_box, Choices):
        cure = "a repeated problem needs finitely many actions; give a grid of them, as cl.Choices(values)."
        raise InputError("stage.action", type(stage.action_box).__name__, cure)
    if not stage.free_schedule or stage.noise is None:
        cure = "a long-term contract sets a wage for every outcome; give the stage noise= and free_schedule=True."
        raise InputError("stage.free_schedule", stage.free_schedule, cure)
    only_bounds = "the recursion over promises takes a wage floor and a cap, and no other limit; leave this out."
    limits = {"constraints": list(stage.constraints), "agent_constraints": list(stage.agent_constraints)}
    for key, value in (limits | {"rising": stage.rising}).items():
        if value:
            raise InputError(f"stage.{key}", value, only_bounds)
    if stage.target_action is not None:
        cure = "the best action changes with the history; leave this out, or drop the actions that you do not want."
        raise InputError("stage.target_action", stage.resolve("target_action"), cure)
    return stage
