"""Random games, and a scan in NumPy for an agent who would deviate."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator

import contract_lab as cl

Utilities = Callable[[Any, Any, Any], Any]  # (a [..., agents], t, numpy or torch) -> [..., agents]
SCANNED = 4001


class Drawn(NamedTuple):
    name: str
    game: cl.Game
    utilities: Utilities


def _stated(name: str, principal: Any, utilities: Utilities, agents: int, contract: cl.Box, **more: Any) -> Drawn:
    action = cl.Box(0.0, 4.0, shape=(agents,))
    return Drawn(name, cl.Game(principal, lambda a, t: utilities(a, t, torch), action, contract, **more), utilities)


def _total(a: Any) -> Any:
    return a.sum(-1)[..., None]


def _tournament(rng: Generator, agents: int) -> Drawn:
    costs, noise = rng.uniform(0.8, 1.6, agents), rng.uniform(0.08, 0.6)

    def utilities(a: Any, t: Any, lib: Any) -> Any:
        scores = lib.exp(a / noise)
        return t[0] + t[1] * scores / _total(scores) - lib.asarray(costs) * a**2 / 2

    contract = cl.Box([-inf, 0], [inf, inf])
    return _stated(
        "tournament", lambda a, t: a.sum() - agents * t[0] - t[1], utilities, agents, contract, reservation_utility=0.0
    )


def _team(rng: Generator, agents: int) -> Drawn:
    costs, needed, width = rng.uniform(0.8, 1.4, agents), agents * rng.uniform(0.3, 0.8), rng.uniform(0.1, 0.4)

    def success(a: Any, lib: Any) -> Any:
        return 1 / (1 + lib.exp((needed - _total(a)) / width))

    def utilities(a: Any, t: Any, lib: Any) -> Any:
        return t * success(a, lib) - lib.asarray(costs) * a**2 / 2

    contract = cl.Box(0, 3, shape=(agents,))
    return _stated("team", lambda a, t: (3 * agents - t.sum()) * success(a, torch)[0], utilities, agents, contract)


def _waves(rng: Generator, agents: int) -> Drawn:
    """Each agent has several peaks, and is moved by the others."""
    phases, links, height = rng.uniform(0, 6, agents), rng.normal(0, 0.2, (agents, agents)), rng.uniform(0.05, 0.5)

    def utilities(a: Any, t: Any, lib: Any) -> Any:
        return a * (t[0] + a @ lib.asarray(links)) - a**2 / 2 + height * lib.sin(4 * a + lib.asarray(phases))

    return _stated("waves", lambda a, t: (2.5 - t[0]) * a.sum(), utilities, agents, cl.Box([0], [2.5]))


def draw_game(rng: Generator) -> Drawn:
    agents = int(rng.choice([2, 2, 2, 3]))
    drawn = (_tournament, _team, _waves)[rng.integers(3)](rng, agents)
    return drawn._replace(name=f"{drawn.name} of {agents}")


def largest_gain(drawn: Drawn, a: np.ndarray, t: np.ndarray) -> float:
    """What the most tempted agent gains by another of its actions."""
    gains = []
    for agent in range(len(a)):
        profiles = np.tile(a, (SCANNED, 1))
        profiles[:, agent] = np.linspace(0, 4, SCANNED)
        gains.append(drawn.utilities(profiles, t, np)[:, agent].max() - drawn.utilities(a, t, np)[agent])
    return float(max(gains))
