"""Run the paper's protocol on a batch, with checkpoints, and propose where it ends."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.monitor import Monitor
from contract_lab.core.settings import Integration, Newton, Paper
from contract_lab.core.solution import History
from contract_lab.forms.claims import Assignment, Candidate, End, Kernel, Proposal
from contract_lab.kernels.graph import UntraceableError
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.expectations import AGENT, PRINCIPAL, Model
from contract_lab.model.preflight import build_model
from contract_lab.numerics.batched import largest
from contract_lab.numerics.points import SOBOL_DIMENSIONS, mixed_seed
from contract_lab.solvers.dense import route as dense
from contract_lab.solvers.matrix_free import route as matrix_free
from contract_lab.solvers.paper.compiled import CompiledLoop
from contract_lab.solvers.paper.eager import EagerLoop
from contract_lab.solvers.paper.implicit import Region

STEPS_WITHOUT_NOISE, STEPS_WITH_NOISE = 10**6, 10**5
SECONDS_PER_STRETCH = 0.25  # between looks at the clock, the progress bar and Ctrl-C
SECONDS_PER_CHECKPOINT = 2.0
STUCK = 1e-9  # relative move of the contract over the second half of a run, below which more steps cannot help
_STUCK_ADVICE = (
    "The hypergradient is zero here although this is no optimum, so more steps will not help. "
    "Start elsewhere with another seed, or use the newton solver."
)
PAYLOAD_ENTRIES = HISTORY_ENTRIES = 2**22


def propose(model: Model, settings: Paper, crn: Integration, monitor: Monitor) -> Iterator[Proposal]:
    problem = model.problem
    if model.constraint_names:
        names = ", ".join(model.constraint_names[:3])
        model.notes.append(f"The paper's method ignores constraints ({names}); they are only checked at the end.")
    total = settings.outer_steps or (STEPS_WITHOUT_NOISE if problem.noise is None else STEPS_WITH_NOISE)
    points = max(2, min(settings.history_points, HISTORY_ENTRIES // (model.batch.n + model.batch.m)))
    marks = sorted({0, total, *np.geomspace(1, total, points)[1 if points == 2 else 0 :].round().astype(int).tolist()})
    loop = make_loop(model, settings, total)
    model.announce(monitor)
    path = iterate(loop, starting_point(model), marks, monitor)
    a, t = path[:, -1].split([model.batch.n, model.batch.m], 1)
    assignment = _to_be_checked(model, settings, crn)
    route = dense if dense.fits(assignment.model) else matrix_free
    kernel = Kernel(model, loop.first_order) if isinstance(loop, CompiledLoop) else None
    for proposal in route.adopt(assignment, a, t, _candidates(model, marks, path)):
        yield dataclasses.replace(proposal, kernel=kernel, protocol=model)


def make_loop(model: Model, settings: Paper, total: int) -> CompiledLoop | EagerLoop:
    """Compiled where that is possible. Otherwise a note says why not, and how long the run will take."""
    reason = "compile is off"
    if settings.compile:
        try:
            return CompiledLoop(model, settings)
        except UntraceableError as error:
            reason = str(error)
    loop = EagerLoop(model, settings)
    a, t = loop.advance(*starting_point(model), 0, 1)
    started = time.perf_counter()
    loop.advance(a, t, 1, 2)
    seconds = (time.perf_counter() - started) * total
    length = f"{seconds / 3600:.1f} hours" if seconds > 5400 else f"{seconds / 60:.1f} minutes"
    model.notes.append(
        f"The paper's loop runs eagerly, because {reason}. Its {total:,} steps will take up to about {length}; "
        "the newton solver, or fewer outer_steps, is quicker."
    )
    return loop


def starting_point(model: Model) -> tuple[Tensor, Tensor]:
    """Standard normal draws, projected onto the domains."""
    batch = model.batch

    def draw(seed: int) -> Tensor:
        return torch.from_numpy(np.random.default_rng(mixed_seed(seed, 2)).standard_normal(batch.n + batch.m))

    a, t = batch.per_seed(draw)[batch.seed_index].split([batch.n, batch.m], 1)
    action, contract = (
        Region.of(model.problem.action_box, batch.action),
        Region.of(model.problem.contract_box, batch.contract),
    )
    return action.project(a), contract.project(t)


def iterate(loop: CompiledLoop | EagerLoop, start: tuple[Tensor, Tensor], marks: list[int], monitor: Monitor) -> Tensor:
    """[lanes, marks, n + m] the iterates at the marked steps. No number depends on where a stretch ends."""
    a, t = start
    step, path = 0, torch.cat([a, t], 1)[:, None].repeat(1, len(marks), 1)
    saved = monitor.load()
    if saved is not None and saved["path"].shape == path.shape:
        step, path = int(saved["step"]), torch.from_numpy(saved["path"]).to(a)
        a, t = torch.from_numpy(saved["state"]).to(a).split([a.shape[1], t.shape[1]], 1)
        monitor.note(f"Resuming from a checkpoint at step {step:,} of {marks[-1]:,}.")
    longest = loop.payloads.refresh * max(1, PAYLOAD_ENTRIES // loop.payloads.between(0, 1).numel())
    stretch, last_saved = 1, time.perf_counter()
    for place, mark in enumerate(marks):
        while step < mark:
            end, started = min(mark, step + min(stretch, longest)), time.perf_counter()
            a, t = loop.advance(a, t, step, end)
            now = time.perf_counter()
            stretch = max(
                1, min(4 * stretch, marks[-1], int((end - step) * SECONDS_PER_STRETCH / (now - started + 1e-9)))
            )
            step, path[:, place] = end, torch.cat([a, t], 1)
            if (a.isnan().any(1) | t.isnan().any(1)).all():  # no later step can mend a NaN
                path[:, place:] = path[:, place, None].clone()
                return path
            monitor.progress(0.97 * step / marks[-1])
            if now - last_saved > SECONDS_PER_CHECKPOINT or step == marks[-1]:
                monitor.save(
                    {"step": np.array(step), "state": path[:, place].cpu().numpy(), "path": path.cpu().numpy()}
                )
                last_saved = time.perf_counter()
    return path


def _to_be_checked(model: Model, settings: Paper, crn: Integration) -> Assignment:
    """The check is against the true expectations where quadrature gives them, and otherwise a larger sample."""
    method = "auto" if model.rule.nodes().shape[1] <= SOBOL_DIMENSIONS else "monte_carlo"
    exact = build_model(model.batch, Integration(method=method, nodes=crn.nodes, samples=crn.held_out // 2 * 2))
    return Assignment(exact, Newton(tolerance=settings.tolerance, compile=settings.compile), crn)


def _candidates(model: Model, marks: list[int], path: Tensor) -> list[Candidate]:
    batch, problem = model.batch, model.problem
    a, t = path[:, -1].split([batch.n, batch.m], 1)
    halfway = path[:, int(np.searchsorted(marks, marks[-1] / 2, side="right")) - 1, batch.n :]
    stuck = largest((t - halfway) / batch.contract.size_at(t)) < STUCK
    ends = torch.where(path[:, -1].isfinite().all(1), torch.where(stuck, End.STALLED, End.BUDGET), End.NON_FINITE)
    t, steps = model.settle(batch.lanes, a, t), torch.tensor(marks, device=a.device)
    values = Oracle(model).values(batch.lanes, a, t).tolist()
    return [
        Candidate(
            t=t[lane].reshape(problem.contract_box.shape),
            a=a[lane].reshape(problem.action_box.shape),
            u1=values[lane][PRINCIPAL],
            u2=values[lane][AGENT],
            end=End(end),
            history=History(steps, path[lane, :, : batch.n], path[lane, :, batch.n :]),
            steps=marks[-1],
            advice=_STUCK_ADVICE if end == End.STALLED else None,
        )
        for lane, end in enumerate(ends.tolist())
    ]
