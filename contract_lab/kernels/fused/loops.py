"""C++ for a plan: sweeps of one length that do not wait for each other share a loop.

Lengths, offsets and constants are passed at run time, so one compilation serves every size of a model.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

from contract_lab.kernels.codegen import EXPRESSIONS, header
from contract_lab.kernels.fused.plan import Plan, Sweep, TorchCall
from contract_lab.kernels.fused.vectors import length_of
from contract_lab.kernels.graph import ONE, ZERO, UntraceableError

MAX_SOURCE_LINES = 12_000  # each takes the compiler most of a millisecond
MAX_SWEEPS = 64  # in one loop, as MAX_RESULTS in loops.h

Stage = str | TorchCall  # the name of a C function, or a step for torch


@dataclass(frozen=True)
class Code:
    text: str
    sizes: list[int]
    constants: list[float]
    slots: dict[int, int]  # the code's number for each of the plan's buffers that it uses
    stages: dict[int, list[Stage]]  # by phase


def write_code(plan: Plan, wanted: Iterable[int], with_cg: bool) -> Code:
    writer = _Writer(plan, _needed(plan, wanted))
    stages = {phase: writer.stages(phase) for phase in sorted({plan.all[buffer].phase for buffer in writer.slots})}
    if len(writer.lines) > MAX_SOURCE_LINES:
        raise UntraceableError("it is too large")
    headers = ["special.h", "fused/loops.h", *["fused/cg.h"] * with_cg]
    text = "\n".join([*map(header, headers), *writer.lines])
    constants = [plan.graph.constants[node] for node in writer.constants]
    return Code(text, writer.sizes, constants, writer.slots, stages)


def _needed(plan: Plan, wanted: Iterable[int]) -> list[int]:
    needed = set(wanted)
    for buffer in reversed(range(len(plan.all))):
        if buffer in needed:
            needed |= plan.all[buffer].needs
    return sorted(needed)


class _Writer:
    def __init__(self, plan: Plan, buffers: list[int]) -> None:
        self.plan, self.graph = plan, plan.graph
        self.slots = {buffer: slot for slot, buffer in enumerate(buffers)}
        self.lines: list[str] = []
        self.sizes: list[int] = []
        self.constants: dict[int, int] = {}
        self.names = itertools.count()

    def stages(self, phase: int) -> list[Stage]:
        stages: list[Stage] = []
        statements: list[str] = []
        for level in self._levels(phase):
            tasks = {buffer: self.plan.all[buffer].task for buffer in level}
            statements += self._sweeps({buffer: task for buffer, task in tasks.items() if isinstance(task, Sweep)})
            if calls := dict.fromkeys(task for task in tasks.values() if isinstance(task, TorchCall)):
                stages += [*self._function(statements), *calls]
                statements = []
        return [*stages, *self._function(statements)]

    def _levels(self, phase: int) -> list[list[int]]:
        """The phase's buffers, in groups that need only earlier groups."""
        depth: dict[int, int] = {}
        for buffer in self.slots:
            if self.plan.all[buffer].phase == phase and self.plan.all[buffer].task is not None:
                depth[buffer] = 1 + max((depth.get(need, -1) for need in self.plan.all[buffer].needs), default=-1)
        return [[buffer for buffer in depth if depth[buffer] == level] for level in sorted(set(depth.values()))]

    def _function(self, statements: list[str]) -> list[str]:
        if not statements:
            return []
        name = f"stage{next(self.names)}"
        opening = "double *const *b = c->b; const Index *s = c->s; const double *k = c->k; double r[MAX_RESULTS];"
        self.lines += [f'extern "C" void {name}(const Context *c) {{', opening, *statements, "}"]
        return [name]

    def _sweeps(self, sweeps: dict[int, Sweep]) -> list[str]:
        starts = {"sum": "0", "max": "-INFINITE"}
        statements = [f"*b[{self.slots[x]}] = {starts[sweeps[x].keeps]};" for x in sweeps if sweeps[x].keeps in starts]
        by_length: dict[int, list[int]] = {}
        for buffer, sweep in sweeps.items():
            by_length.setdefault(length_of(sweep.vector), []).append(buffer)
        for buffers in by_length.values():
            for first in range(0, len(buffers), MAX_SWEEPS):
                group, begin = buffers[first : first + MAX_SWEEPS], 0
                for length, nodes in self.plan.aligned([sweeps[buffer].vector for buffer in group]):
                    targets = {keeps: dict[int, int]() for keeps in ("entries", "sum", "max")}
                    for buffer, node in zip(group, nodes, strict=True):
                        if node != ZERO or sweeps[buffer].keeps != "sum":
                            targets[sweeps[buffer].keeps][self.slots[buffer]] = node
                    statements += self._loop(begin, length, *targets.values())
                    begin += length
        return statements

    def _loop(self, begin: int, length: int, *targets: dict[int, int]) -> list[str]:
        """The statements that run one part. Each of `targets` maps a buffer's slot to a node."""
        stores, sums, maxima = targets
        before, inside = self._computing([node for target in targets for node in target.values()])
        before += [f"double *y{slot} = b[{slot}] + {self._size(begin)};" for slot in stores]
        if length == 1:
            updates = [f"*y{slot} = v{node};" for slot, node in stores.items()]
            updates += [f"*b[{slot}] += v{node};" for slot, node in sums.items()]
            updates += [_raised(f"*b[{slot}]", f"v{node}") for slot, node in maxima.items()]
            return ["{", *before, *updates, "}"]
        before += [f"double r{slot} = {'0' if slot in sums else '-INFINITE'};" for slot in (*sums, *maxima)]
        inside += [f"y{slot}[i] = v{node};" for slot, node in stores.items()]
        inside += [f"r{slot} += v{node};" for slot, node in sums.items()]
        inside += [_raised(f"r{slot}", f"v{node}") for slot, node in maxima.items()]
        clauses = [f"reduction(+:r{slot})" for slot in sums] + [f"reduction(max:r{slot})" for slot in maxima]
        name, results = f"loop{next(self.names)}", list(enumerate((*sums, *maxima)))
        self.lines += [f"LOOP({name}) {{", *before, f"#pragma omp simd {' '.join(clauses)}"]
        self.lines += ["for (Index i = begin; i < end; ++i) {", *inside, "}"]
        self.lines += [*(f"results[{j}] = r{slot};" for j, slot in results), "}"]
        merges = [
            f"*b[{slot}] += r[{j}];" if slot in sums else _raised(f"*b[{slot}]", f"r[{j}]") for j, slot in results
        ]
        return [f"sweep(*c, {name}, {self._size(length)}, {len(sums)}, {len(results)}, r);", *merges]

    def _computing(self, outputs: list[int]) -> tuple[list[str], list[str]]:
        """Lines for before the loop and inside it."""
        before: list[str] = []
        inside: list[str] = []
        for node in self.graph.reachable(outputs):
            op, args = self.graph.nodes[node]
            if op == "constant":
                value = (
                    str(node) if node in (ZERO, ONE) else f"k[{self.constants.setdefault(node, len(self.constants))}]"
                )
            elif op == "input":
                buffer, offset, stride = self.plan.loads[node]
                before.append(f"const double *x{node} = b[{self.slots[buffer]}] + {self._size(offset)};")
                before += [f"const Index step{node} = {self._size(stride)};"] if stride > 1 else []
                value = f"x{node}[{'0' if stride == 0 else 'i' if stride == 1 else f'i * step{node}'}]"
            else:
                value = EXPRESSIONS[op].format(*(f"v{arg}" for arg in args))
            (inside if self.graph.per_sample[node] else before).append(f"const double v{node} = {value};")
        return before, inside

    def _size(self, size: int) -> str:
        self.sizes.append(size)
        return f"s[{len(self.sizes) - 1}]"


def _raised(target: str, value: str) -> str:
    return f"{target} = {value} > {target} ? {value} : {target};"
