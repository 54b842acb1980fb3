"""Functions of a few variables as weighted sums of atoms, whose curvature follows from the rules of composition.

The rules are those of disciplined convex programming: a rising concave function of a concave one is concave, and so on.
Each weight has an entry for every lane. Powers, logarithms and exponentials are kept in a normal form, so that they
cancel under a change of variables. Whatever no rule covers is an atom that is neither concave nor convex.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np

from contract_lab.kernels.analysis.enclosures import enclose_function
from contract_lab.kernels.graph import UntraceableError
from contract_lab.numerics.intervals import Interval
from contract_lab.numerics.tolerances import EPS, ROUNDING

EXPONENT_DIGITS = 6  # an exponent within rounding of so short a decimal is that decimal, so that k times 1 / k is 1
MAX_EXPANDED_TERMS = 4096  # of a product of two sums

Tangent = tuple[np.ndarray, np.ndarray]  # Values [points] and slopes [points, variables].


@dataclass(frozen=True, eq=False)
class Atom:
    """`op` is "variable", "product" of two variables, "max", "unknown", or the graph's name for a function."""

    op: str
    arguments: tuple[Sum, ...]
    number: float  # A variable's position, or a power's exponent.
    range: Interval
    concave: np.ndarray | bool  # [lanes]
    convex: np.ndarray | bool

    @functools.cached_property
    def variables(self) -> frozenset[int]:
        own = [int(self.number)] if self.op == "variable" else []
        return frozenset(own).union(*(atom.variables for x in self.arguments for atom in x.terms))

    @functools.cached_property
    def is_shared(self) -> bool:
        """Whether it is known, and the same function in every lane."""
        return self.op != "unknown" and all(x.is_shared for x in self.arguments)

    @property
    def is_quadratic(self) -> bool:
        is_square = self.op == "pow" and self.number == 2 and self.arguments[0].is_affine and len(self.variables) == 1
        return self.op == "product" or is_square

    def at(self, lanes: np.ndarray, points: np.ndarray) -> Tangent:
        if self.op == "variable":
            return points[:, int(self.number)], np.eye(1, points.shape[1], int(self.number))
        (x, dx), *others = (argument.at(lanes, points) for argument in self.arguments)
        if not others:
            found = enclose_function(self.op, Interval(x), self.number)
            return np.where(found.defined, found.value.low, np.nan), (found.slope.low + 0 * x)[:, None] * dx
        ((y, dy),) = others
        if self.op == "product":
            return x * y, x[:, None] * dy + y[:, None] * dx
        return np.maximum(x, y), np.where((x > y)[:, None], dx, dy)


class Sum:
    def __init__(self, constant: np.ndarray, terms: dict[Atom, np.ndarray] | None = None) -> None:
        """The constant and each weight are [lanes]."""
        self.constant = constant
        self.terms = {atom: weight for atom, weight in (terms or {}).items() if weight.any()}

    def __add__(self, other: Sum) -> Sum:
        terms = self.terms | other.terms
        terms |= {atom: _net(self.terms[atom], other.terms[atom]) for atom in self.terms if atom in other.terms}
        return Sum(_net(self.constant, other.constant), terms)

    def __sub__(self, other: Sum) -> Sum:
        return self + -other

    def __neg__(self) -> Sum:
        return self.times(-1.0)

    def plus(self, constant: np.ndarray | float) -> Sum:
        return Sum(_net(self.constant, constant), self.terms)

    def times(self, factor: np.ndarray | float) -> Sum:
        """A factor of 0 cancels even a NaN, as where a branch is not taken."""
        constant, *weights = (np.where(factor == 0, 0.0, factor * x) for x in (self.constant, *self.terms.values()))
        return Sum(constant, dict(zip(self.terms, weights, strict=True)))

    @property
    def key(self) -> Hashable:
        return (self.constant + 0.0).tobytes(), frozenset((atom, x.tobytes()) for atom, x in self.terms.items())

    @property
    def is_affine(self) -> bool:
        return all(atom.op == "variable" for atom in self.terms)

    @property
    def is_shared(self) -> bool:
        numbers = (self.constant, *self.terms.values())
        return all((x == x[0]).all() for x in numbers) and all(atom.is_shared for atom in self.terms)

    @property
    def lone_term(self) -> tuple[Atom, np.ndarray] | None:
        """Its only atom and that atom's weight, if no lane lacks it."""
        is_lone = len(self.terms) == 1 and next(iter(self.terms.values())).all()
        return next(iter(self.terms.items())) if is_lone else None

    @functools.cached_property
    def range(self) -> Interval:
        return sum((atom.range * Interval(weight) for atom, weight in self.terms.items()), Interval(self.constant))

    @functools.cached_property
    def concave(self) -> np.ndarray:
        """[lanes] whether that is established. Where there are cross products, the quadratic part is judged whole."""
        has_products = any(atom.op == "product" for atom in self.terms)
        quadratic = {atom: weight for atom, weight in self.terms.items() if has_products and atom.is_quadratic}
        holds = _is_concave_form(quadratic) if quadratic else np.ones(len(self.constant), bool)
        for atom, weight in self.terms.items():
            if atom not in quadratic:
                holds &= (weight == 0) | (weight > 0) & atom.concave | (weight < 0) & atom.convex
        return holds

    @property
    def convex(self) -> np.ndarray:
        return (-self).concave

    def at(self, lanes: np.ndarray, points: np.ndarray) -> Tangent:
        """On a kink of a concave sum the slopes are those of some plane that lies above it."""
        values, slopes = self.constant[lanes], np.zeros(points.shape)
        for atom, weights in self.terms.items():
            (value, slope), weight = atom.at(lanes, points), weights[lanes]
            values = values + np.where(weight == 0, 0.0, weight * value)
            slopes += np.where(weight[:, None] == 0, 0.0, weight[:, None] * slope)
        return values, slopes


def _net(x: np.ndarray, y: np.ndarray | float) -> np.ndarray:
    """A sum, which is 0 where only rounding is left of it."""
    return np.where(np.abs(x + y) < ROUNDING * np.abs(x), 0.0, x + y)


def _is_concave_form(terms: dict[Atom, np.ndarray]) -> np.ndarray:
    """[lanes] for a weighted sum of squares and products of variables."""
    variables = sorted(frozenset[int]().union(*(atom.variables for atom in terms)))
    hessian = np.zeros((len(next(iter(terms.values()))), len(variables), len(variables)))
    for atom, weight in terms.items():
        i, j = (variables.index(end(atom.variables)) for end in (min, max))
        hessian[:, i, j] += weight
        hessian[:, j, i] += weight
    # With a unit diagonal the test does not depend on the variables' units.
    roots = np.sqrt(np.abs(np.diagonal(hessian, axis1=1, axis2=2)))
    scaled = np.where(hessian == 0, 0.0, hessian / roots[:, None] / roots[..., None])
    is_finite = np.asarray(np.isfinite(scaled).all((1, 2)))
    largest = np.linalg.eigvalsh(np.where(is_finite[:, None, None], scaled, 0.0))[:, -1]
    return np.asarray(is_finite & (largest <= ROUNDING * len(variables)))


class Algebra:
    """Makes sums in variables that lie in a box. Equal atoms are one object, so that their weights add up."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray, lanes: int) -> None:
        self.lower, self.upper, self.lanes = lower, upper, lanes
        self._atoms: dict[Hashable, Atom] = {}
        self.variables = [
            self.of(Atom("variable", (), place, Interval(*ends), True, True))
            for place, ends in enumerate(zip(lower, upper, strict=True))
        ]

    def constant(self, value: np.ndarray | float) -> Sum:
        return Sum(np.full(self.lanes, value, float))

    def of(self, atom: Atom) -> Sum:
        atom = self._atoms.setdefault((atom.op, atom.number, *(x.key for x in atom.arguments)), atom)
        return Sum(np.zeros(self.lanes), {atom: np.ones(self.lanes)})

    def total(self, parts: Iterable[Sum]) -> Sum:
        return sum(parts, self.constant(0.0))

    def unknown(self) -> Sum:
        """Each is a new atom, so that two never cancel."""
        return self.of(Atom("unknown", (), len(self._atoms), Interval(-np.inf, np.inf), False, False))

    def maximum(self, x: Sum, y: Sum) -> Sum:
        ends = np.maximum(x.range.low, y.range.low), np.maximum(x.range.high, y.range.high)
        return self.of(Atom("max", (x, y), 0, Interval(*ends), False, x.convex & y.convex))

    def product(self, x: Sum, y: Sum) -> Sum:
        if not (x.terms and y.terms):
            return x.times(y.constant) if x.terms else y.times(x.constant)
        if len(x.terms) * len(y.terms) <= MAX_EXPANDED_TERMS:
            pairs = list(itertools.product(x.terms, y.terms))
            if all(self._multiplies(*pair) for pair in pairs):
                crossed = self.total(self._multiplied(a, b).times(x.terms[a] * y.terms[b]) for a, b in pairs)
                return crossed + x.times(y.constant) + Sum(0 * y.constant, y.terms).times(x.constant)
        return self._composed("pow", x, 2.0) if x is y else self.unknown()

    def _as_power(self, atom: Atom) -> tuple[Sum, float]:
        return (atom.arguments[0], atom.number) if atom.op == "pow" else (self.of(atom), 1.0)

    def _multiplies(self, a: Atom, b: Atom) -> bool:
        return a.op == b.op in ("variable", "exp") or self._as_power(a)[0].key == self._as_power(b)[0].key

    def _multiplied(self, a: Atom, b: Atom) -> Sum:
        if a.op == b.op == "exp":
            return self.exp(a.arguments[0] + b.arguments[0])
        (x, k), (y, j) = map(self._as_power, sorted((a, b), key=lambda atom: atom.number))
        if x.key != y.key:
            return self.of(Atom("product", (x, y), 0, x.range * y.range, False, False))
        return self._composed("pow", x, 2.0) if a is b and k == 1 else self.power(x, k + j)

    def power(self, x: Sum, exponent: float) -> Sum:
        short = round(exponent, EXPONENT_DIGITS)
        exponent = short if abs(exponent - short) <= ROUNDING * abs(short) else exponent
        if exponent in (0, 1) or not x.terms:
            return x if exponent == 1 else self.constant(x.constant**exponent)
        if exponent == 2 and x.is_affine:
            return self.product(x, x)
        x, size, atom = self._normalised(x)
        if atom is not None and atom.op == "exp":
            return self.exp(atom.arguments[0].times(exponent)).times(size**exponent)
        if atom is not None and atom.op == "pow" and (_has_positive_base(atom) or exponent.is_integer()):
            return self.power(atom.arguments[0], atom.number * exponent).times(size**exponent)
        return self._composed("pow", x, exponent).times(size**exponent)

    def log(self, x: Sum) -> Sum:
        x, size, atom = self._normalised(x)
        if atom is not None and atom.op == "exp":
            return atom.arguments[0].plus(np.log(size))
        if atom is not None and atom.op == "pow" and _has_positive_base(atom):
            return self.log(atom.arguments[0]).times(atom.number).plus(np.log(size))
        return self._composed("log", x).plus(np.log(size))

    def exp(self, x: Sum) -> Sum:
        if x.lone_term is None:
            return self._composed("exp", x)
        atom, weight = x.lone_term
        if atom.op == "log" and (weight == weight[0]).all():
            return self.power(atom.arguments[0], float(weight[0])).times(np.exp(x.constant))
        return self._composed("exp", self.of(atom).times(weight)).times(np.exp(x.constant))

    def function(self, op: str, x: Sum) -> Sum:
        """Any of the graph's functions of one argument."""
        match op:
            case "sqrt":
                return self.power(x, 0.5)
            case "log" | "log1p":
                return self.log(x.plus(float(op == "log1p")))
            case "exp" | "expm1":
                return self.exp(x).plus(-float(op == "expm1"))
        return self._composed(op, x)

    def _normalised(self, x: Sum) -> tuple[Sum, np.ndarray | float, Atom | None]:
        """x over the size of its lone weight, that size, and the atom if nothing else is then left."""
        if x.lone_term is None:
            return x, 1.0, None
        atom, weight = x.lone_term
        # A constant below the rounding of the atom's least value changes no bit of the sum.
        is_bare = (weight > 0).all() and (np.abs(x.constant) <= EPS / 4 * weight * np.fmax(atom.range.low, 0)).all()
        return Sum(x.constant / np.abs(weight), {atom: np.sign(weight)}), np.abs(weight), atom if is_bare else None

    def _composed(self, op: str, x: Sum, exponent: float = 0.0) -> Sum:
        try:
            value, slope, curvature, *_ = enclose_function(op, x.range, exponent)
        except UntraceableError:
            return self.unknown()
        # A curvature of one sign says nothing across a pole.
        no_pole = (exponent >= 0) | (not exponent.is_integer()) | (x.range.low >= 0) | (x.range.high <= 0)
        rises, falls, is_affine = slope.low >= 0, slope.high <= 0, x.concave & x.convex
        concave = no_pole & (curvature.high <= 0) & (is_affine | rises & x.concave | falls & x.convex)
        convex = no_pole & (curvature.low >= 0) & (is_affine | rises & x.convex | falls & x.concave)
        return self.of(Atom(op, (x,), exponent, value, concave, convex))


def _has_positive_base(power: Atom) -> bool:
    """Wherever the power is a number."""
    return not power.number.is_integer() or bool(np.all(power.arguments[0].range.low >= 0))
