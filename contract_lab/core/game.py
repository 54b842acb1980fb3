"""One principal and several agents, who play a pure Nash equilibrium."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from contract_lab.core.certificate import SHOWN
from contract_lab.core.domains import Box, Choices
from contract_lab.core.errors import InputError
from contract_lab.core.problem import Function, Params, Problem, WholeModelFunction, arguments, call

OWN = "own"
EQUILIBRIA = ("best", "worst")
MAX_PROFILES = 4096


@dataclass(frozen=True, eq=False, init=False)
class Game(Problem):
    """Maximise `principal` over the contract, while the agents play a pure equilibrium.

    Args:
        principal: Her utility, as in `Problem`.
        agents: `(a, t)` or `(a, t, x)`, returning one utility for each agent. Row i of `a` is agent i's action. If it
            also names `own`, shaped like `a`, entry i must read agent i's action from `own[i]` alone and the others'
            from `a`. Every agent's slope is then one backward pass, which many agents need.
        action: A `Box` with a row for each agent, or a list of one `Choices` for each.
        contract: As in `Problem`.
        equilibrium: Where there are several, they play the one that the principal likes "best", or the "worst".
            Participation and the constraints hold in the one that is played.
        **parts: The other arguments of `Problem`, without a target action or a free schedule. `reservation_utility` is
            one number, or one for each agent.
    """

    agent: Function = field(init=False)  # the sum of the agents' utilities
    agents: Function
    equilibrium: str

    def __init__(
        self,
        principal: Function,
        agents: Function,
        action: Any,
        contract: Any,
        *,
        equilibrium: str = "best",
        **parts: Any,
    ) -> None:
        if not isinstance(equilibrium, str) or equilibrium not in EQUILIBRIA:
            raise InputError("equilibrium", equilibrium, 'give "best" or "worst", as the principal ranks them.')
        object.__setattr__(self, "equilibrium", equilibrium)
        if not callable(agents):
            raise InputError("agents", agents, "give a function of (a, t) that returns one utility for each agent.")
        object.__setattr__(self, "agents", agents)
        Problem.__init__(self, principal, _Welfare(agents), action, contract, **parts)
        if self.target_action is not None or self.free_schedule:
            key = "free_schedule" if self.free_schedule else "target_action"
            raise InputError(key, parts[key], "a game has none; state it through the contract's box and constraints.")
        if self.agent_constraints:
            cure = "a game has none; state each agent's limits through the action's box."
            raise InputError("agent_constraints", list(self.agent_constraints), cure)
        if OWN in self.params:
            raise InputError(f"params.{OWN}", self.params[OWN], "this name is the agents' own actions; rename it.")

    @property
    def players(self) -> int:
        return self.action_box.shape[0]

    @property
    def names_own(self) -> bool:
        return _names_own(self.agents)

    @property
    def owner(self) -> object:
        return self.agents

    @property
    def structure(self) -> Hashable:
        return super().structure, self.equilibrium

    def utilities(self, args: tuple[Any, ...], params: Params, own: Any = None) -> Any:
        """One for each agent. With `own`, each has deviated to its row of that while the others stay at args[0]."""
        return _utilities(self.agents, args, params, own)

    def _box(self, key: str) -> Box:
        given = self.resolve(key)
        if key == "action" and isinstance(given, list | tuple) and given and all(isinstance(x, Choices) for x in given):
            return Profiles(given)
        if key == "action" and not (isinstance(given, Box) and given.shape and type(given) is Box):
            cure = (
                "give a Box with a row for each agent, such as cl.Box(0, 1, shape=(2,)), or [cl.Choices(n)] * agents."
            )
            raise InputError(key, given, cure)
        return super()._box(key)


def plays_the_worst(problem: Problem) -> bool:
    return isinstance(problem, Game) and problem.equilibrium == "worst"


@dataclass(frozen=True, eq=False, init=False)
class Profiles(Choices):
    """Every way in which the agents can each pick one of their own choices; the last agent's changes fastest."""

    each: tuple[Choices, ...]

    def __init__(self, each: Sequence[Choices]) -> None:
        counts = [choices.count for choices in each]
        if len({(choices.shape, choices.indexed) for choices in each}) > 1:
            raise InputError(
                "action", counts, "give every agent a count, or every agent values with rows of one shape."
            )
        if math.prod(counts) > MAX_PROFILES:
            raise InputError("action", counts, f"these make over {MAX_PROFILES:,} profiles; use fewer, or a Box.")
        # A certificate finds a label by the text of its vector, which must not be cut short.
        is_named = all(choices.labels for choices in each) and len(each) * each[0].size <= SHOWN
        labels = [", ".join(x) for x in itertools.product(*(x.labels or () for x in each))] if is_named else None
        super().__init__(np.array(list(itertools.product(*(choices.values for choices in each)))), labels=labels)
        object.__setattr__(self, "indexed", each[0].indexed)
        object.__setattr__(self, "rounded", any(choices.rounded for choices in each))
        object.__setattr__(self, "each", tuple(each))

    @property
    def structure(self) -> Hashable:
        return tuple(choices.structure for choices in self.each)

    def deviations(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        """The agent who moves, and the profile reached, for each move of one agent alone."""
        counts = [choices.count for choices in self.each]
        picks = np.stack(np.unravel_index(np.arange(self.count), counts), 1)
        moved = picks != picks[position]
        others = np.flatnonzero(moved.sum(1) == 1)
        return moved[others].argmax(1), others


class _Welfare(WholeModelFunction):
    positional = 3

    def __init__(self, agents: Function) -> None:
        self.agents = agents

    def __call__(self, /, *args: Any, **params: Any) -> Any:
        return _utilities(self.agents, args, params, None).sum()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Welfare) and self.agents == other.agents

    def __hash__(self) -> int:
        return hash(self.agents) if isinstance(self.agents, Hashable) else id(self.agents)


def _names_own(agents: Function) -> bool:
    if isinstance(agents, WholeModelFunction):
        return agents.names_own
    return OWN in (arguments(agents, {OWN: None})[1] or ())


def _utilities(agents: Function, args: tuple[Any, ...], params: Params, own: Any) -> Any:
    if _names_own(agents):
        params = {**params, OWN: args[0] if own is None else own}
    return call(agents, args, params)
