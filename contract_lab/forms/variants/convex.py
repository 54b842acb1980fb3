"""Find variables in which the problem is convex once everybody's choice is fixed. That is the premise of a proof.

u1 and the inequalities must be concave. The equalities must be affine, and so must u2 wherever it is compared between
items or choices. Three sets of variables are tried:

    the contract itself
    the utility of each entry, as sqrt(wage) is for a risk-averse agent, or log(income - tax) for a taxpayer
    the rent in place of a transfer, which takes up whatever curvature all the types share
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from contract_lab.forms.variants.population import U1, U2, Population
from contract_lab.kernels.analysis.convexity import Algebra, Atom, Sum
from contract_lab.kernels.analysis.expectations import Expectations
from contract_lab.kernels.graph import UntraceableError


class Variables(NamedTuple):
    """The new variables v. There is one for each entry of the contract t, and all lanes share them."""

    algebra: Algebra  # It holds their box.
    of_contract: list[Sum]  # v, in t
    contract: list[Sum]  # t, in v

    def at(self, t: np.ndarray) -> np.ndarray:
        """[points, m] from contracts."""
        return _mapped(self.of_contract, t).clip(self.algebra.lower, self.algebra.upper)

    def sizes(self, population: Population, cells: np.ndarray) -> np.ndarray:
        """[m] how large each gets within half a size of these cells' contracts."""
        (box, sizes), t = population.form.contract_box(cells), cells[:, : population.form.m]
        nearby = np.vstack([self.at(np.clip(t + step * sizes.at(t), box.lower, box.upper)) for step in (-0.5, 0.5)])
        largest = np.nan_to_num(np.abs(nearby), posinf=0.0).max(0)
        return np.where(largest > 0, largest, 1.0)

    def contract_at(self, v: np.ndarray) -> np.ndarray:
        return _mapped(self.contract, v)


class ConvexModel(NamedTuple):
    variables: Variables
    outputs: list[Sum]  # u1, u2 and the constraints, in v. u2 is 0 if nothing compares it.

    def tangents(self, lanes: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs [points, outputs] and their slopes [points, outputs, m]. No output passes its tangent."""
        values, slopes = zip(*(output.at(lanes, v) for output in self.outputs), strict=True)
        return np.stack(values, 1), np.stack(slopes, 1)


def convex_model(population: Population) -> ConvexModel | str:
    """The model in variables that make it convex, or else why none were found."""
    model, box = population.form.model, population.form.model.batch.contract
    if population.can_act or model.limits:
        return "the agent's best response to each contract was searched for"
    if model.rule.kind == "sampling":
        return "the noise is sampled"
    lower, upper = box.lower.numpy(), box.upper.numpy()
    ends = (lower.min(0), upper.max(0)) if population.has_menu else (lower.max(0), upper.min(0))
    algebra = Algebra(*ends, len(lower))
    try:
        expectations = Expectations(model, population.form.trace)
    except UntraceableError as error:
        return str(error)
    stated = expectations.read(algebra, algebra.variables)
    if (first_fault := _fault(population, stated)) is None:
        return _convex(population, Variables(algebra, algebra.variables, algebra.variables), stated)
    for variables in (*_by_utility(algebra, stated[U2]), *_by_rent(algebra, expectations, stated[U2])):
        outputs = expectations.read(variables.algebra, variables.contract)
        if _fault(population, outputs) is None:
            return _convex(population, variables, outputs)
    return f"{first_fault} in the contract, and no change of variables was found that makes the problem convex"


def _compares_u2(population: Population) -> bool:
    return population.has_menu or population.has_options


def _convex(population: Population, variables: Variables, outputs: list[Sum]) -> ConvexModel:
    u2 = outputs[U2] if _compares_u2(population) else variables.algebra.constant(0.0)
    return ConvexModel(variables, [outputs[U1], u2, *outputs[U2 + 1 :]])


def _fault(population: Population, outputs: list[Sum]) -> str | None:
    """The first way in which the outputs fall short of the premise."""
    model, (u1, u2, *constraints) = population.form.model, outputs
    if _compares_u2(population) and not u2.is_affine:
        return "u2 is not seen to be linear"
    if not u1.concave.all():
        return "u1 is not seen to be concave"
    for name, is_equality, constraint in zip(model.constraint_names, model.equalities, constraints, strict=True):
        if not (constraint.is_affine if is_equality else constraint.concave.all()):
            return f"the constraint {name!r} is not seen to be {'linear' if is_equality else 'concave'}"
    return None


def _by_utility(old: Algebra, u2: Sum) -> Iterator[Variables]:
    """Each power, logarithm or exponential in u2 becomes the new variable of an entry that it reads.

    One that reads several, as log(income - tax) does, takes an entry that no earlier one reads. That entry's own bounds
    are dropped, which can only raise the bound on u1.
    """
    curves, read = dict[int, Atom](), set[int]()
    for atom in sorted((x for x in u2.terms if _is_invertible(x, u2.terms[x])), key=lambda x: len(x.variables)):
        if free := atom.variables - read:
            curves[max(free)], read = atom, read | atom.variables
    if not curves:
        return
    lower, upper, of_contract = old.lower.copy(), old.upper.copy(), list(old.variables)
    for entry, atom in curves.items():
        lower[entry], upper[entry], of_contract[entry] = np.min(atom.range.low), np.max(atom.range.high), old.of(atom)
    new = Algebra(lower, upper, old.lanes)
    contract = list(new.variables)
    for entry, atom in curves.items():
        contract[entry] = _solved_for(entry, atom, new, contract)
    yield Variables(new, of_contract, contract)


def _is_invertible(atom: Atom, weight: np.ndarray) -> bool:
    """Whether it is the same in all lanes, and a monotone function of an affine one wherever u2 is a number."""
    if atom.op not in ("pow", "log", "exp") or not atom.is_shared or not atom.arguments[0].is_affine:
        return False
    rules_out_negatives = weight.all() and (atom.op == "log" or not float(atom.number).is_integer())
    return bool(atom.op == "exp" or rules_out_negatives or np.all(atom.arguments[0].range.low >= 0))


def _solved_for(entry: int, curve: Atom, algebra: Algebra, contract: list[Sum]) -> Sum:
    """The entry in the new variables, given the other entries that the curve reads."""
    (argument,), v = curve.arguments, algebra.variables[entry]
    slopes = {int(atom.number): slope for atom, slope in argument.terms.items()}
    inner = algebra.power(v, 1 / curve.number) if curve.op == "pow" else algebra.function(_UNDOES[curve.op], v)
    others = algebra.total(contract[other].times(slope) for other, slope in slopes.items() if other != entry)
    return (inner - others).plus(-argument.constant).times(1 / slopes[entry])


_UNDOES = {"log": "exp", "exp": "log"}


def _by_rent(old: Algebra, expectations: Expectations, u2: Sum) -> Iterator[Variables]:
    """A transfer is an entry in which u2 is linear. Its new variable adds the curved terms of u2, and has no bounds."""
    curved = [atom for atom in u2.terms if atom.op != "variable"]
    if not curved or not all(atom.is_shared for atom in curved):
        return
    for atom, slope in u2.terms.items():
        if atom.op == "variable" and slope.all() and not any(atom.variables <= other.variables for other in curved):
            entry, lower, upper = int(atom.number), old.lower.copy(), old.upper.copy()
            lower[entry], upper[entry] = -np.inf, np.inf
            new = Algebra(lower, upper, old.lanes)
            terms = expectations.read(new, new.variables)[U2].terms
            added = new.total(new.of(x).times(terms[x][0] / slope[0]) for x in terms if x.op != "variable")
            of_contract, contract = list(new.variables), list(new.variables)
            of_contract[entry], contract[entry] = new.variables[entry] + added, new.variables[entry] - added
            if added.is_shared:
                yield Variables(new, of_contract, contract)


def _mapped(functions: list[Sum], points: np.ndarray) -> np.ndarray:
    return np.column_stack([function.at(np.zeros(len(points), int), points)[0] for function in functions])
