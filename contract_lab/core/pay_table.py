"""An answer as rows of text, for a solution in memory and for a stored one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from contract_lab.core.certificate import vector

QUANTILES = (0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99)  # of the outcome, at which a free wage is printed
NAMED_OUTCOMES = 12  # up to which a free wage is printed outcome by outcome
PRINTED_AS_ZERO = 1e-12  # of the largest number in a result: what thousands of operations in float64 leave of a zero
SOLVED_TO = 1e-9  # of u1: the solvers meet a constraint, and reach an optimum, no more closely than this

Numbers = Sequence[float | None]


def outcome_names(labels: Sequence[str] | None, outcomes: Sequence[float], count: int) -> list[str]:
    """Of the `count` entries of a free wage, or nothing if they are many. `outcomes` is flat, and may hold vectors."""
    if not (outcomes and 0 < count <= NAMED_OUTCOMES):
        return []
    signals = len(outcomes) // count
    rows = (outcomes[start : start + signals] for start in range(0, len(outcomes), signals))
    return list(labels or (f"x = {vector(row) if signals > 1 else number(row[0])}" for row in rows))


def contract_rows(
    t: Numbers, names: Sequence[str] | None, wage_quantiles: Sequence[Numbers], outcomes: Sequence[str]
) -> list[tuple[str, str]]:
    """A long free wage is shown where the outcome is likely, since its first entries lie in the far tail."""
    if outcomes:
        return [(f"Wage at {name}", number(wage)) for name, wage in zip(outcomes, zeroed(t), strict=True)]
    if not wage_quantiles:
        return [(formula_heading(names), vector(zeroed(t)))]
    return [
        (f"Wage at the {share:.0%} quantile of x", f"{number(wage, 6)} at x = {number(x, 4)}")
        for share, x, wage in wage_quantiles
    ]


def formula_heading(names: Sequence[str] | None) -> str:
    return f"Contract t ({', '.join(names)})" if names and len(names) < 5 else "Contract t"


def other_optimum_row(u1: float | None, t: Numbers, best_u1: float | None, best_t: Numbers) -> tuple[str, str]:
    return "Other local optimum", f"u1 = {number(zeroed([u1], [best_u1])[0])} at t = {vector(zeroed(t, best_t))}"


def zeroed(values: Numbers, beside: Numbers = (), share: float = PRINTED_AS_ZERO) -> list[float | None]:
    """`values`, with 0 for each that is below a `share` of the largest of them and of the like numbers `beside`."""
    least = share * max((abs(x) for x in (*values, *beside) if x), default=0.0)
    return [0.0 if x is not None and abs(x) < least < float("inf") else x for x in values]


def zeroed_utilities(
    u2: Numbers, u1: float | None, active: Mapping[str, float | None], settled: bool = False
) -> list[float | None]:
    """The agent's units are his own, and only the multiplier of participation says what one is worth in u1.

    Where a transfer is `settled` after the solve there is no multiplier, and both count in that transfer's money.
    """
    if settled:
        return zeroed(u2, [u1])
    price = max((x for name, x in active.items() if name.startswith("participation") and x), default=0.0)
    return zeroed(u2, [u1 / price], SOLVED_TO) if u1 and price > 0 else list(u2)


def number(value: float | None, digits: int = 7) -> str:
    return "n/a" if value is None else f"{value + 0.0:.{digits}g}"  # adding 0.0 drops the sign of -0.0
