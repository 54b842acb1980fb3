"""Kernels too large to compile, as programs for one fixed library. They start at once."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.kernels.build import load_library
from contract_lab.kernels.codegen import EXPRESSIONS, header, schedule
from contract_lab.kernels.graph import Graph

WIDTH = 32  # this and the codes are as in interpreter.h
_CONTROLS = ("constant", "a", "t", "p", "x", "clear", "accumulate", "next sample", "gather", "store")
_CODES = {name: code for code, name in enumerate((*_CONTROLS, *EXPRESSIONS))}


@dataclass(frozen=True)
class Program:
    instructions: Tensor  # [length, 5] int32: a code, the register written, and three arguments
    constants: Tensor
    registers: int
    looped: int  # how many of the instructions run for each sample

    def split(self, samples: int) -> int:
        """Among how many copies to share a point's samples: the most for which the loops are still most of the work.

        It ignores the number of points, so that no point's rounding depends on the others.
        """
        once, split = len(self.instructions) - self.looped, 1
        while 2 * split <= min(WIDTH, samples) and self.looped * samples >= 4 * split * once:
            split *= 2
        return split


def load_interpreter() -> ctypes.CDLL:
    operands = [f"r[step.{name}][l]" for name in "xyz"]
    cases = [f"case {_CODES[op]}: EACH(({text.format(*operands)}))" for op, text in EXPRESSIONS.items()]
    return load_library(
        "\n".join([header("special.h"), f"#define OPERATIONS {' '.join(cases)}", header("interpreter.h")])
    )


class _Instruction(NamedTuple):
    name: str
    writes: int | None  # a node
    reads: tuple[int, ...] = ()
    number: int = 0  # the position of a constant, an input or an output, or the length of a loop


def assemble(graph: Graph, outputs: list[int]) -> Program:
    """A register is used again after its node's last use, which keeps the registers in cache."""
    constants: list[float] = []
    instructions = list(_instructions(graph, outputs, constants))
    last_use = {node: position for position, step in enumerate(instructions) for node in step.reads}
    register: dict[int, int] = {}
    free: list[int] = []
    rows, count = [], 0
    for position, (name, writes, reads, number) in enumerate(instructions):
        sources = [] if name == "next sample" else [register[node] for node in reads]
        if writes is not None and writes not in register:
            register[writes] = free.pop() if free else count
            count = max(count, register[writes] + 1)
        target = number if writes is None else register[writes]
        rows.append([_CODES[name], target, *(sources or [number]), 0, 0][:5])
        free += [register.pop(node) for node in dict.fromkeys(reads) if last_use[node] == position]
    looped = sum(step.number for step in instructions if step.name == "next sample")
    table = torch.tensor(rows, dtype=torch.int32, device="cpu")
    return Program(table, torch.tensor(constants, dtype=torch.float64, device="cpu"), count, looped)


def _instructions(graph: Graph, outputs: list[int], constants: list[float]) -> Iterator[_Instruction]:
    for nodes, totals in schedule(graph, outputs):
        body = [_computing(graph, node, constants) for node in nodes]
        if totals:
            yield from (_Instruction("clear", total) for total in totals)
            body += [_Instruction("accumulate", total, graph.nodes[total][1]) for total in totals]
            kept = {node for step in body for node in step.reads if not graph.per_sample[node]}  # for the next pass
            body.append(_Instruction("next sample", None, tuple(kept), len(body)))
        yield from body
        yield from (_Instruction("gather", total) for total in totals)
    yield from (_Instruction("store", None, (node,), position) for position, node in enumerate(outputs))


def _computing(graph: Graph, node: int, constants: list[float]) -> _Instruction:
    op, args = graph.nodes[node]
    if op == "constant":
        constants.append(graph.constants[node])
        return _Instruction(op, node, number=len(constants) - 1)
    if op == "input":
        return _Instruction(graph.inputs[node][0], node, number=graph.inputs[node][1])
    return _Instruction(op, node, args)
