"""A program whose objective and rows are nodes of a graph, with only those derivatives that can be other than zero."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from contract_lab.kernels.derivatives import slopes
from contract_lab.kernels.graph import Graph
from contract_lab.numerics.newton_systems import NewtonSystems, Pattern
from contract_lab.numerics.programs import Derivatives, Limits, Programs, Sizes

Function = Callable[[np.ndarray], np.ndarray]  # Points [runs, entries] give [runs, outputs].


class SparseProgram:
    """A point holds the variables and some constants, and `entry` gives the graph's input for each of its positions."""

    def __init__(
        self,
        graph: Graph,
        entry: Callable[[int], int],
        function_of: Callable[[list[int]], Function],
        width: int,
        variables: Sequence[int],
        outputs: list[int],
    ) -> None:
        """`variables` are positions among the point's `width`. `outputs` are the objective and then the rows."""
        self.variables, (objective, *rows) = np.asarray(variables, int), outputs
        column = {entry(position): place for place, position in enumerate(variables)}
        lagrangian = objective
        for place, row in enumerate(rows):
            lagrangian = graph.add(lagrangian, graph.apply("times", entry(width + place), row))

        def entries(row: int, node: int) -> list[tuple[int, int, int]]:
            return [(row, column[x], slope) for x, slope in slopes(graph, node, column).items()]

        gradient = entries(0, objective)
        jacobian = [found for place, row in enumerate(rows) for found in entries(place, row)]
        hessian = [x for _, i, slope in entries(0, lagrangian) for x in entries(i, slope) if x[1] <= i]
        tables = [np.array(table, int).reshape(-1, 3).T for table in (gradient, jacobian, hessian)]
        self.systems = NewtonSystems(Pattern(len(variables), len(rows), tables[1][:2], tables[2][:2]))
        self.values = function_of(outputs)
        self._derivatives = function_of([*outputs, *np.hstack([table[2] for table in tables]).tolist()])
        self._in_gradient = tables[0][1]
        self._ends = np.cumsum([1, len(rows), len(gradient), len(jacobian)])

    def derivatives(self, points: np.ndarray, y: np.ndarray) -> Derivatives:
        value, rows, slopes, *others = np.split(self._derivatives(np.hstack([points, y])), self._ends, 1)
        gradient = np.zeros((len(points), len(self.variables)))
        gradient[:, self._in_gradient] = slopes
        return Derivatives(value[:, 0], rows, gradient, *others)

    def posed(self, points: np.ndarray, limits: Limits, sizes: Sizes) -> Programs:
        """One program for each point, whose constants it keeps."""
        at = functools.partial(self.with_variables, points)
        return Programs(
            self.systems,
            lambda runs, x: self.values(at(x, runs)),
            lambda runs, x, y: self.derivatives(at(x, runs), y),
            limits,
            sizes,
        )

    def with_variables(self, points: np.ndarray, x: np.ndarray, runs: np.ndarray | None = None) -> np.ndarray:
        points = points.copy() if runs is None else points[runs]
        points[:, self.variables] = x
        return points
