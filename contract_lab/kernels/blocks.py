"""Split a sum into blocks that share no variable, so that each can be maximised apart from the others."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from contract_lab.kernels.graph import ONE, ZERO, Graph


class Blocks(NamedTuple):
    values: list[int]  # One node for each block. Their sum is the whole, less what no variable moves.
    of_variables: np.ndarray  # The block of each variable.
    of_ties: np.ndarray  # The block of each tie, or -1 where it reads no variable.


def split_into_blocks(graph: Graph, output: int, variables: Sequence[int], ties: Sequence[int]) -> Blocks:
    """The variables that one term or one of the `ties` reads share a block."""
    moving = graph.reading(variables, [output, *ties])
    terms = _terms(graph, output, graph.reachable([output]), moving)
    inner = graph.reachable([*terms, *ties])
    edges = np.array([(node, arg) for node in inner for arg in graph.nodes[node][1] if arg in moving], int).reshape(
        -1, 2
    )
    linked = scipy.sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(len(graph.nodes),) * 2)
    component = scipy.sparse.csgraph.connected_components(linked, directed=False)[1]
    labels, of_variables = np.unique(component[list(variables)], return_inverse=True)
    block = dict(zip(labels.tolist(), range(len(labels)), strict=True))
    values = [ZERO] * len(labels)
    for term, factor in terms.items():
        place = block[component[term]]
        values[place] = graph.add(values[place], graph.mul(factor, term))
    return Blocks(values, of_variables, np.array([block.get(component[tie], -1) for tie in ties], int))


def _terms(graph: Graph, output: int, order: list[int], moving: set[int]) -> dict[int, int]:
    """The nodes of which the output is a weighted sum, each with its weight, which no variable moves."""
    factors, terms = {output: ONE}, {}
    for node in reversed(order):
        if node not in factors or node not in moving:
            continue
        (op, args), factor = graph.nodes[node], factors[node]
        if op in ("add", "sub", "neg"):
            last = factor if op == "add" else graph.apply("neg", factor)
            parts = [(args[-1], last), *((arg, factor) for arg in args[:-1])]
        elif op in ("mul", "div") and args[1] not in moving:
            parts = [(args[0], graph.apply(op, factor, args[1]))]
        elif op == "mul" and args[0] not in moving:
            parts = [(args[1], graph.mul(factor, args[0]))]
        else:
            terms[node], parts = factor, []
        for arg, weight in parts:
            factors[arg] = graph.add(factors.get(arg, ZERO), weight)
    return terms
