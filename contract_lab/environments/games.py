"""Several agents: a tournament, a team, a contest and a chain of tasks."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from contract_lab.core.domains import Box, Choices
from contract_lab.core.environment import Environment
from contract_lab.core.errors import InputError
from contract_lab.core.fields import setting
from contract_lab.core.game import EQUILIBRIA, MAX_PROFILES
from contract_lab.core.lazy import torch
from contract_lab.core.problem import Constraint
from contract_lab.core.settings import MAX_DIMENSION
from contract_lab.environments.spreadsheets import CsvFile, read_edges
from contract_lab.environments.spreadsheets.edges import joins_two_agents

if TYPE_CHECKING:
    from torch import Tensor

if TYPE_CHECKING:  # inside the utilities these fields are tensors
    PerAgent = Any
else:
    PerAgent = float | tuple[float, ...]


def check_per_agent(environment: Environment, size: int, *keys: str) -> None:
    for key in keys:
        if np.shape(value := getattr(environment, key)) not in ((), (size,)):
            raise InputError(key, value, f"there are {size} agents, so give one number or a list of {size}.")


@dataclass(frozen=True, kw_only=True)
class Tournament(Environment):
    """Two agents compete on noisy output for a prize (Lazear and Rosen 1981)."""

    v: float = setting(1.0, above=0)
    c: PerAgent = setting(1.0, above=0)
    sigma: float = setting(0.5, above=0)
    power: float = setting(1.0, above=0, at_most=1)
    u_res: PerAgent = 0.0
    w_min: float | None = None
    max_handicap: float = setting(0.0, at_least=0)
    max_effort: float = setting(5.0, above=0)
    equilibrium: str = setting("best", choices=EQUILIBRIA)

    def check(self) -> None:
        check_per_agent(self, 2, "c", "u_res")
        if self.power < 1 and (self.w_min is None or self.w_min < 0):
            raise InputError(
                "w_min", self.w_min, f"the utility w^{self.power:g} needs prizes of at least 0; set w_min=0."
            )

    def principal(self, a: Tensor, t: Tensor) -> Tensor:
        return self.v * a.sum() - t[0] - t[1]

    def agents(self, a: Tensor, t: Tensor, own: Tensor) -> Tensor:
        lead = own - a.flip(0) + torch.stack([t[2], -t[2]])
        wins, utility = torch.special.ndtr(lead / (self.sigma * math.sqrt(2))), t[:2] ** self.power
        return utility[0] + wins * (utility[1] - utility[0]) - self.c * own**2 / 2

    def reservation_utility(self) -> Any:
        return self.u_res

    def constraints(self) -> dict[str, Any]:
        return {"winning pays": self.spread}

    def spread(self, a: Tensor, t: Tensor) -> Tensor:
        return t[1] - t[0]

    def action(self) -> Box:
        return Box(0.0, self.max_effort, shape=(2,), search_upper=True)

    def contract(self) -> Box:
        floor, names = -math.inf if self.w_min is None else self.w_min, ("loser", "winner", "handicap")
        return Box([floor, floor, 0.0 - self.max_handicap], [math.inf, math.inf, self.max_handicap], names=names)


@dataclass(frozen=True, kw_only=True)
class Team(Environment):
    """Linear pay for a team whose members have mean-variance preferences (Holmström 1982)."""

    size: int = setting(3, at_least=1, at_most=MAX_DIMENSION)
    pay_on: str = setting("team", choices=("team", "own", "relative"))
    budget_balance: bool = False
    v: PerAgent = 1.0
    c: PerAgent = setting(1.0, above=0)
    r: PerAgent = setting(1.0, at_least=0)
    sigma: float = setting(0.5, at_least=0)
    tau: float = setting(0.5, at_least=0)
    spillover: float = 0.2
    edges: tuple[tuple[int, ...], ...] | str | None = None
    columns: tuple[str | int, ...] | None = None  # this and the next three describe a file of edges
    decimal: str | None = setting(None, choices=(".", ","))
    header: bool | None = None
    encoding: str | None = None

    def check(self) -> None:
        check_per_agent(self, self.size, "v", "c", "r")
        if self.budget_balance and self.pay_on != "team":
            raise InputError("budget_balance", True, "only shares of the team's output can sum to 1; set pay_on=team.")
        if self.pay_on == "relative" and self.size < 2:
            raise InputError("pay_on", self.pay_on, "an agent needs a peer to be compared with; raise size.")
        if self.columns is not None and len(self.columns) not in (2, 3):
            raise InputError("columns", self.columns, "list the agent's column, the neighbour's, and any weight's.")
        if self.edges is not None and not joins_two_agents(self.links, self.size).all():
            raise InputError("edges", self.edges, f"each edge joins two different agents, from 0 to {self.size - 1}.")

    @property
    def links(self) -> np.ndarray:
        """[edges, 3]: who is helped, by whom, and with what weight."""
        return self._network.links if isinstance(self.edges, str) else _as_links(self.edges)

    @functools.cached_property
    def _network(self) -> _Network:
        file = CsvFile(str(self.edges), "edges", self.header, self.decimal, self.encoding)
        return _read_network(file, file.digest(), self.size, self.columns)

    def principal(self, a: Tensor, t: Tensor) -> Tensor:
        return (self.v * a + self.private(a, t, a)).sum()

    def agents(self, a: Tensor, t: Tensor, own: Tensor) -> Tensor:
        if self.pay_on == "team":
            paid = t * ((self.v * a).sum() + self.v * (own - a))
        else:
            paid = t * own if self.pay_on == "own" else t[0] * own + t[1] * (a.sum() - a) / (self.size - 1)
        return paid + self.private(a, t, own)

    def private(self, a: Tensor, t: Tensor, own: Tensor) -> Tensor:
        """All but expected pay: the help of neighbours, less the costs of effort and of risk."""
        if self.pay_on == "relative":
            variance = self.sigma**2 * (t[0] ** 2 + t[1] ** 2 / (self.size - 1)) + (self.tau * (t[0] + t[1])) ** 2
        else:
            variance = (self.sigma**2 + self.tau**2) * t**2
        net = -self.c * own**2 / 2 - self.r * variance / 2
        if self.edges is None:
            return net
        helped, helper, weight = torch.tensor(self.links).unbind(1)
        return net + self.spillover * own * torch.zeros_like(a).index_add(0, helped.long(), weight * a[helper.long()])

    def constraints(self) -> dict[str, Any]:
        return {"budget balance": Constraint(self.unshared, equality=True)} if self.budget_balance else {}

    def unshared(self, a: Tensor, t: Tensor) -> Tensor:
        return 1 - t.sum()

    def action(self) -> Box:
        return Box(-math.inf, math.inf, shape=(self.size,))

    def contract(self) -> Box:
        return Box(-math.inf, math.inf, shape=(2, self.size) if self.pay_on == "relative" else (self.size,))


@dataclass(frozen=True, eq=False)
class _Network:
    """A file's edges. Being no array, they are part of a model's structure and not of its parameters."""

    links: np.ndarray


@functools.lru_cache(maxsize=8)
def _read_network(file: CsvFile, digest: str, size: int, columns: tuple[str | int, ...] | None) -> _Network:
    return _Network(_as_links(read_edges(file, size, columns)))


def _as_links(rows: Any) -> np.ndarray:
    if {len(row) for row in rows} not in ({2}, {3}):
        raise InputError("edges", rows, "give rows of two numbers, the agent and a neighbour, or three with a weight.")
    links = np.array(rows, dtype=float)
    return links if links.shape[1] == 3 else np.column_stack([links, np.ones(len(links))])


@dataclass(frozen=True, kw_only=True)
class Contest(Environment):
    """A prize goes to each contestant with a chance in proportion to a power of its effort (Tullock 1980)."""

    size: int = setting(3, at_least=2, at_most=MAX_DIMENSION)
    v: float = setting(4.0, above=0)
    c: PerAgent = setting(1.0, above=0)
    cost_spread: float = setting(0.5, at_least=0)
    power: float | None = setting(1.0, above=0)
    max_prize: float = setting(100.0, above=0)
    max_effort: float = setting(100.0, above=0)
    equilibrium: str = setting("best", choices=EQUILIBRIA)

    def check(self) -> None:
        check_per_agent(self, self.size, "c")

    def principal(self, a: Tensor, t: Tensor) -> Tensor:
        return self.v * a.sum().sqrt() - t[0]

    def agents(self, a: Tensor, t: Tensor, own: Tensor) -> Tensor:
        power = t[1] if self.power is None else self.power
        total = (a**power).sum() - a**power + own**power
        chance = torch.where(total > 0, own**power / torch.where(total > 0, total, 1.0), 1 / self.size)
        return t[0] * chance - self.c * (1 + self.cost_spread * torch.linspace(0, 1, self.size)) * own

    def action(self) -> Box:
        return Box(0.0, self.max_effort, shape=(self.size,), scale=min(1.0, 3 / self.size), search_upper=True)

    def contract(self) -> Box:
        count = 2 if self.power is None else 1
        lower, upper = [self.max_prize / 1e4, 0.2][:count], [self.max_prize, 3.0][:count]
        return Box(lower, upper, search_lower=True, search_upper=True, names=("prize", "power")[:count])


@dataclass(frozen=True, kw_only=True)
class Chain(Environment):
    """A project needs every task to succeed, and each agent gets a bonus if it does (Winter 2004)."""

    size: int = setting(3, at_least=1, at_most=int(math.log2(MAX_PROFILES)))
    v: float = setting(30.0, above=0)
    c: PerAgent = setting(1.0, above=0)
    alone: float = setting(0.5, above=0, at_most=1)
    equilibrium: str = setting("worst", choices=EQUILIBRIA)

    def check(self) -> None:
        check_per_agent(self, self.size, "c")

    def success(self, a: Tensor) -> Tensor:
        return self.alone ** (self.size - a.double().sum())

    def principal(self, a: Tensor, t: Tensor) -> Tensor:
        return self.success(a) * (self.v - t.sum())

    def agents(self, a: Tensor, t: Tensor) -> Tensor:
        return self.success(a) * t - self.c * a

    def action(self) -> list[Choices]:
        return [Choices(2, labels=("shirk", "work"))] * self.size

    def contract(self) -> Box:
        return Box(0.0, math.inf, shape=(self.size,))
