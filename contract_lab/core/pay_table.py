"""A contract as rows of text, for a solution in memory and for a stored one."""

from __future__ import annotations

from collections.abc import Sequence

from contract_lab.core.certificate import vector

QUANTILES = (0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99)  # of the outcome, at which a free wage is printed


def contract_rows(
    t: Sequence[float | None], names: Sequence[str] | None, wage_quantiles: Sequence[Sequence[float | None]]
) -> list[tuple[str, str]]:
    """A free wage is shown where the outcome is likely, since its first entries lie in the far tail."""
    if not wage_quantiles:
        return [(f"Contract t ({', '.join(names)})" if names and len(names) < 5 else "Contract t", vector(t))]
    return [
        (f"Wage at the {share:.0%} quantile of x", f"{_digits(wage, 6)} at x = {_digits(x, 4)}")
        for share, x, wage in wage_quantiles
    ]


def _digits(value: float | None, count: int) -> str:
    return "n/a" if value is None else f"{value:.{count}g}"
