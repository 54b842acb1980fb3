"""Plant a slip in the arithmetic of a solver, or of a tool that it shares with the judge, and solve a known model.

A slip may be harmless, or end in a failure or an exception. It must never end in a wrong answer that is converged. The
slip is made in this process and may spoil its caches, so run these draws in a process of their own.
"""

from __future__ import annotations

import ast
import contextlib
import functools
import gc
import math
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FrameType, FunctionType
from typing import Any, NamedTuple

import numpy as np
import torch

import contract_lab as cl
from audits.findings import WRONG, Finding

CAUGHT = "caught"
ROOMS = tuple(str(Path(cl.__file__).parent / room) for room in ("solvers", "numerics"))
SLIPS = {ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult}
SECONDS = 15  # After which a solve is taken to be going round in circles.
MISS = 1e-5  # Relative, in u1 or the action.


class Known(NamedTuple):
    """A model with one local optimum, so that no search is needed to tell a wrong answer from the right one."""

    problem: cl.Problem
    u1: float
    a: Any


@functools.cache
def known_models() -> dict[str, Known]:
    value, chances = torch.linspace(1, 2, 20).double(), torch.tensor([[0.7, 0.3], [0.2, 0.8]], dtype=torch.float64)
    line, wage = cl.Box([-math.inf], [math.inf]), cl.Box([0.0], [math.inf])
    sharecropper = cl.Problem(
        lambda a, t: (1 - t[0]) * a[0], lambda a, t: t[0] * a[0] - a[0] ** 4 / 4, line, cl.Box([0.0], [1.0])
    )
    tasks = cl.Problem(
        principal=lambda a, t: (value - t) @ a,
        agent=lambda a, t: t @ a - (a**4).sum() / 4,
        action=cl.Box(-math.inf, math.inf, shape=(20,)),
        contract=cl.Box(0.01, 2.0, shape=(20,)),
    )
    work_or_shirk = cl.Problem(
        principal=lambda a, t, x: 40 * x - t[0],
        agent=lambda a, t, x: t[0].sqrt() - a,
        action=cl.Choices(2),
        contract=wage,
        noise=lambda a, t: torch.distributions.Categorical(chances[a]),
        reservation_utility=1.0,
        free_schedule=True,
    )
    repairer = cl.Problem(
        principal=lambda a, t, x: x - t[0],
        agent=lambda a, t, x: 2 * t[0].sqrt() - a[0] ** 2,
        action=cl.Box([0.05], [2.0]),
        contract=wage,
        noise=lambda a, t: torch.distributions.Exponential(1 / a[0]),
        reservation_utility=0.75,
        free_schedule=True,
    )
    efforts = (value.numpy() / 4) ** (1 / 3)  # A quartic cost makes the best share a quarter.
    return {
        "one task": Known(sharecropper, 0.75 * 0.25 ** (1 / 3), 0.25 ** (1 / 3)),
        "many tasks": Known(tasks, float(0.75 * value.numpy() @ efforts), efforts),
        "finite": Known(work_or_shirk, 32 - 0.2 * 0.4**2 - 0.8 * 2.4**2, 1),
        "free wage": Known(repairer, 3 / 16, 0.5),
    }


@functools.cache
def sites_of(name: str) -> list[tuple[CodeType, int]]:
    """Each function that the model's solve runs, with the number of each operation in it that can slip."""
    problem, called = known_models()[name].problem, set[CodeType]()
    cl.solve(problem)  # Modules are imported and caches filled, so that what is left runs in every solve.

    def note(frame: FrameType, event: str, _: object) -> None:
        if event == "call" and frame.f_code.co_filename.startswith(ROOMS) and "<" not in frame.f_code.co_qualname:
            called.add(frame.f_code)

    sys.setprofile(note)
    try:
        cl.solve(problem)
    finally:
        sys.setprofile(None)
    codes = sorted(called, key=lambda code: (code.co_filename, code.co_firstlineno))
    return [(code, number) for code in codes for number in range(len(_operations(_parsed(code), code)))]


@contextlib.contextmanager
def slipped(code: CodeType, number: int) -> Iterator[str]:
    """Run the function with one operation turned into its inverse. Yields where."""
    tree = _parsed(code)
    operation = _operations(tree, code)[number]
    where = f"{Path(code.co_filename).name}:{operation.lineno}: {ast.unparse(operation)[:60]}"
    operation.op = SLIPS[type(operation.op)]()
    spoilt = next(x for x in _nested(compile(tree, code.co_filename, "exec")) if _place(x) == _place(code))
    (function,) = (x for x in gc.get_referrers(code) if type(x) is FunctionType)
    function.__code__ = spoilt
    try:
        yield where
    finally:
        function.__code__ = code


def check_slip(draw: int, seed: int = 0) -> Finding:
    name = list(known_models())[draw % len(known_models())]
    known, sites = known_models()[name], sites_of(name)
    with slipped(*sites[np.random.default_rng([seed, draw]).integers(len(sites))]) as where:
        signal.signal(signal.SIGALRM, _give_up)
        signal.alarm(SECONDS)
        try:
            solution = cl.solve(known.problem)
        except Exception as error:
            return Finding(draw, name, CAUGHT, f"{where}: {type(error).__name__}")
        finally:
            signal.alarm(0)
    miss = max(abs(solution.u1 / known.u1 - 1), np.abs(solution.a.numpy() / known.a - 1).max())
    return Finding(draw, name, "converged" if miss <= MISS else WRONG, f"{where}: off by {miss:.0e}")


def _give_up(*_: object) -> None:
    raise TimeoutError


def _parsed(code: CodeType) -> ast.Module:
    return ast.parse(Path(code.co_filename).read_text(encoding="utf-8"))


def _operations(tree: ast.Module, code: CodeType) -> list[ast.BinOp]:
    lines = {line for inner in _nested(code) for *_, line in inner.co_lines()} - {code.co_firstlineno}
    return [x for x in ast.walk(tree) if isinstance(x, ast.BinOp) and type(x.op) in SLIPS and x.lineno in lines]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _place(code: CodeType) -> tuple[str, int]:
    return code.co_qualname, code.co_firstlineno
