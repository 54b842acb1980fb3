"""A primal-dual interior-point method for a batch of smooth programs, which need be neither convex nor feasible.

Each row gets a slack variable, and each limit a logarithmic barrier. The rows are met by an augmented Lagrangian whose
penalty grows as the barrier fades (Forsgren and Gill 1998; Armand and Omheni 2017). So rows may repeat each other or
leave no interior, and where they cannot all hold the method ends at a point that violates them least.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from contract_lab.core.clock import out_of_time
from contract_lab.numerics.newton_systems import Equations, NewtonSystems
from contract_lab.numerics.programs import Derivatives, Programs, Scaled
from contract_lab.numerics.tolerances import FAR, ROUNDING

# These apply to the scaled program.
CENTRED = 30.0  # times the barrier: the residual at which its own problem counts as solved
START_MARGIN = 1e-2  # how far a start is moved inside its limits
TO_BOUNDARY = 0.995  # share of the distance to a limit that one step may cover
LONE_PULL = 0.3  # pull towards a lone limit, times the barrier, without which a variable that is free to grow would
LONGEST_MOVE = 4.0  # times the larger of a variable's size and its magnitude
FIRST_SHIFT, SHIFT_GROWTH, SHIFT_TRIES = 1e-4, 8.0, 24  # of the diagonal, until the matrix is positive definite
DUAL_SPREAD = 1e8  # factor by which a bound's multiplier may differ from the barrier's own
ARMIJO, SHORTENINGS, SHORTER = 1e-6, 12, 0.3


class Pace(NamedTuple):
    """A row's softness is how far it gives way per unit of its multiplier. Too little would drown the Hessian."""

    steps: int
    last_barrier: float
    softness: float  # Per unit of the barrier.
    least_softness: float
    clashing: float  # A multiplier this large comes from rows that cannot all hold.
    first_barrier: float = 1e-3  # A stronger one carries a start further out of its own basin.
    barrier_cut: float = 0.05  # The barrier shrinks to this share of itself, or to the power `order` if that is less.
    order: float = 1.5
    least_residual: float = 1e-13  # To which the forces and the rows are met.


QUICK_PACE = Pace(100, 1e-9, 1.0, 1e-8, 1e5)  # A small program that can be solved takes about 20 steps.
# Where many rows nearly repeat each other, only a faint barrier tells those that bind from those that do not.
# It falls gently, since after a steep fall each step would run into one more of those rows.
CAREFUL_PACE = Pace(600, 1e-15, 1.0, 1e-10, 1e9, barrier_cut=0.2, order=1.0)
# Along a chain of thousands of rows, what each gives way adds up. Linear rows block no step, and need not give way.
STIFF_PACE = CAREFUL_PACE._replace(softness=1e-6, least_softness=1e-12, least_residual=1e-15)


class _State(NamedTuple):
    """The runs that are still going. w is x in sizes, followed by the rows' slacks."""

    run: np.ndarray
    w: np.ndarray  # [runs, variables + rows]
    y: np.ndarray  # [runs, rows]
    z: np.ndarray  # [runs, 2, variables + rows] multipliers of the lower and the upper limits
    anchor: np.ndarray  # [runs, rows] the augmented Lagrangian's estimate of y
    barrier: np.ndarray  # [runs, 1]
    softness: np.ndarray  # [runs, 1]
    shift: np.ndarray  # [runs] that the last matrix needed
    limits: np.ndarray  # [runs, 2, variables + rows]
    barred: np.ndarray  # [runs, 2, variables + rows] which limits have a barrier

    def take(self, which: np.ndarray) -> _State:
        return _State(*(part[which] for part in self))

    def distances(self, w: np.ndarray) -> np.ndarray:
        """[runs, 2, variables + rows] to each limit that has a barrier, and 1 for the others."""
        return np.where(self.barred, (w[:, None] - self.limits) * _INWARD, 1.0)


_INWARD = np.array([[1.0], [-1.0]])


def approach_optimum(programs: Programs, x: np.ndarray, pace: Pace) -> tuple[np.ndarray, np.ndarray]:
    """Points and multipliers within about the last barrier of a local optimum, or of the least violation."""
    count, (lower, upper) = x.shape[1], programs.box()
    scaled = Scaled(programs, _inside(x, lower, upper, START_MARGIN * programs.sizes.at(x)), with_fixed=False)
    state = _first_state(scaled, x, pace)
    x, y = np.empty_like(x), np.empty_like(state.y)
    for step in range(pace.steps + 1):
        at = scaled.derivatives(state.run, state.w[:, :count] * scaled.size[state.run], state.y)
        state, done = _tightened(scaled, state, at, pace)
        done |= step == pace.steps or out_of_time()
        x[state.run], y[state.run] = state.w[:, :count], state.y
        if done.all():
            break
        if done.any():
            state, at = state.take(~done), Derivatives(*(part[~done] for part in at))
        state = _stepped(scaled, state, at)
    return np.clip(x * scaled.size, lower, upper), scaled.unscaled_multipliers(slice(None), y)


def _inside(x: np.ndarray, lower: np.ndarray, upper: np.ndarray, margin: np.ndarray | float) -> np.ndarray:
    margin = np.minimum(margin, (upper - lower) / 4)
    return np.clip(x, lower + margin, upper - margin)


def _first_state(scaled: Scaled, x: np.ndarray, pace: Pace) -> _State:
    programs, count, run = scaled.programs, scaled.count, np.arange(len(x))
    limits = np.stack(programs.limits[:2], 1) / np.hstack([scaled.size, scaled.row_scale])[:, None]
    x = _inside(x / scaled.size, limits[:, 0, :count], limits[:, 1, :count], START_MARGIN)
    rows = np.nan_to_num(scaled.values(run, x * scaled.size)[1])
    w = np.hstack([x, _inside(rows, limits[:, 0, count:], limits[:, 1, count:], START_MARGIN)])
    barred, y = np.isfinite(limits) & (limits[:, :1] < limits[:, 1:]), np.zeros_like(rows)
    barrier = np.full((len(x), 1), pace.first_barrier)
    state = _State(run, w, y, limits, y, barrier, pace.softness * barrier, np.zeros(len(x)), limits, barred)
    return state._replace(z=barred * pace.first_barrier / state.distances(w))


def _pull(state: _State) -> np.ndarray:
    """[runs, variables + rows] the slope of the term that draws a variable towards its only limit."""
    return LONE_PULL * state.barrier * (state.barred[:, 1].astype(float) - state.barred[:, 0])


def _tightened(scaled: Scaled, state: _State, at: Derivatives, pace: Pace) -> tuple[_State, np.ndarray]:
    """Weaken the barrier wherever its own problem is solved. Also returns the runs that are over."""
    count = scaled.count
    forces = np.hstack([at.gradient + scaled.systems.transposed_times(at.jacobian, state.y), -state.y])
    forces = (forces + state.z[:, 0] - state.z[:, 1] + _pull(state)) * (state.limits[:, 0] < state.limits[:, 1])
    misses, strongest = at.rows - state.w[:, count:], _largest(state.y)
    centring = (state.z * state.distances(state.w) - state.barrier[..., None]) * state.barred
    residuals = np.hstack([forces / np.maximum(strongest, 1), misses + state.softness * (state.y - state.anchor)])
    allowed = CENTRED * np.maximum(state.barrier, pace.least_residual)
    centred = (_largest(residuals) <= allowed) & (
        _largest(np.hstack(centring.swapaxes(0, 1))) <= CENTRED * state.barrier
    )
    arrived = (state.barrier <= pace.last_barrier) & (_largest(misses) <= allowed)
    lost = ~np.isfinite(at.value + at.rows.sum(1)) | (_largest(state.w[:, :count])[:, 0] > FAR) | np.isinf(state.shift)
    weaker = np.maximum(np.minimum(pace.barrier_cut * state.barrier, state.barrier**pace.order), pace.last_barrier)
    barrier, anchor = np.where(centred, weaker, state.barrier), np.where(centred, state.y, state.anchor)
    state = state._replace(
        anchor=anchor, barrier=barrier, softness=np.maximum(pace.softness * barrier, pace.least_softness)
    )
    return state, (centred & (arrived | (strongest > pace.clashing)))[:, 0] | lost


def _largest(values: np.ndarray) -> np.ndarray:
    return np.abs(values).max(1, initial=0, keepdims=True)


def _stepped(scaled: Scaled, state: _State, at: Derivatives) -> _State:
    systems, count, limited = scaled.systems, scaled.count, scaled.limited[state.run]
    distances, movable = state.distances(state.w), state.limits[:, 0] < state.limits[:, 1]
    stiffness = (state.z / distances).sum(1)
    push = (state.barrier[..., None] * state.barred * _INWARD / distances).sum(1) + _pull(state)
    # Eliminating the slacks and the multipliers leaves one system in x.
    give = np.divide(1, stiffness[:, count:], out=np.zeros_like(state.y), where=state.barred[..., count:].any(1))
    misses = at.rows - state.w[:, count:]
    soft_misses = misses + state.softness * (state.y - state.anchor)
    weights, aim = limited / (state.softness + give), give * (push[:, count:] - state.y) - soft_misses
    forces = at.gradient + push[:, :count] + systems.transposed_times(at.jacobian, state.y)
    reach = np.maximum(np.abs(state.w[:, :count]), 1)
    diagonal = stiffness[:, :count] + ~movable[:, :count] + state.barrier / reach**2
    dx, shift = definite_solution(
        systems, Equations(diagonal, at.hessian, at.jacobian, weights, forces, aim), state.shift
    )
    in_rows = systems.times(at.jacobian, dx)
    dy = weights * (aim - in_rows)
    dw = np.hstack([dx, give * (push[:, count:] - state.y - dy)])

    change = in_rows - dw[:, count:]
    of_rows = (misses / state.softness - state.anchor) * change - soft_misses**2 / state.softness
    slope = of_rows.sum(1) - (at.gradient * dx).sum(1) - (push * dw).sum(1)
    length = np.minimum(
        _to_boundary(distances, dw[:, None] * _INWARD * state.barred),
        LONGEST_MOVE / np.maximum(_largest(dx / reach), LONGEST_MOVE),
    )
    follows = give / (state.softness + give)
    w, length = _line_search(scaled, state, at, (dw, dy, in_rows, follows), slope, length)

    dz = state.barred * ((state.barrier[..., None] - state.z * dw[:, None] * _INWARD) / distances - state.z)
    z, own = (
        state.z + _to_boundary(state.z, dz)[..., None] * dz,
        state.barred * state.barrier[..., None] / state.distances(w),
    )
    # A run that cannot step is damped further, and given up once no damping helps.
    shift = np.where(
        length[:, 0] > 0, shift, np.where(shift > 1, np.inf, np.maximum(shift, FIRST_SHIFT) * SHIFT_GROWTH**3)
    )
    return state._replace(w=w, y=state.y + length * dy, z=np.clip(z, own / DUAL_SPREAD, own * DUAL_SPREAD), shift=shift)


def definite_solution(
    systems: NewtonSystems, equations: Equations, last_shift: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve with about the least shift of the diagonal that makes each matrix positive definite, and return both."""
    shift = np.where(last_shift > FIRST_SHIFT**2, last_shift / SHIFT_GROWTH, 0.0)
    solution, todo = np.zeros_like(equations.forces), np.arange(len(shift))
    for _ in range(SHIFT_TRIES):
        some = Equations(equations.diagonal[todo] + shift[todo, None], *(part[todo] for part in equations[1:]))
        found, definite = systems.solve(some)
        solution[todo[definite]], todo = found[definite], todo[~definite]
        if not len(todo):
            break
        shift[todo] = np.where(shift[todo] > 0, shift[todo] * SHIFT_GROWTH, FIRST_SHIFT)
    return solution, shift


def _to_boundary(room: np.ndarray, change: np.ndarray) -> np.ndarray:
    """[runs, 1] the longest step, of at most 1, that keeps positive quantities [runs, 2, k] positive."""
    used = np.divide(-change, room, out=np.zeros_like(room), where=change < 0).max((1, 2))[:, None]
    return TO_BOUNDARY / np.maximum(used, TO_BOUNDARY)


def _merit(state: _State, value: np.ndarray, rows: np.ndarray, w: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Forsgren and Gill's function, which every Newton step lowers at first."""
    misses = rows - w[:, w.shape[1] - rows.shape[1] :]
    penalty = (misses**2 + (misses + state.softness * (y - state.anchor)) ** 2) / (2 * state.softness)
    barrier = state.barrier[:, 0] * np.log(state.distances(w)).sum((1, 2)) + (_pull(state) * w).sum(1)
    return (penalty - state.anchor * misses).sum(1) - value - barrier


def _line_search(
    scaled: Scaled, state: _State, at: Derivatives, step: tuple[np.ndarray, ...], slope: np.ndarray, length: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The new w, and the length that reached it, which is 0 where no length would do."""
    count, reached, todo = scaled.count, state.w.copy(), np.arange(len(slope))
    before = _merit(state, at.value, at.rows, state.w, state.y)
    before += CENTRED * ROUNDING * (1 + np.abs(before) + np.abs(state.y * at.rows).sum(1))
    for _ in range(SHORTENINGS):
        own, share, (dw, dy, in_rows, follows) = state.take(todo), length[todo], (part[todo] for part in step)
        w = own.w + share * dw
        value, rows = scaled.values(own.run, w[:, :count] * scaled.size[own.run])
        # A slack with room to spare follows the curvature of its row, which would otherwise count as a violation.
        room = np.where(own.barred, own.distances(w), np.inf)[..., count:] / 2
        w[:, count:] += np.clip(follows * (rows - at.rows[todo] - share * in_rows), -room[:, 0], room[:, 1])
        good = _merit(own, value, rows, w, own.y + share * dy) <= before[todo] + ARMIJO * share[:, 0] * slope[todo]
        reached[todo[good]], todo = w[good], todo[~good]
        if not len(todo):
            break
        length[todo] *= SHORTER
    length[todo] = 0
    return reached, length
