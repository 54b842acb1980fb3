"""Solve a job's runs in batches, and turn each solution into a stored record."""

from __future__ import annotations

import dataclasses
import traceback
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from contract_lab.api import as_problem, first_best_batch, has_first_best, solve_many
from contract_lab.core.errors import InputError, message_of
from contract_lab.core.monitor import Monitor
from contract_lab.core.problem import Problem
from contract_lab.core.repeated import Repeated
from contract_lab.core.resources import check_device, check_memory
from contract_lab.core.settings import Newton
from contract_lab.core.solution import Solution
from contract_lab.core.status import Status
from contract_lab.core.stored_format import FORMAT_VERSION, METRICS, Record
from contract_lab.core.variants import Variants
from contract_lab.evaluation.curves import curves
from contract_lab.evaluation.metrics import score
from contract_lab.evaluation.serialising import STORED_IN_FULL, listed, score_fields, solution_fields
from contract_lab.evaluation.variant_fields import derived_fields
from contract_lab.model.batch import Batch, group_by_structure
from contract_lab.model.lockstep import LANES_AT_ONCE
from contract_lab.runner.plan import Plan, Point
from contract_lab.runner.stops import RefusalError
from contract_lab.runner.store import Store, batch_name

BATCH_RUNS, BATCH_ENTRIES = 128, 2**17  # a batch is the unit that is saved, so it should take seconds
SEARCHED_FOR = 1000  # runs of one sweep beyond which a certified run is its own reference: the search takes longer
CURVES_FOR = 64  # runs of one sweep up to which wage and utility curves are stored


class _Notes(Monitor):
    def __init__(self, on_note: Callable[[str], None]) -> None:
        self.on_note = on_note

    def note(self, text: str) -> None:
        self.on_note(text)


class _Watcher(_Notes):
    def __init__(self, store: Store, name: str, on_progress: Callable[[float], None], on_note: Callable[[str], None]):
        super().__init__(on_note)
        self.store, self.name, self.on_progress = store, name, on_progress

    def progress(self, fraction: float) -> None:
        self.on_progress(fraction)

    def save(self, state: dict[str, np.ndarray]) -> None:
        self.store.save_checkpoint(self.name, state)

    def load(self) -> dict[str, np.ndarray] | None:
        return self.store.load_checkpoint(self.name)


class Executor:
    """`on_progress` gets the number of runs done so far, and `on_note` anything that the user should read.

    `figures` are the kinds whose curves are to be stored.
    """

    def __init__(
        self,
        plan: Plan,
        store: Store,
        on_progress: Callable[[float], None],
        on_note: Callable[[str], None],
        figures: tuple[str, ...],
    ) -> None:
        self.plan, self.config, self.store, self.figures = plan, plan.config, store, figures
        self.on_progress, self.on_note = on_progress, on_note
        self.problems: dict[int, Problem] = {}
        self.method, self.done = plan.method, 0
        self.sweep_sizes = Counter(point.sweep for point in plan.points)

    def run(self, pending: set[int]) -> None:
        """Batches are cut from the whole job, so a resumed job solves the very same ones."""
        check_device(self.config.device)
        points = self.plan.own_points
        self.done = len(points) - len(pending)
        broken = [record for point in points if (record := self._state(point)) and point.run in pending]
        if broken:
            self._save(broken, {})
        stated = [point for point in points if point.run in self.problems]
        for group in group_by_structure([self.problems[point.run] for point in stated]):
            first = self.problems[stated[group[0]].run]
            entries = first.action_box.size + first.contract_box.size
            size = max(1, min(max(BATCH_RUNS, len(points) // 32), BATCH_ENTRIES // entries))
            size = (
                1
                if isinstance(first, Repeated | Variants)
                else min(size, LANES_AT_ONCE)
                if first.free_schedule
                else size
            )
            for start in range(0, len(group), size):
                batch = [stated[i] for i in group[start : start + size] if stated[i].run in pending]
                if batch:
                    self._solve(batch)

    def _state(self, point: Point) -> Record | None:
        """Build the point's problem. Returns its record if that fails."""
        if point.failure is not None:
            return self._failed(point, point.failure.strip().splitlines()[-1], point.failure)
        try:
            problem = as_problem(point.stated)
            hash(problem.structure)
        except Exception as error:
            return self._raised(point, error)
        if not self.problems:
            check_memory(problem, len(self.plan.own_points))
        self.problems[point.run] = problem
        return None

    def _solve(self, points: list[Point]) -> None:
        """If the batch raises, halve it until the runs at fault stand alone."""
        config, name = self.config, batch_name([point.run for point in points])
        watcher = _Watcher(
            self.store, name, lambda share: self.on_progress(self.done + share * len(points)), self.on_note
        )
        problems, seeds = [self.problems[point.run] for point in points], [point.seed for point in points]
        try:
            solutions = solve_many(
                problems, config.solver, crn=config.crn, seed=seeds, device=config.device, monitor=watcher
            )
        except RefusalError:
            raise
        except Exception as error:
            if len(points) == 1:
                self._save([self._raised(points[0], error)], {})
            else:
                self._solve(points[: len(points) // 2])
                self._solve(points[len(points) // 2 :])
        else:
            pairs = list(zip(points, solutions, strict=True))
            if failed := [self._raised(point, x.error) for point, x in pairs if x.error is not None]:
                self._save(failed, {})
            solved = [(point, x) for point, x in pairs if x.error is None]
            self._save(*self._describe([point for point, _ in solved], [x for _, x in solved]))
        self.store.drop_checkpoint(name)

    def _save(self, records: list[Record], histories: dict[int, Any]) -> None:
        self.store.add(records, histories)
        self.done += len(records)
        self.on_progress(self.done)

    def _base(self, point: Point) -> Record:
        blank = dict.fromkeys(("status", "t", "a", "u1", "u2", *METRICS, *(f"abs_{name}" for name in METRICS)))
        return {"format_version": FORMAT_VERSION, **point.described(), "solver": self.method["solver"]["name"], **blank}

    def _failed(self, point: Point, message: str, trace: str) -> Record:
        name = f"tracebacks/{point.run:06d}.txt"
        self.store.write(name, trace)
        return self._base(point) | {"status": str(Status.ERROR), "t": [], "a": [], "error": message, "traceback": name}

    def _raised(self, point: Point, error: Exception) -> Record:
        return self._failed(point, message_of(error), "".join(traceback.format_exception(error)))

    def _describe(self, points: list[Point], solutions: list[Solution]) -> tuple[list[Record], dict[int, Any]]:
        records = [self._base(point) | solution_fields(x) for point, x in zip(points, solutions, strict=True)]
        histories: dict[int, Any] = {point.run: {} for point in points}
        for what, add in (
            ("metrics", self._add_scores),
            ("first best", self._add_first_best),
            ("comparisons", self._add_derived),
            ("statics", self._add_statics),
            ("curves", self._add_curves),
        ):
            try:
                add(points, solutions, records, histories)
            except Exception as error:  # a solution is never lost to what is worked out from it
                note = f"The {what} could not be worked out: {message_of(error)}"
                self.on_note(note)
                for record in records:
                    record["notes"].append(note)
        return records, histories

    def _add_scores(
        self, points: list[Point], solutions: list[Solution], records: list[Record], histories: dict
    ) -> None:
        reference = self.config.reference
        too_many = max(self.sweep_sizes.values()) > SEARCHED_FOR and solutions[0].sensitivity
        if reference.method == "auto" and (too_many or self._ran_out_of_time(solutions)):
            reference = dataclasses.replace(reference, method="none")
        sampled = solutions[0].certificate.integration == "sampling"
        scores = score(
            [x.model for x in points],
            solutions,
            reference,
            sampled=sampled,
            compile=self.config.solver.compile,
        )
        for record, found in zip(records, scores, strict=True):
            record |= score_fields(found)
            histories[record["run"]]["metrics"] = found.history
            if found.beaten:
                record["notes"].append("WARNING: the reference has a higher u1; raise starts and contract_scan.")

    def _ran_out_of_time(self, solutions: list[Solution]) -> bool:
        """A search for the reference would then take the very time that the limit is there to save."""
        limited = isinstance(self.config.solver, Newton) and self.config.solver.time_limit is not None
        return limited and any(solution.status == Status.BUDGET_SPENT for solution in solutions)

    def _add_first_best(self, points: list[Point], solutions: list[Solution], records: list[Record], _: dict) -> None:
        problem = solutions[0].problem
        if (
            self.config.first_best
            and has_first_best(problem)
            and any(solution.converged for solution in solutions)
            and problem.action_box.size + problem.contract_box.size <= STORED_IN_FULL
        ):
            batch = Batch([x.problem for x in solutions], [point.seed for point in points], self.config.device)
            crn = dataclasses.replace(self.config.crn, reuse=True)
            for record, best in zip(records, first_best_batch(batch, crn, _Notes(self.on_note)), strict=True):
                if best.converged and record["status"] == Status.CONVERGED:
                    record["first_best"] = {"t": listed(best.t), "a": listed(best.a), "u1": best.u1}
                    record["agency_cost"] = best.u1 - record["u1"]

    def _add_derived(self, points: list[Point], solutions: list[Solution], records: list[Record], _: dict) -> None:
        for record, solution in zip(records, solutions, strict=True):
            if solution.converged:
                record |= derived_fields(solution, self.config.solver if self.config.first_best else None)

    def _add_statics(self, points: list[Point], solutions: list[Solution], records: list[Record], _: dict) -> None:
        for record, solution in zip(records, solutions, strict=True):
            for name in self.config.statics if solution.converged else ():
                try:
                    slopes = vars(solution.statics(name))
                except InputError as error:
                    record["notes"].append(str(error))
                else:
                    record.setdefault("statics", {})[name] = {key: value.tolist() for key, value in slopes.items()}

    def _add_curves(self, points: list[Point], solutions: list[Solution], _: list[Record], histories: dict) -> None:
        for point, solution in zip(points, solutions, strict=True):
            if self.sweep_sizes[point.sweep] <= CURVES_FOR and (found := curves(solution, self.figures)):
                histories[point.run]["curves"] = found
