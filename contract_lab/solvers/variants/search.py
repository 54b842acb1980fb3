"""The order in which the ways of searching are tried."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from contract_lab.core.clock import out_of_time
from contract_lab.core.settings import Newton
from contract_lab.forms.piecewise.responses import SCAN_REACH
from contract_lab.forms.variants.claim import Tree
from contract_lab.forms.variants.convex import ConvexModel
from contract_lab.forms.variants.population import U1
from contract_lab.model.expectations import FIRST_CONSTRAINT
from contract_lab.numerics.boxes import typical_point
from contract_lab.numerics.clouds import at_every_scale
from contract_lab.solvers.variants.branching import DepthFirst, change_one_at_a_time
from contract_lab.solvers.variants.convex import BranchAndBound, fits
from contract_lab.solvers.variants.local import solve_plan
from contract_lab.solvers.variants.profiles import Profiles

SCANNED_CELLS, SCANNED_VARIANTS = 1024, 8  # in the scan for starts
FEW_TYPES = 24  # beyond this a menu gets one start, and only the likeliest changes of one type
FRUITLESS_CHANGES = 6  # in a row, after which a large menu is left as it is
NODES_PER_STEP = 2  # of the depth-first search, for each of the solver's outer steps
HOPPING_BARRIERS = (1e-5, 1e-4, 1e-3)


class Searched(NamedTuple):
    description: str
    tree: Tree | None = None


def search(profiles: Profiles, model: ConvexModel | None, settings: Newton) -> Searched:
    """Leaves the best answer in `profiles`. `model` is given where the problem is convex."""
    population, typical = profiles.population, typical_point(profiles.form.model.batch.contract[:1]).numpy()[0]
    what = f"every {population.variants.noun}'s best response to each contract, at several local optima"
    nodes = NODES_PER_STEP * settings.outer_steps
    if model is not None:
        if population.screening is not None or not population.has_options:
            _solve_from(profiles, typical, nodes)
        # On a smooth convex program the local optimum and its own multipliers are all that is needed.
        is_smooth = not population.has_options and not population.form.reading.switches
        if is_smooth and profiles.best is not None and profiles.best.is_stationary:
            return Searched(what)
        if fits(population) and (tree := BranchAndBound(profiles, model, settings.outer_steps).run()) is not None:
            if profiles.best is None and profiles.nearest is None:  # Nothing is feasible, and the judge needs a point.
                _solve_everybody(profiles, typical)
            return Searched(what, tree)
    is_whole = True
    for t in (typical, *_scanned_starts(profiles, settings)):
        is_whole &= _solve_from(profiles, t, nodes)
    if population.screening is not None and population.has_options:
        is_few = population.count <= FEW_TYPES
        change_one_at_a_time(profiles, np.inf if is_few else FRUITLESS_CHANGES)
        is_whole = is_few and DepthFirst(profiles, nodes).run(typical)
    if population.has_menu and not population.has_linear_rows:
        _hop(profiles)
    profiles_seen = f"; {'all' if is_whole else 'only some'} of the profiles of choices"
    return Searched(what + profiles_seen * population.has_options)


def _solve_from(profiles: Profiles, t: np.ndarray, nodes: int) -> bool:
    """Start from everybody's response to one contract. Returns whether the nodes were enough."""
    if profiles.population.screening is None:
        return DepthFirst(profiles, nodes).run(t)
    _solve_everybody(profiles, t)
    return True


def _solve_everybody(profiles: Profiles, t: np.ndarray) -> None:
    members = np.arange(profiles.population.count)
    profiles.offer(profiles.solve(dict(zip(members.tolist(), profiles.responses(members, t), strict=True))))


def _scanned_starts(profiles: Profiles, settings: Newton) -> np.ndarray:
    """The 1st, 2nd, 4th and further best contracts of a scan, as judged by a few of the variants."""
    population, form = profiles.population, profiles.form
    is_large_menu = population.has_menu and population.count > FEW_TYPES
    if is_large_menu or (population.screening is None and population.has_options):
        return np.zeros((0, form.m))
    members = np.unique(np.linspace(0, population.count - 1, SCANNED_VARIANTS).round().astype(int))
    size = min(settings.contract_scan, SCANNED_CELLS // len(members))
    cloud = at_every_scale(form.model.batch.contract[:1], size, 0, SCAN_REACH)[0].numpy()
    cells = profiles.responses(np.tile(members, len(cloud)), cloud.repeat(len(members), 0))
    outputs = np.nan_to_num(form.outputs(cells), nan=-np.inf).reshape(len(cloud), len(members), -1)
    u1 = outputs[..., U1].mean(1) if population.screening else outputs[..., U1].min(1)
    order = np.lexsort((-u1, form.shortfalls(outputs[..., FIRST_CONSTRAINT:]).sum((1, 2))))
    ranks = 2 ** np.arange(min(settings.starts // 2, int(np.log2(len(order))))) - 1
    return np.asarray(cloud[order[ranks]])


def _hop(profiles: Profiles) -> None:
    """Which of many pairs bind can make many local optima. Each barrier shakes the best loose by another amount."""
    fruitless = 0
    for barrier in itertools.cycle(HOPPING_BARRIERS):
        if profiles.best is None or fruitless == len(HOPPING_BARRIERS) or out_of_time():
            return
        has_gained = profiles.offer(solve_plan(profiles.population, profiles.best.plan, profiles.best_u1, barrier))
        fruitless = 0 if has_gained else fruitless + 1
