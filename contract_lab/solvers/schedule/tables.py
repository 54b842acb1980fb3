"""The model's values and derivatives as the solver takes them: from its graph if it has a short one, or from torch."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from contract_lab.kernels.graph import UntraceableError
from contract_lab.kernels.wage_formulas import Formulas, formulas_of
from contract_lab.model.free_wage import FreeWage
from contract_lab.model.wage_tables import Part, tabulate
from contract_lab.solvers.convex.wage_curve import by_autograd

LONGEST_GRAPH = 1500  # nodes, with the derivatives; a longer one holds a table or a network, where torch is quicker


class TorchTables:
    def __init__(self, wage: FreeWage) -> None:
        self.wage = wage

    def over_actions(self, actions: np.ndarray, parts: Sequence[Part], slopes: bool = False) -> list[np.ndarray]:
        """[1, actions, outcomes] for each part; with `slopes`, a second table holds those in the action."""
        return tabulate(self.wage, actions, parts, slopes)

    def in_wage(self, a: float, part: Part) -> np.ndarray:
        """[3, wages] a utility, with its slope and curvature in the wage. One outcome may serve all the wages."""
        wage, x = self.wage, part.x.expand(len(part.wages), *part.x.shape[1:])

        def utility(wages: Tensor) -> Tensor:
            return wage.values(getattr(wage.problem, part.function), wage.tensor([a]), wages.to(x.device), x)[0, :, 0]

        return by_autograd(utility)(part.wages)


class GraphTables:
    """The same tables in a tenth of the time, since NumPy needs neither vmap nor a backward pass."""

    def __init__(self, formulas: Formulas) -> None:
        self.formulas = formulas

    def over_actions(self, actions: np.ndarray, parts: Sequence[Part], slopes: bool = False) -> list[np.ndarray]:
        programs, inputs = self.formulas.jets.in_action if slopes else self.formulas.jets.values, self.formulas.inputs
        return [
            _stacked(programs[function](inputs(actions[:, None], wages, x)), len(actions), len(x))
            for function, x, wages in parts
        ]

    def in_wage(self, a: float, part: Part) -> np.ndarray:
        program = self.formulas.jets.in_wage[part.function]
        return _stacked(program(self.formulas.inputs(np.float64(a), part.wages, part.x)), len(part.wages))


def tables_of(wage: FreeWage, outcome: Tensor, compile: bool) -> TorchTables | GraphTables:
    if compile and not wage.model.branches:
        with contextlib.suppress(UntraceableError):
            formulas = formulas_of(wage, outcome)
            if len(formulas.jets.graph.nodes) <= LONGEST_GRAPH:
                return GraphTables(formulas)
    return TorchTables(wage)


def _stacked(results: list[np.ndarray], *shape: int) -> np.ndarray:
    """Each result is only as large as the inputs that it reads."""
    stack = np.empty((len(results), *shape))
    for row, result in zip(stack, results, strict=True):
        row[...] = result
    return stack
