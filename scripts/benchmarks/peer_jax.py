"""Peers in JAX: the paper's protocol under jit and vmap on every core, and JAXopt's implicit CG."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.formulas import FORMULAS, Formula, by_model, contract_box, payloads
from contract_lab.core.settings import Paper

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
jax.config.update("jax_enable_x64", True)


def _protocol(formula: Formula, steps: int) -> Callable[..., Any]:
    paper = Paper()

    def lane(a: Any, t: Any, p: Any, lower: Any, upper: Any, draws: Any) -> Any:
        def outer(step: Any, state: Any) -> Any:
            a, t = state
            z = draws[step // 100] if formula.noise else None

            def utility(which: int) -> Callable[..., Any]:
                return lambda a, t: jnp.mean(formula.utilities(jnp, a, t, p, z)[which])

            incentive = jax.grad(utility(1))

            def ascend(state: Any) -> Any:
                count, a, _ = state
                gradient = incentive(a, t)
                going = jnp.linalg.norm(gradient) > paper.inner_tolerance
                return count + 1, jnp.where(going, a + paper.inner_step_size * gradient, a), going

            a = jax.lax.while_loop(lambda s: (s[0] < paper.inner_steps) & s[2], ascend, (0, a, True))[1]
            in_a, in_t = jax.grad(utility(0), (0, 1))(a, t)
            products = jax.vjp(incentive, a, t)[1]
            v, _ = jax.scipy.sparse.linalg.cg(
                lambda v: paper.damping * v - products(v)[0],
                -in_a,
                tol=0,
                atol=paper.cg_tolerance,
                maxiter=paper.cg_steps,
            )
            return a, jnp.clip(t + paper.outer_step_size * (in_t - products(v)[1]), lower, upper)

        return jax.lax.fori_loop(0, steps, outer, (a, jnp.clip(t, lower, upper)))

    return jax.jit(jax.vmap(lane, (0, 0, 0, 0, 0, None)))


def paper_protocol(rows: list[dict[str, Any]], share: float) -> dict[str, Any]:
    """Compilation and the run are timed apart, so that one pass gives the cold and the warm time."""
    jax.config.update("jax_num_cpu_devices", CORES)  # XLA runs kernels this small on one thread, so use a device a core
    rng, tasks, started = np.random.default_rng(0), [], time.perf_counter()
    for name, indices in by_model(rows).items():
        formula = FORMULAS[name]
        steps = round(share * (10**5 if formula.noise else 10**6))
        run, draws = _protocol(formula, steps), payloads(formula.noise, steps // 100 + 1 if formula.noise else 1)
        start = rng.standard_normal(formula.n + formula.m)
        for part in np.array_split(indices, CORES if formula.noise else 1):
            params = [rows[i]["params"] for i in part]
            lower, upper = (np.array(bound) for bound in zip(*(contract_box(name, p) for p in params), strict=True))
            a, t = np.split(np.tile(start, (len(part), 1)), [formula.n], 1)
            tasks.append(
                (part, run, (a, t, {key: np.array([p[key] for p in params]) for key in params[0]}, lower, upper, draws))
            )
    tasks.reverse()  # the long ones first
    placed = [jax.device_put(args, jax.devices()[k % CORES]) for k, (_, _, args) in enumerate(tasks)]
    with ThreadPoolExecutor(CORES) as pool:
        compiled = list(pool.map(lambda task, args: task[1].lower(*args).compile(), tasks, placed))
        ready = time.perf_counter()
        ends = list(pool.map(lambda run, args: jax.block_until_ready(run(*args)), compiled, placed))
    done = time.perf_counter()
    found = {
        int(i): (a, t)
        for (part, _, _), end in zip(tasks, ends, strict=True)
        for i, a, t in zip(part, *map(np.asarray, end), strict=True)
    }
    return {
        "cold": done - started,
        "warm": done - ready,
        "answers": [[x.tolist() for x in found[i]] for i in range(len(rows))],
    }


def jaxopt_misfit(sigma: np.ndarray, seen: np.ndarray) -> Callable[[float], tuple[float, float]]:
    """The fit of `groups/layer.py`. Each lane solves its first-order conditions from its last answer, with no check.

    JAXopt cannot differentiate one implicit solver inside another twice, so the agent's condition gets a multiplier.
    """
    from jaxopt import GaussNewton

    def agent(a: Any, share: Any, risk: Any) -> Any:
        return share * a - risk * share**2 / 2 - a**2 / 2

    def lagrangian(unknowns: Any, risk: Any) -> Any:
        a, share, multiplier = unknowns
        return a - risk * share**2 / 2 - a**2 / 2 + multiplier * jax.grad(agent)(a, share, risk)

    solve = jax.vmap(GaussNewton(jax.grad(lagrangian), tol=1e-9).run)

    def misfit(log_r: Any, starts: Any) -> tuple[Any, Any]:
        unknowns = solve(starts, jnp.exp(log_r) * sigma**2).params
        return ((unknowns[:, 1] - seen) ** 2).sum(), unknowns

    with_slope, last = jax.jit(jax.value_and_grad(misfit, has_aux=True)), jnp.asarray(np.full((len(sigma), 3), 0.37))

    def loss(log_r: float) -> tuple[float, float]:
        nonlocal last
        (value, last), slope = with_slope(log_r, last)
        return float(value), float(slope)

    return loss


def jaxopt_hypergradient(value: np.ndarray, a: np.ndarray, b: np.ndarray, tolerance: float) -> Callable[[], np.ndarray]:
    from jaxopt import implicit_diff, linear_solve

    def form(x: Any, band: float) -> Any:
        return x @ x + 2 * band * (x[1:] @ x[:-1])

    def solve(operator: Any, rhs: Any) -> Any:
        return linear_solve.solve_cg(lambda x: -operator(x), -rhs, tol=tolerance)

    @implicit_diff.custom_root(jax.grad(lambda a, b: b @ a - 0.5 * form(a, 0.4)), solve=solve)
    def response(start: Any, b: Any) -> Any:
        return start

    def principal(b: Any, start: Any) -> Any:
        action = response(start, b)
        return value @ action - 0.5 * form(b, 0.2) - 0.5 * form(action, 0.4)

    gradient, point = jax.jit(jax.grad(principal)), (jnp.asarray(b), jnp.asarray(a))
    return lambda: np.asarray(gradient(*point))


def many_tasks(value: np.ndarray) -> Callable[[], float]:
    """The model of `groups/scaling.py`: Newton-CG and JAXopt's implicit gradient under jit, inside SciPy's L-BFGS-B."""
    from jax.scipy.sparse.linalg import cg
    from jaxopt import implicit_diff
    from scipy.optimize import minimize

    incentive = jax.grad(lambda a, t: t @ (1 - jnp.exp(-a)) - a @ a / 2 - 0.3 * a[1:] @ a[:-1])

    @implicit_diff.custom_root(incentive, solve=lambda product, b: cg(lambda x: -product(x), -b, tol=1e-10)[0])
    def respond(a: Any, t: Any) -> Any:
        def step(state: Any) -> Any:
            gradient, product = jax.linearize(lambda a: incentive(a, t), state[0])
            move = cg(lambda x: -product(x), gradient, tol=1e-3)[0]
            return state[0] + move, jnp.abs(move).max()

        return jax.lax.while_loop(lambda state: state[1] > 1e-9, step, (a, 1.0))[0]

    def loss(t: Any, a: Any) -> Any:
        a = respond(a, t)
        return -(value - t) @ (1 - jnp.exp(-a)), a

    work = jax.jit(jax.value_and_grad(loss, has_aux=True))

    def solve() -> float:
        action = jnp.zeros(len(value))

        def objective(t: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal action
            (lost, action), gradient = work(t, action)
            return float(lost), np.asarray(gradient)

        options = {"ftol": 0, "gtol": 1e-7, "maxcor": 5}
        return -minimize(objective, np.ones(len(value)), jac=True, method="L-BFGS-B", options=options).fun

    return solve
