"""A game's utilities, and the one-agent problem that has the same equilibria.

Let b be what everyone believes that the others do, and let one fictitious agent pick a for all, to maximise the sum
over i of agent i's utility at (a_i, b_-i). Its best responses with a = b are the Nash equilibria (Nikaido and Isoda
1955). So the beliefs join the contract, a = b joins the constraints, and the solver and the judge of one agent apply.
"""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.domains import Box
from contract_lab.core.errors import InputError
from contract_lab.core.game import Game, Profiles
from contract_lab.core.problem import Params, Problem, call
from contract_lab.model.batch import Batch
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT, PRINCIPAL, Model, as_vector, map_rows
from contract_lab.noise.switches import Payoffs
from contract_lab.numerics.boxes import typical_point

EACH_AGENT = -1  # as `only`: one output for each agent
WITH_EACH_AGENT = -2  # as `only`: the usual outputs, and then those
BELIEF = "belief "  # starts the name of each belief's bound and constraint
WEIGHTS = "weights of the agents"  # a parameter that no user's function can name
UNIT_RANGE = 1e3  # agents whose utilities differ in size by more than this are brought to one size
SAME_UTILITY = 1e-9  # relative; the two ways to state a deviation differ only in the order of sums
TESTED_AGENTS = 6  # whose deviation through `own` is compared with the real one


class GameModel(Model):
    """The agent's output is the sum of the agents' utilities, and participation has an entry for each."""

    problem: Game

    @property
    def participants(self) -> list[str]:
        count = 0 if self.problem.reservation_utility is None else self.problem.players
        return [f"participation[{agent}]" for agent in range(count)]

    def outputs(self, args: tuple[Tensor, ...], params: Params, only: int | None = None) -> Tensor:
        if only in (PRINCIPAL, AGENT):
            return super().outputs(args, params, only)
        with self.guarded():
            each = self.problem.utilities(args, params).reshape(-1)
            if only == EACH_AGENT:
                return each
            outputs = [call(self.problem.principal, args, params).reshape(1), each.sum().reshape(1)]
            outputs += [as_vector(call(c.function, args, params)) for c in self.constraints.values()]
        if self.problem.reservation_utility is not None:
            outputs.append(each - as_vector(self.problem.resolve("reservation_utility", params)))
        return torch.cat([*outputs, each] if only == WITH_EACH_AGENT else outputs)

    def payoffs(self, law: Any, a: Tensor, t: Tensor, params: Params) -> Payoffs:
        """A rule must suit each agent's utility. Their sum may hide its form, as it does who wins a prize."""
        payoffs = super().payoffs(law, a, t, params)
        return dataclasses.replace(payoffs, outputs=lambda x: self.outputs((a, t, x), params, WITH_EACH_AGENT))

    @property
    def deviates_at_once(self) -> bool:
        """Whether one call of the agents' function gives every deviation, and not one call for each agent."""
        return self.problem.names_own and self.problem.noise is None

    def deviated(self, own: Tensor, a: Tensor, t: Tensor, params: Params, nodes: Tensor) -> Tensor:
        """[agents] each one's expected utility on taking its part of `own` alone."""
        if self.deviates_at_once:
            with self.guarded():
                return self.problem.utilities(self.shaped(a, t), params, self.shaped(own, t)[0]).reshape(-1)
        mine = torch.eye(self.problem.players).repeat_interleave(len(a) // self.problem.players, 1) > 0
        profiles = torch.where(mine, own, a)
        return map_rows(
            lambda a: self.expectations(a, t, params, nodes, EACH_AGENT), self.maps_points, profiles
        ).diagonal()


def check_agents(game: Game, each: Any, args: tuple[Tensor, ...], params: Params) -> None:
    """Refuse utilities of the wrong shape, a wrong count of reservation utilities, and a misuse of `own`."""
    if not isinstance(each, Tensor) or each.numel() != game.players:
        found = f"shape {tuple(each.shape)}" if isinstance(each, Tensor) else f"a {type(each).__name__}"
        cure = f"it returns {found}; return one tensor of {game.players} utilities, as torch.stack gives."
        raise InputError("agents", game.agents, cure)
    reservation = game.resolve("reservation_utility", params)
    if reservation is not None and len(as_vector(reservation)) not in (1, game.players):
        raise InputError("reservation_utility", reservation, f"give one number, or {game.players}.")
    if game.names_own:
        _check_own(game, tuple(x.detach() for x in args), params)


def _check_own(game: Game, args: tuple[Tensor, ...], params: Params) -> None:
    """Everyone deviates at once through `own`. Each must then get what a real deviation of its own would give."""
    a, box = args[0], game.action_box
    if isinstance(box, Profiles):
        own = torch.tensor(box.values[0]).to(a)
    else:
        own = typical_point(Batch([game], [0], a.device).action, 0.11)[0].view_as(a)
    claimed = game.utilities(args, params, own).reshape(-1)
    for agent in np.unique(np.linspace(0, game.players - 1, TESTED_AGENTS).round().astype(int)).tolist():
        real = game.utilities((a.index_copy(0, torch.tensor([agent]), own[agent, None]), *args[1:]), params).reshape(-1)
        if (claimed[agent] - real[agent]).abs() > SAME_UTILITY * (real[agent].abs() + real.abs().mean()):
            cure = (
                f"entry {agent} is {float(claimed[agent]):.6g} when only `own` changes, but "
                f"{float(real[agent]):.6g} when agent {agent} really deviates. Entry i must read agent i's action "
                "from own[i] alone, and the others' from a: write a.sum() - a + own for the total."
            )
            raise InputError("agents", game.agents, cure)


class BeliefModel(Model):
    """The one-agent problem. Its contract is the game's and then the beliefs; its first constraints are a - b = 0."""

    def __init__(self, game: GameModel) -> None:
        lanes = zip(game.batch.problems, _weights(game).tolist(), strict=True)
        problems = [_with_beliefs(problem, weights) for problem, weights in lanes]
        super().__init__(Batch(problems, game.batch.seeds, game.batch.device), game.rule)
        self.game, self.players, n = game, game.problem.players, game.batch.n
        self.constraint_names = [f"{BELIEF}{index}" for index in range(n)] + game.constraint_names
        self.equalities = [True] * n + game.equalities
        self.maps_nodes, self.maps_points, self.read_params = game.maps_nodes, game.maps_points, game.read_params
        self.branches, self.notes = game.branches, game.notes
        self.has_edges, self.has_steps = game.has_edges, game.has_steps

    @property
    def participants(self) -> list[str]:
        return self.game.participants

    def pooled(self, terms: Any, only: int | None) -> Any:
        """Under noise each deviation has a law of its own, so the agents' terms come last, and are added up here."""
        if only == PRINCIPAL or self.problem.noise is None:
            return terms
        total = functools.reduce(operator.add, terms[-self.players :])
        return [total] if only == AGENT else [terms[PRINCIPAL], total, *terms[FIRST_CONSTRAINT : -self.players]]

    def integrand(
        self, a: Tensor, t: Tensor, params: Params, only: int | None = None
    ) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        game, weights = self.game.with_rule(self.rule), params[WEIGHTS]
        params = {name: value for name, value in params.items() if name != WEIGHTS}
        t, beliefs = t[: game.batch.m], t[game.batch.m :]
        if only == PRINCIPAL:
            return game.integrand(a, t, params, only)
        deviations = self._deviations(a, beliefs, t, params)
        played = None if only == AGENT else game.integrand(a, t, params)

        def at_node(node: Tensor) -> tuple[Tensor, Tensor]:
            each, masses = deviations(node)
            each = each * weights
            if played is None:
                return (each, masses) if self.problem.noise is not None else (each.sum().reshape(1), masses[0])
            outputs, mass = played(node)
            if self.problem.noise is None:
                return torch.cat(
                    [outputs[:AGENT], each.sum().reshape(1), a - beliefs, outputs[FIRST_CONSTRAINT:]]
                ), mass
            terms = torch.cat([outputs[:FIRST_CONSTRAINT], (a - beliefs) * mass, outputs[FIRST_CONSTRAINT:]])
            return torch.cat([terms, each]), torch.cat([mass.expand(len(terms)), masses])

        return at_node

    def _deviations(self, a: Tensor, beliefs: Tensor, t: Tensor, params: Params) -> Callable[[Tensor], Any]:
        """node -> each agent's weighted utility against the beliefs, and the weights."""
        game = self.game.with_rule(self.rule)
        if game.deviates_at_once:
            return lambda node: (game.deviated(a, beliefs, t, params, node[None]), node)
        owner = torch.arange(len(a)) // (len(a) // self.players)
        alone = [
            game.integrand(torch.where(owner == i, a, beliefs), t, params, EACH_AGENT) for i in range(self.players)
        ]

        def at_node(node: Tensor) -> tuple[Tensor, Tensor]:
            found = [integrand(node) for integrand in alone]
            return torch.stack([each[i] for i, (each, _) in enumerate(found)]), torch.stack([x for _, x in found])

        return at_node

    def settle_one(self, a: Tensor, t: Tensor, params: Params) -> Tensor:
        m, params = self.game.batch.m, {name: value for name, value in params.items() if name != WEIGHTS}
        return torch.cat([self.game.settle_one(a, t[:m], params), t[m:]])


def _weights(game: GameModel) -> Tensor:
    """[lanes, agents] powers of UNIT_RANGE, so that no agent's gain hides in the rounding of another's utility."""
    batch = game.batch
    a = torch.cat([typical_point(batch.action, shift) for shift in (0.05, 0.37, 0.7)])
    each = game.evaluate(batch.lanes.repeat(3), a, typical_point(batch.contract).repeat(3, 1), game.nodes(), EACH_AGENT)
    each = each.unflatten(0, (3, -1))
    spread = each.amax(0) - each.amin(0)
    behind = (spread.amax(1, keepdim=True) / spread).log() / np.log(UNIT_RANGE)
    return UNIT_RANGE ** behind.nan_to_num(0.0, 0.0, 0.0).floor()


def _with_beliefs(game: Problem, weights: list[float]) -> Problem:
    """Only its boxes and parameters are read; `BeliefModel` computes its utilities."""

    def box(key: str, params: dict[str, Any]) -> Box:
        return game.resolve(key, {name: value for name, value in params.items() if name != WEIGHTS})

    def contract(**params: Any) -> Box:
        own, action = box("contract", params), box("action", params)
        keys = ("lower", "upper", "scale", "centre", "search_lower", "search_upper")
        joined: dict[str, Any] = {key: np.append(getattr(own, key), getattr(action, key)) for key in keys}
        names = [own.label(i, "t") for i in range(own.size)] + [
            BELIEF + action.label(i, "a") for i in range(action.size)
        ]
        return Box(**joined, names=names)

    params = {**game.params, WEIGHTS: weights}
    return Problem(
        game.principal,
        game.agent,
        lambda **p: box("action", p),
        contract,
        noise=game.noise,
        params=params,
        settle=game.settle,
    )
