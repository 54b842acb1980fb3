"""The evidence gathered about a solution after the solve."""

from __future__ import annotations

import dataclasses
import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

SHOWN = 6  # entries of a long vector or list that are printed
DEVIATION, TIES, BINDING = "Agent's gain from deviating", "Agent is tied with", "Binding bounds and constraints"


@dataclass(frozen=True, kw_only=True)
class Certificate:
    """The evidence about a solution. NaN or None means that a check was not made.

    Attributes:
        principal_stationarity: The length of one more Newton step of hers, relative to the size of the variables.
        agent_stationarity: The same for the agent.
        agent_curvature: The largest eigenvalue of the agent's Hessian on the actions that are not at a bound.
        cg_residual: The relative residual of the system behind the hypergradient.
        deviation_gain: u2 at `deviation_action`, less u2 at the solution.
        deviation_action: The agent's best other peak, or None if none was found.
        tied_actions: Peaks that he likes as much as the action taken.
        first_order_approach_holds: Whether his first-order condition alone would have led to this answer.
        contract_gain: The most that any other contract tried adds to u1.
        active: The bounds and constraints that bind, each with the u1 gained per unit of slack.
        constraint_violation: As a relative distance.
        integration: "exact", "quadrature" or "sampling".
        integration_error: In u1 or u2. It is the change under a finer rule, or the standard error.
        integration_shift: The relative move of (a, t) under a finer rule or the held-out sample.
        identified: Whether u1 falls along every direction of the contract.
        flat_directions: Those along which it does not.
        on_search_edge: Bounds that bind but only limit the search.
        searched: What was looked at.
        evidence: "proof" if `upper_bound` holds for every contract, and otherwise "search" or "local".
        upper_bound: On u1.
        deviation_agent: In a game, whose gain `deviation_gain` is.
        other_equilibria: Under this contract, each with its a and u1.
        worst_u1: In the worst equilibrium found, this one included.
        deviation_principal: In a competition, the principal whose gain `contract_gain` is.
        deviation_contract: The row of the contract that brings her that gain.
        is_limit: Whether no contract attains the best u1, and this one stops just short of it.
        lower_bound: What the policy of a repeated problem is proved to earn.
        agent_multipliers: The agent's own limits that bind, each with the u2 gained per unit of slack.
        remedy: For a failure whose cause is known more exactly than its status says.
    """

    principal_stationarity: float = math.nan
    agent_stationarity: float = math.nan
    agent_curvature: float = math.nan
    cg_residual: float = math.nan
    deviation_gain: float = math.nan
    deviation_action: list[float] | None = None
    tied_actions: list[list[float]] = field(default_factory=list)
    first_order_approach_holds: bool | None = None
    contract_gain: float = math.nan
    active: dict[str, float] = field(default_factory=dict)
    constraint_violation: float = 0.0
    integration: str = "exact"
    integration_error: float = 0.0
    integration_shift: float = 0.0
    identified: bool | None = None
    flat_directions: list[list[float]] = field(default_factory=list)
    on_search_edge: list[str] = field(default_factory=list)
    searched: str = "nothing"
    evidence: str | None = None
    upper_bound: float = math.nan
    deviation_agent: int | None = None
    other_equilibria: list[dict[str, Any]] = field(default_factory=list)
    worst_u1: float = math.nan
    deviation_principal: int | None = None
    deviation_contract: list[float] | None = None
    is_limit: bool = False
    lower_bound: float = math.nan
    agent_multipliers: dict[str, float] = field(default_factory=dict)
    remedy: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with None for a number that is not finite."""
        return {entry.name: plain(getattr(self, entry.name)) for entry in dataclasses.fields(self)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Certificate:
        return cls(**{key: value for key, value in stored.items() if value is not None})

    def rows(self, labels: Mapping[str, str] | None = None) -> list[tuple[str, str]]:
        """The certificate as (question, answer) pairs. `labels` names actions, by the text of their vectors."""
        if not math.isnan(self.lower_bound):
            return self._bounds()
        active = [f"{name} (multiplier {_number(value, '.4g')})" for name, value in self.active.items()]
        rows = [
            ("Principal's distance from stationarity", _number(self.principal_stationarity)),
            ("Agent's distance from stationarity", _number(self.agent_stationarity)),
            ("Agent's curvature (negative at a peak)", _number(self.agent_curvature, ".4g")),
            ("CG residual", _number(self.cg_residual)),
            (DEVIATION, self._deviation(labels)),
            (TIES, listed([_action(a, labels) for a in self.tied_actions]) or "no action that was found"),
            ("First-order approach holds", _verdict(self.first_order_approach_holds)),
            ("Principal's gain from another contract", self._other_contract()),
            (BINDING, listed(active) or "none"),
            ("Constraint violation", _number(self.constraint_violation)),
            ("Integration error", self._integration()),
            ("Contract identified", self._identification()),
            self._evidence(),
        ]
        if self.agent_multipliers:
            prices = [f"{name} {_number(value, '.4g')}" for name, value in self.agent_multipliers.items()]
            rows.append(("Agent's multipliers", listed(prices)))
        if not math.isnan(self.worst_u1):
            others = [f"u1 = {_number(x['u1'], '.7g')} at a = {vector(x['a'])}" for x in self.other_equilibria]
            rows.append(("Other equilibria under this contract", listed(others) or "none found"))
            rows.append(("u1 in the worst equilibrium found", _number(self.worst_u1, ".10g")))
        if self.deviation_principal is not None:
            others = [f"u1 = {vector(x['u1'])} at t = {vector(x['t'])}" for x in self.other_equilibria]
            rows.append(("Other equilibria among the principals", listed(others) or "none found"))
        if self.on_search_edge:
            rows.append(("Warning", f"on the edge of the search box, so widen it: {listed(self.on_search_edge)}"))
        return [(label, text) for label, text in rows if text != "n/a"]

    def _bounds(self) -> list[tuple[str, str]]:
        if self.constraint_violation == math.inf and not self.upper_bound > -math.inf:  # there is no policy to bound
            return [self._evidence()]
        bounds = f"[{_number(self.lower_bound, '.10g')}, {_number(self.upper_bound, '.10g')}]"
        return [
            ("Lower bound on the best u1", _number(self.lower_bound, ".10g"))
            if math.isnan(self.upper_bound)
            else ("Bounds on the best u1", f"{bounds}, a gap of {_number(self.upper_bound - self.lower_bound)}"),
            (DEVIATION, _number(self.deviation_gain)),
            ("Relative miss of a promise", _number(self.constraint_violation)),
            self._evidence(),
        ]

    def _evidence(self) -> tuple[str, str]:
        if self.evidence == "proof" and not self.upper_bound > -math.inf:
            return "Proved", f"no contract meets the constraints; {self.searched}"
        if self.evidence == "proof":
            return "Proved", f"no contract gives u1 above {_number(self.upper_bound, '.10g')}; {self.searched}"
        return f"{'Local check' if self.evidence == 'local' else 'Searched'} (evidence, not proof)", self.searched

    def _other_contract(self) -> str:
        if self.deviation_contract is None:
            return _number(self.contract_gain)
        whose = f"for principal {self.deviation_principal} at her row {vector(self.deviation_contract)}"
        return f"{_number(self.contract_gain)} {whose}"

    def _deviation(self, labels: Mapping[str, str] | None) -> str:
        if self.deviation_action is not None:
            whose = "" if self.deviation_agent is None else f" for agent {self.deviation_agent}"
            return f"{_number(self.deviation_gain)}{whose} at {_action(self.deviation_action, labels)}"
        if self.deviation_agent is not None and self.deviation_gain > 0:  # A type or a scenario, by his number.
            return f"{_number(self.deviation_gain)} for agent {self.deviation_agent}"
        return "not checked" if math.isnan(self.deviation_gain) else "none: no other peak found"

    def _integration(self) -> str:
        if self.integration == "exact":
            return "none: nothing is approximated"
        kind = "standard error" if self.integration == "sampling" else "quadrature"
        return f"{_number(self.integration_error)} ({kind}); moves the optimum by {_number(self.integration_shift)}"

    def _identification(self) -> str:
        flat = listed([vector(direction) for direction in self.flat_directions])
        return _verdict(self.identified) + (f": u1 is flat along {flat}" if flat else "")

    def __str__(self) -> str:
        return text_table(self.rows())

    def _repr_html_(self) -> str:
        return html_table(self.rows())


def plain(value: Any) -> Any:
    """`value` with None in place of every number that JSON cannot hold."""
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def vector(values: Sequence[float | None]) -> str:
    shown = ", ".join(_number(value, ".7g") for value in values[:SHOWN])
    return f"[{shown}, ... {len(values)} in all]" if len(values) > SHOWN else f"[{shown}]"


def text_table(rows: list[tuple[str, str]]) -> str:
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"{label:<{width}}  {value}" for label, value in rows)


def html_table(rows: list[tuple[str, str]]) -> str:
    cells = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
    return f"<table>{''.join(cells.format(html.escape(label), html.escape(value)) for label, value in rows)}</table>"


def _number(value: float | None, style: str = ".1e") -> str:
    if value is None or math.isnan(value):
        return "n/a"
    return "0" if value == 0 else format(value, style)


def _action(a: Sequence[float], labels: Mapping[str, str] | None) -> str:
    return (labels or {}).get(vector(a), f"a = {vector(a)}")


def _verdict(value: bool | None) -> str:
    return "not checked" if value is None else "yes" if value else "no"


def listed(entries: list[str]) -> str:
    return "; ".join(entries[:SHOWN]) + (f"; and {len(entries) - SHOWN} more" if len(entries) > SHOWN else "")
