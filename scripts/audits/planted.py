"""Finite, free-wage and repeated models with a band, a bump or a read outside torch planted in them.

Each is held to a witness: the best contract on a grid that includes the planted wages, worked out in NumPy.
"""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import torch

import contract_lab as cl
from audits.findings import WRONG, Finding

BEATEN = "BEATEN"  # Converged by a search, which the witness beats.
UNPROVED = "UNPROVED"  # Nothing was planted, and yet there is no proof.
MARGIN = 1e-7  # Of u1, by which the witness must be ahead.
SOLVER = cl.Newton(gap=1e-3, time_limit=20)  # A model that Python reads runs one wage at a time.
TARGET = 0.5  # Under a continuous action, which is the chance of success.

# Each utility, on a tensor or an array, and its inverse.
UTILITIES: dict[str, tuple[Any, Any]] = {
    "linear": (lambda lib, w: w / 2, lambda z: 2 * z),
    "root": (lambda lib, w: lib.sqrt(w), lambda z: z * np.abs(z)),
    "log": (lambda lib, w: 2 * lib.log(1 + w), lambda z: np.expm1(z / 2)),
    "cara": (lambda lib, w: 6 - 6 * lib.exp(-w / 8), lambda z: -8 * np.log(1 - z / 6)),
}


class Plant(NamedTuple):
    """A gain of `height` to one side, at wages within `radius` of `centre`, on the outcomes marked in `where`."""

    shape: str  # none, band, bump, or one of the ways to read a band outside torch
    side: str
    centre: float
    radius: float
    height: float
    where: np.ndarray

    def on_array(self, side: str, w: np.ndarray) -> np.ndarray:
        if side != self.side or self.shape == "none":
            return 0 * w
        z = (w - self.centre) / self.radius
        return self.height * self.where * (np.exp(-z * z) if self.shape == "bump" else np.abs(z) <= 1)

    def on_tensor(self, side: str, w: torch.Tensor, x: torch.Tensor) -> Any:
        if side != self.side or self.shape == "none":
            return 0.0
        low, high, height = (
            self.centre - self.radius,
            self.centre + self.radius,
            self.height * torch.tensor(self.where)[x],
        )
        match self.shape:
            case "bump":
                return height * torch.exp(-(((w - self.centre) / self.radius) ** 2))
            case "band":
                return height * ((w >= low) & (w <= high))
            case "steps":
                return height * (torch.sign(w - low) - torch.sign(w - high)) / 2
        reads = {"tolist": w.tolist, "numpy": lambda: w.detach().numpy(), "if": lambda: w}
        return height if low <= reads[self.shape]() <= high else 0.0


class Model(NamedTuple):
    kind: str  # table, free, target or repeated
    utility: str
    chances: np.ndarray  # [actions, outcomes]; under a target, a scan of the actions with the target first
    reward: np.ndarray
    cost: np.ndarray
    outside: float
    cap: float
    periods: int | None
    plant: Plant


def draw_model(rng: np.random.Generator) -> Model:
    kind = str(rng.choice(["table", "free", "target", "repeated"]))
    utility = str(rng.choice(list(UTILITIES)[kind == "target" :]))
    actions, outcomes = (2, 2) if kind == "target" else rng.integers(2, 4, 2)
    reward, chances = np.sort(rng.uniform(0, 40, outcomes)), rng.dirichlet(np.full(outcomes, 2.0), actions)
    chances, cost = chances[np.argsort(chances @ reward)], np.append(0, np.sort(rng.uniform(0, 0.8, actions - 1)))
    if kind == "target":
        success = np.append(TARGET, np.linspace(0.05, 0.95, 91))
        chances, cost = np.column_stack([1 - success, success]), success**2
    shape = str(rng.choice(["none", "band", "steps", "bump", "bump", "tolist", "numpy", "if"]))
    side, where = (
        str(rng.choice(["principal", "agent"])),
        np.ones(outcomes) if rng.random() < 0.5 else np.eye(outcomes)[-1],
    )
    height = rng.uniform(5, 30) if side == "principal" else rng.uniform(1, 5)
    plant = Plant(shape, side, rng.uniform(3, 18), 10 ** rng.uniform(-3, 0.3), height, where)
    periods, cap = [1, 2, None][rng.integers(3)], float(rng.choice([30.0, math.inf]))
    return Model(kind, utility, chances, reward, cost, rng.uniform(0, 2), cap, periods, plant)


def stated(model: Model) -> cl.Problem:
    chances, reward, cost = map(torch.tensor, (model.chances, model.reward, model.cost))
    free, continuous = model.kind != "table", model.kind == "target"

    def principal(a: torch.Tensor, t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        w = t[0] if free else t[x]
        return reward[x] - w + model.plant.on_tensor("principal", w, x)

    def agent(a: torch.Tensor, t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        w, effort = t[0] if free else t[x], a[0] ** 2 if continuous else cost[a]
        return UTILITIES[model.utility][0](torch, w) + model.plant.on_tensor("agent", w, x) - effort

    stage = cl.Problem(
        principal,
        agent,
        action=cl.Box([0.05], [0.95]) if continuous else cl.Choices(len(cost)),
        contract=cl.Box(0.0, model.cap, shape=(1 if free else len(reward),)),
        noise=lambda a, t: torch.distributions.Categorical(torch.cat([1 - a, a]) if continuous else chances[a]),
        reservation_utility=model.outside,
        target_action=[TARGET] if continuous else None,
        free_schedule=free,
    )
    return cl.Repeated(stage, discount=0.8, periods=model.periods) if model.kind == "repeated" else stage


@np.errstate(invalid="ignore")
def witness(model: Model) -> float:
    """What the best contract on the grid earns. A repeated model offers it in every period."""
    plant, (utility, inverse) = model.plant, UTILITIES[model.utility]
    grid = np.append(np.linspace(0, 5, 40) ** 2, plant.centre + plant.radius * np.linspace(-0.999, 0.999, 9))
    if model.kind == "target":  # One wage is on the grid, and the other meets the agent's first-order condition.
        pairs = np.column_stack([grid, grid])
        low, high = (utility(np, pairs) + plant.on_array("agent", pairs)).T
        wages = np.vstack(
            [np.column_stack([grid, inverse(low + 2 * TARGET)]), np.column_stack([inverse(high - 2 * TARGET), grid])]
        )
    else:
        wages = np.array(list(itertools.product(grid, repeat=len(model.reward))))
    wages = wages[((wages >= 0) & (wages <= model.cap)).all(1)]
    u1 = (model.reward - wages + plant.on_array("principal", wages)) @ model.chances.T
    u2 = (utility(np, wages) + plant.on_array("agent", wages)) @ model.chances.T - model.cost
    taken = (u2 >= u2.max(1, keepdims=True) - 1e-12) & (u2 >= model.outside)
    best = np.where(taken, u1, -np.inf)[:, : 1 if model.kind == "target" else None].max(initial=-np.inf)
    return float(best * ((1 - 0.8 ** (model.periods or math.inf)) / 0.2 if model.kind == "repeated" else 1))


def check_planted(draw: int, seed: int = 0) -> Finding:
    model = draw_model(np.random.default_rng([seed, draw]))
    plant = model.plant
    name = f"{model.kind}, {model.utility}, {plant.shape} for the {plant.side}, radius {plant.radius:.0e}"
    try:
        solution = cl.solve(stated(model), SOLVER, raise_on_failure=False)
    except cl.InputError as error:
        return Finding(draw, name, "refused", str(error))
    found, certificate = witness(model), solution.certificate
    least, proved = found - MARGIN * abs(found), certificate.evidence == "proof"
    detail = f"u1 = {solution.u1:.6g} and the bound {certificate.upper_bound:.6g}, against {found:.6g}"
    # A repeated answer is proved only to within its gap, so there the bound alone is the claim.
    short = solution.u1 + (model.kind == "repeated") * SOLVER.gap * abs(found) < least
    if certificate.upper_bound < least or (proved and (short or solution.status not in ("converged", "infeasible"))):
        return Finding(draw, name, WRONG, detail)
    if solution.converged and (short or (plant.shape == "none" and not proved)):
        return Finding(draw, name, BEATEN if short else UNPROVED, detail)
    return Finding(draw, name, str(solution.status), detail)
