"""The largest range of promises that an endless contract can sustain when the principal may walk away.

With the range of next promises held fixed, one period is a contraction, and its ceiling implies a range of its own:
the promises at which she might stay. The answer is the largest range that implies itself. Ends are measured outwards
here, as (-low, high), so that a wider range is a larger vector.
"""

from __future__ import annotations

import numpy as np

from contract_lab.core.clock import in_time
from contract_lab.core.commitment import agent_stays, not_ruled_out
from contract_lab.core.promises import Promises
from contract_lab.forms.repeated.claim import Proof
from contract_lab.solvers.repeated.ceiling import Layer, improve, prove_heights
from contract_lab.solvers.repeated.chains import discounted_sum
from contract_lab.solvers.repeated.economy import Economy

OUTWARDS = np.array([-1.0, 1.0])
HEADROOM = 16.0  # residuals, summed for ever, by which the ceiling is raised, so that the judge's range lies inside
HEIGHT_ROUNDING = 4e-16  # of the largest height: the judge raises every line by the worst residual of any
NEAR_ENOUGH = 1e-4  # of the error of the last grid, which takes the place of a residual while the grid is coarse
RANGE_STEPS = 20  # the secant method takes about four
SENSITIVITY_RESIDUAL = 1e-5  # of the multipliers' scale; it only slows the secant method
LEAST_DESCENT = 1e-6  # share of the range that a step of the descent must remove for it to go on


class Secant:
    """Broyden's method for a range that implies itself. On a grid the slopes jump about, and secants see past that."""

    def __init__(self, economy: Economy, layer: Layer) -> None:
        self.economy, self.layer = economy, layer
        self.amplification: np.ndarray | None = None
        self._last: tuple[Promises, np.ndarray] | None = None

    @property
    def runs_away(self) -> bool:
        """Whether the last step found that each move of the ends brings on a larger one."""
        return self._last is not None and self.amplification is None

    def after(self, tried: Promises, implied: Promises) -> Promises:
        """The next range to try."""
        miss, total = _outwards(tried, implied), self.amplification
        if not np.isfinite(miss).all():
            return implied
        if total is not None and self._last is not None and (change := self._last[1] - miss).any():
            total = total + np.outer(_outwards(self._last[0], tried) - total @ change, change) / (change @ change)
        if total is None or not (np.linalg.eigvals(total).real > 0).all():
            total = _amplification(self.economy, self.layer)
        self.amplification, self._last = total, (tried, miss)
        if total is None:
            return implied
        ends = np.where(miss == 0, implied, tried + OUTWARDS * (total @ miss))
        return Promises(*ends.tolist()).meet(agent_stays(self.economy.terms))


def settle_range(economy: Economy, layer: Layer, margin: float, tolerance: float) -> bool:
    """Move the allowed range until it just holds the one it implies. False if it seems to vanish."""
    secant = Secant(economy, layer)
    for _ in range(RANGE_STEPS):
        aim = _implied(economy, layer, tolerance)
        if not economy.can_start(aim.meet(layer.kept)):
            return False
        loosest = _implied(economy, layer, max(2 * tolerance, NEAR_ENOUGH * margin))
        if is_enclosed(economy, layer, tolerance) and loosest.holds(layer.allowed):
            break
        shrinks, aim = layer.allowed.holds(aim), secant.after(layer.allowed, aim)
        if not economy.can_start(aim.meet(layer.kept)) or (secant.runs_away and shrinks):
            return False
        layer.allowed = aim
        prove_heights(economy, layer, layer, tolerance)
    return True


def is_enclosed(economy: Economy, layer: Layer, tolerance: float) -> bool:
    """Whether the implied range lies inside the allowed one, as the proof of the ceiling needs."""
    return layer.allowed.holds(_implied(economy, layer, tolerance / 2))


def descend(economy: Economy, layer: Layer, margin: float, tolerance: float, steps: int) -> list[Proof]:
    """Narrow the range from the widest, by plain steps. Returns their proofs if they end with no contract."""
    layer.height, layer.mu = Layer.first_best(economy, layer.grid, 0).height, np.zeros_like(layer.mu)
    allowed, proofs = agent_stays(economy.terms), []
    for _ in in_time(range(steps)):
        layer.allowed = allowed
        improve(economy, layer, layer, margin, tolerance)
        proofs.append(layer.claim)
        allowed = allowed.meet(_implied(economy, layer, tolerance))
        left = allowed.meet(layer.kept)
        if not economy.can_start(left):
            return proofs
        if len(proofs) > 1 and np.ptp(left) >= (1 - LEAST_DESCENT) * np.ptp(layer.entering):
            break
    return []


def _amplification(economy: Economy, layer: Layer) -> np.ndarray | None:
    """[2, 2] how far each end moves in all when one is pushed, or None if the moves feed on each other without limit.

    A narrower range lowers the value, which narrows the range again.
    """
    multiplier, ceiling = layer.grid.multiplier, layer.ceiling
    source, _ = ceiling.pivots(layer.allowed)
    chain, discount = layer.moves_to(layer), economy.discount
    onward, rises = chain @ layer.lotteries(), []
    for side in OUTWARDS:
        first = discount * (chain @ (side * (multiplier - multiplier[source])).clip(0))
        rises.append(discounted_sum(onward, first, discount, first, SENSITIVITY_RESIDUAL * economy.multiplier_scale))
    feedback, implied = np.zeros((2, 2)), not_ruled_out(ceiling, economy.stage, economy.terms, 0)
    for end, side in enumerate(OUTWARDS):
        if implied[end] != agent_stays(economy.terms)[end]:  # the principal's rule sets this end
            line = np.where(side * multiplier > 0, ceiling.lines_from(implied[end], True), np.inf).argmin()
            values = [np.interp(layer.allowed[end], np.maximum.accumulate(layer.promise), rise) for rise in rises]
            feedback[end] = np.divide(values, abs(multiplier[line]))
    stable = np.isfinite(feedback).all() and np.abs(np.linalg.eigvals(feedback)).max() < 1
    return np.linalg.inv(np.eye(2) - feedback) if stable else None


def _outwards(old: Promises, new: Promises) -> np.ndarray:
    """[2] how far each end has moved outwards. An end that is open in the new range needs no step."""
    return np.where(np.isfinite(new), OUTWARDS * np.subtract(new, old), 0.0)


def _implied(economy: Economy, layer: Layer, tolerance: float) -> Promises:
    """The range that the ceiling implies, with headroom in proportion to `tolerance`."""
    residual = HEADROOM * tolerance * (1 + np.abs(layer.grid.multiplier) / economy.multiplier_scale)
    headroom = economy.terms.annuity() * (residual + HEIGHT_ROUNDING * np.abs(layer.height).max())
    return not_ruled_out(layer.ceiling._replace(height=layer.height + headroom), economy.stage, economy.terms, 0)
