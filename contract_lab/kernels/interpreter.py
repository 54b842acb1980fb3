"""Kernels too large to compile, as programs for one fixed library. They start at once."""

from __future__ import annotations

import array
import ctypes
from dataclasses import dataclass

import numpy as np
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


# A name, the node that it writes, those that it reads, and a number: the position of a constant, an input or an
# output, or the length of a loop. A plain tuple, since a program can have a million.
_Instruction = tuple[str, int | None, tuple[int, ...], int]


def assemble(graph: Graph, outputs: list[int]) -> Program:
    """A register is used again after its node's last use, which keeps the registers in cache."""
    constants: list[float] = []
    instructions = _instructions(graph, outputs, constants)
    last_use = {node: position for position, (_, _, reads, _) in enumerate(instructions) for node in reads}
    register: dict[int, int] = {}
    free: list[int] = []
    words, count, looped = array.array("i"), 0, 0
    for position, (name, writes, reads, number) in enumerate(instructions):
        if writes is not None and writes not in register:
            register[writes], count = (free.pop(), count) if free else (count, count + 1)
        row = [_CODES[name], number if writes is None else register[writes], number, 0, 0]
        if name == "next sample":
            looped += number
        else:
            row[2 : 2 + len(reads)] = map(register.__getitem__, reads)
        words.extend(row)
        for node in reads:
            if last_use[node] == position and node in register:
                free.append(register.pop(node))
    table = torch.from_numpy(np.array(words, np.int32).reshape(-1, 5))
    return Program(table, torch.from_numpy(np.array(constants, float)), count, looped)


def _instructions(graph: Graph, outputs: list[int], constants: list[float]) -> list[_Instruction]:
    program: list[_Instruction] = []
    for nodes, totals in schedule(graph, outputs):
        body = [_computing(graph, node, constants) for node in nodes]
        if totals:
            program += [("clear", total, (), 0) for total in totals]
            body += [("accumulate", total, graph.nodes[total][1], 0) for total in totals]
            kept = {x for _, _, reads, _ in body for x in reads if not graph.per_sample[x]}  # for the next pass
            body.append(("next sample", None, tuple(kept), len(body)))
        program += body
        program += [("gather", total, (), 0) for total in totals]
    return program + [("store", None, (node,), position) for position, node in enumerate(outputs)]


def _computing(graph: Graph, node: int, constants: list[float]) -> _Instruction:
    op, args = graph.nodes[node]
    if op == "constant":
        constants.append(graph.constants[node])
        return op, node, (), len(constants) - 1
    if op == "input":
        source, position = graph.inputs[node]
        return source, node, (), position
    return op, node, args, 0
