"""Climb from piece to piece, across whichever edges hold the principal back, to a local optimum."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from contract_lab.core.clock import out_of_time
from contract_lab.forms.piecewise.neighbours import adjacent_labels, changes_at, label_positions, relabelled
from contract_lab.forms.piecewise.pieces import Pieces
from contract_lab.model.expectations import FIRST_CONSTRAINT, PRINCIPAL
from contract_lab.numerics.active_sets import OVERSTEP, Optima
from contract_lab.numerics.tolerances import NEGLIGIBLE, ROUNDING, SLACK

UNFINISHED = 1e-8  # scaled residual above which a program is worth another run
ROUNDS_TO_CATCH_UP = 20  # rounds at its last gain, within which a climb must be able to pass the best so far
RELIEF = 0.9  # share of a violation below which a point counts as nearer to feasible


class Reached(NamedTuple):
    point: np.ndarray
    found: Optima  # One row.
    u1: float  # As the model itself scores the point.
    violation: float  # Scaled, and 0 for a feasible point.

    @property
    def merit(self) -> tuple[float, float]:
        return -self.violation, self.u1

    @property
    def slack(self) -> float:
        """A gain to the principal that is too small to count."""
        scale = float(self.found.value_scale)
        return NEGLIGIBLE**0.5 * SLACK * min(
            scale, abs(self.u1) / NEGLIGIBLE + NEGLIGIBLE * scale
        ) + 8 * ROUNDING * abs(self.u1)

    def beats(self, other: Reached | None) -> bool:
        if other is None or self.violation or other.violation:
            return other is None or self.violation < other.violation * RELIEF
        return self.u1 > other.u1 + other.slack


class Ascent:
    """It remembers where it has been, so that no optimum of a piece is returned twice."""

    def __init__(self, pieces: Pieces, breadth: int) -> None:
        self.pieces, self.breadth = pieces, breadth
        self._visited, self._random = defaultdict[bytes, list[Reached]](list), np.random.default_rng(0)

    def __call__(self, points: list[np.ndarray], rounds: int, floor: float) -> list[Reached]:
        """Every new optimum of a piece on the way up from these points.

        Only the best `breadth` go on in each round, and none that gains too slowly to pass a u1 of `floor`.
        """
        reached, starts = [], list[tuple[np.ndarray, Reached | None]]((point, None) for point in points)
        for _ in range(rounds):
            solved = zip(self.solve([point for point, _ in starts]), starts, strict=True)
            gained = [(new, old) for new, (_, old) in solved if new.beats(old) and self._is_new(new)]
            reached += [new for new, _ in gained]
            hopeful = (
                new
                for new, old in gained
                if old is None or old.violation or new.u1 + ROUNDS_TO_CATCH_UP * (new.u1 - old.u1) > floor
            )
            going = sorted(hopeful, key=lambda x: x.merit, reverse=True)[: self.breadth]
            starts = [(point, old) for old in going for point in self.onward(old)]
            if not starts or out_of_time():
                break
        return reached

    def solve(self, points: list[np.ndarray]) -> list[Reached]:
        solved: dict[int, Reached] = {}
        for width in sorted({len(point) for point in points}):
            places = [place for place, point in enumerate(points) if len(point) == width]
            solved.update(zip(places, self._solve_alike(np.stack([points[place] for place in places])), strict=True))
        return [solved[place] for place in range(len(points))]

    def _solve_alike(self, points: np.ndarray) -> list[Reached]:
        form, (points, found) = self.pieces.form, self.pieces.solve(points)
        outputs = form.outputs(points)
        # The model's own constraints have the last word, since a point may have slipped across a jump.
        scales = found.row_scale[:, self.pieces.constraint_rows]
        violation = np.maximum(
            found.violation, (form.shortfalls(outputs[:, FIRST_CONSTRAINT:]) / scales).max(1, initial=0)
        )
        violation = np.where(np.isfinite(outputs).all(1), violation * (violation > OVERSTEP), np.inf)
        u1 = np.nan_to_num(outputs[:, PRINCIPAL], nan=-np.inf)
        return list(map(Reached, points, found.each(), u1.tolist(), violation.tolist()))

    def _is_new(self, new: Reached) -> bool:
        form = self.pieces.form
        responses = form.responses(new.point)[:, form.response.states.start :]
        name = np.hstack([new.point[label_positions(self.pieces)], new.point[form.head.relaxed], *responses])
        earlier = self._visited[(name + 0.0).tobytes()]
        if any(not (new.beats(old) or old.beats(new)) for old in earlier):
            return False
        earlier.append(new)
        return True

    def onward(self, old: Reached) -> list[np.ndarray]:
        """The pieces beyond the edges that hold a point back, and its own if that is not yet solved."""
        changes = changes_at(self.pieces, old.point, old.found)
        pressed = changes._replace(across=np.where(changes.presses, changes.across, changes.labels))
        points = list(relabelled(self.pieces, old.point, adjacent_labels(pressed, 3, self._random)))
        return points + [old.point] * bool(not old.violation and old.found.residual > UNFINISHED)
