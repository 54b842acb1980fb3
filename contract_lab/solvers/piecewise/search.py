"""One lane's search over pieces.

The optimum of a piece meets the agent's first-order conditions, which he may not care for. So each that promises more
than the best so far is held against his other peaks. Those that he prefers become rivals, and it is solved again.
"""

from __future__ import annotations

import numpy as np
import torch

from contract_lab.core.clock import out_of_time
from contract_lab.core.settings import Newton
from contract_lab.forms.piecewise.neighbours import label_positions
from contract_lab.forms.piecewise.responses import SCAN_REACH, Effort, thorough
from contract_lab.forms.piecewise.rivals import Alternatives, alternatives_to, answers_to
from contract_lab.model.expectations import PRINCIPAL
from contract_lab.numerics.clouds import at_every_scale
from contract_lab.solvers.piecewise.ascent import Ascent, Reached
from contract_lab.solvers.piecewise.groups import Groups
from contract_lab.solvers.piecewise.leaps import LEAPS, Leap, Standpoint, with_fresh_rivals
from contract_lab.solvers.piecewise.starts import Scan, scan

SMALL = 16  # variables up to which a model gets the whole search; a larger one gets less, in proportion
NEARBY_SHARES = 10**-2.5, 10**-0.3  # of their distances that the points of a second scan keep
PIECES_PER_START, LEAST_LEAPS = 4, 6


class Search:
    def __init__(self, groups: Groups, settings: Newton, lane: int) -> None:
        self.groups, self.settings, self.lane = groups, settings, lane
        self.pieces, self.climber, self.form = groups.pieces, groups.pieces.climber, groups.pieces.form
        share = min(1.0, SMALL / (self.form.m + self.form.pairs))
        self.contracts = max(4, round(share * settings.contract_scan))
        self.breadth = max(1, round(share * settings.starts))
        self.effort = Effort(settings.action_scan, 2 + self.breadth // 2, 2 * self.breadth, settings.inner_steps)
        # In a block with many jumps, the best action may differ from a good one in several of them at once.
        self.may_miss_peaks = (
            settings.global_search and self.form.over_switches(self.form.agents.continuity.divides).max() > 2
        )
        self.ascent = Ascent(self.pieces, self.breadth)
        self.path: list[Reached] = []  # Each point that was the best in its time.
        self.obeyed: list[Reached] = []
        self.fallback: Reached | None = None  # The nearest to feasible, should the agent obey nothing.
        self.best_scanned = self.best_disobeyed = -np.inf  # Each is a u1.
        self.agent_runs_away, self.rounds = False, 0

    @property
    def best(self) -> Reached | None:
        return self.path[-1] if self.path else None

    def run(self) -> Search:
        batch = self.form.model.batch
        box, actions = batch.contract[[self.lane]], batch.action[[self.lane]]
        start = actions.clamp(actions.centre).cpu().numpy()
        if not self.settings.global_search:
            self.effort = Effort(0, 0, 0, 0)
            self._explore(self._scan(box.clamp(box.centre), start, self.effort, 1).starts)
            return self
        glance = Effort(self.settings.action_scan // 8, 2, 2, 1)
        cloud = at_every_scale(box, self.contracts, 0, SCAN_REACH)[0]
        scans = [self._scan(cloud, start[:0], glance, PIECES_PER_START * self.breadth)]
        self._explore(scans[0].starts)
        centre = None
        while self.best is not None and self.best is not centre and not out_of_time():
            centre = self.best
            known = self.form.action(centre.point)[None]
            scans.append(self._scan(self._around(centre, cloud), known, glance, 2 * self.breadth))
            self._explore(scans[-1].starts)
        self._hold_against([x.best for x in scans if x.best is not None])
        return self

    def _around(self, centre: Reached, cloud: torch.Tensor) -> torch.Tensor:
        """A quarter of the cloud, shrunk towards a contract. Near it lie pieces too small for the first scan."""
        shares = cloud.new_tensor(np.geomspace(*NEARBY_SHARES, len(cloud) // 4 + 1))[:, None]
        return torch.lerp(cloud.new_tensor(centre.point[self.form.head.contract]), cloud[: len(shares)], shares)

    def _scan(self, contracts: torch.Tensor, known: np.ndarray, effort: Effort, count: int) -> Scan:
        found = scan(self.climber, self.form.heads(self.lane, contracts.cpu().numpy()), known, effort, count)
        self.agent_runs_away = found.agent_runs_away and self.best is None
        return found

    def _explore(self, points: list[np.ndarray]) -> None:
        waiting, donors = list[Reached](), list[Reached]()
        while self.rounds < self.settings.outer_steps:
            reached = self._ascend(points)
            waiting, donors = waiting + reached, donors + reached
            if self.best is not None:
                waiting += self._ascend(self.groups.combined(self.best, donors))
                donors = []
            waiting = list(filter(self._is_unexamined, waiting))
            waiting.sort(key=lambda x: (x.beats(self.best), x.merit), reverse=True)
            if not waiting or not waiting[0].beats(self.best):
                return
            self.rounds += 1
            batch, waiting = waiting[: self.breadth], waiting[self.breadth :]
            points = self._examine([x for x in batch if not x.violation] or batch[:1])
            if out_of_time():
                return

    def _ascend(self, points: list[np.ndarray]) -> list[Reached]:
        return self.ascent(points, self.settings.outer_steps, -np.inf if self.best is None else self.best.u1)

    def _is_unexamined(self, new: Reached) -> bool:
        """Other rivals may lead to a point that he is known to obey."""
        labels = label_positions(self.pieces)
        alike = (old for old in self.obeyed if not (old.beats(new) or new.beats(old)))
        return not any(np.array_equal(old.point[labels], new.point[labels]) for old in alike)

    def _examine(self, batch: list[Reached]) -> list[np.ndarray]:
        """Take note of the points that the agent obeys, and return the pieces to try next."""
        found, points = alternatives_to(self.climber, [x.point for x in batch], self.effort, 1), list[np.ndarray]()
        for at, others in zip(batch, found, strict=True):
            if self.may_miss_peaks and others.obeyed and not at.violation and at.beats(self.best):
                effort, known = thorough(self.form, self.effort.scan), others.responses[:, : self.form.n]
                (others,) = alternatives_to(self.climber, [at.point], effort, 2, known)
            is_valid = others.obeyed and not at.violation
            points += self._accept(at, others) if is_valid else self._reject(at, others)
        return points

    def _accept(self, at: Reached, others: Alternatives) -> list[np.ndarray]:
        self.obeyed.append(at)
        if not at.beats(self.best):
            return self._leap((with_fresh_rivals,), at, others)
        self.path.append(at)
        return self._leap(LEAPS, at, others)

    def _reject(self, at: Reached, others: Alternatives) -> list[np.ndarray]:
        """An infeasible point leads on only while it is the nearest. A deviation is answered."""
        is_nearest = self.best is None and at.beats(self.fallback)
        self.fallback = at if is_nearest else self.fallback
        if at.violation:
            return self._leap(LEAPS if is_nearest else (), at, others)
        if not at.beats(self.best):
            return []
        self.best_disobeyed = max(self.best_disobeyed, at.u1)
        return answers_to(self.pieces, at.point, others)

    def _leap(self, leaps: tuple[Leap, ...], at: Reached, others: Alternatives) -> list[np.ndarray]:
        here = Standpoint(self.pieces, self.groups, at, others, max(LEAST_LEAPS, 2 * self.breadth))
        return [point for leap in leaps for point in leap(here)] if self.settings.global_search else []

    def _hold_against(self, scanned: list[np.ndarray]) -> None:
        """A scanned contract that still earns more than the answer shows that the search has failed."""
        for point in scanned:
            u1 = float(self.form.outputs(point[None])[0, PRINCIPAL])
            if self.best is None or u1 > self.best.u1:
                (others,) = alternatives_to(self.climber, [point], self.effort, 1)
                self.best_scanned = max(self.best_scanned, u1 if others.obeyed else -np.inf)
