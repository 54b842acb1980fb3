"""C++ for a scalar graph: what does not depend on the sample is hoisted, and the rest is one vectorised loop."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from contract_lab.kernels.graph import ONE, ZERO, Graph

MAX_DIRECT_STORES = 64  # the compiler's time grows with their square
_UNARY = "exp expm1 log log1p sigmoid sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh erf erfc erfcx erfinv"
_UNARY += " ndtri log_gamma polygamma<0> polygamma<1> polygamma<2> polygamma<3>"
EXPRESSIONS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "times": "times({0}, {1})",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "lt": "{0} < {1} ? 1. : 0.",
    "le": "{0} <= {1} ? 1. : 0.",
    "eq": "{0} == {1} ? 1. : 0.",
    "beats": "beats({0}, {1})",
    "where": "{0} != 0 ? {1} : {2}",
    "detach": "{0}",
    "steep": "{0}",
    "as_power": "{1}",
    "single": "(double)(float){0}",
    **{op: f"__builtin_{op}({{0}})" for op in ("sqrt", "floor", "ceil", "trunc", "rint")},
    **{op: f"{op}({{0}})" for op in _UNARY.split()},
    **{op: f"{op}({{0}}, {{1}})" for op in ("pow", "atan2", "fmod", "igamma", "igammac")},
}


class Block(NamedTuple):
    """Nodes to compute once or, if there are `totals`, for each sample."""

    nodes: list[int]
    totals: list[int]


@dataclass(frozen=True)
class Source:
    """Constants are passed at run time, so models that differ only in them share one compilation."""

    text: str
    constants: list[float]


def generate(graph: Graph, kernels: Mapping[str, list[int]], sizes: Mapping[str, int], driver: str) -> Source:
    """A function for each named list of outputs, then `driver`, which calls them."""
    slots: dict[int, int] = {}
    parts = [f"constexpr int {name} = {size};" for name, size in sizes.items()]
    parts += [header("special.h"), header("prelude.h")]
    parts += [_function(graph, name, outputs, slots) for name, outputs in kernels.items()]
    return Source("\n".join([*parts, driver]), [graph.constants[node] for node in slots])


@functools.cache
def header(name: str) -> str:
    return (Path(__file__).parent / name).read_text()


def schedule(graph: Graph, outputs: list[int]) -> list[Block]:
    """As few loops as the sums allow. A sum that needs another's result gets a later loop."""
    order = graph.reachable(outputs)
    if not any(graph.per_sample[node] or graph.nodes[node][0] == "total" for node in order):
        return [Block(order, [])]
    depth: dict[int, int] = {}  # how many loops must have finished
    once: dict[int, list[int]] = {}
    totals: dict[int, list[int]] = {}
    for node in order:
        op, args = graph.nodes[node]
        depth[node] = max(map(depth.__getitem__, args), default=0) + (op == "total")
        if not graph.per_sample[node]:
            (totals if op == "total" else once).setdefault(depth[node], []).append(node)
    outside = {node for node in depth if not graph.per_sample[node]}
    blocks = [Block(once.get(0, []), [])]
    for level, sums in sorted(totals.items()):
        inside = graph.reachable([graph.nodes[total][1][0] for total in sums], outside)
        blocks += [Block(inside, sums), Block(once.get(level, []), [])]
    return blocks


def _function(graph: Graph, name: str, outputs: list[int], slots: dict[int, int]) -> str:
    lines = []
    for block in schedule(graph, outputs):
        body = [f"const double v{node} = {_expression(graph, node, slots)};" for node in block.nodes]
        lines += _summed(graph, body, block.totals) if block.totals else body
    return "\n".join([f"KERNEL({name}) {{", *lines, *_stores(outputs), "}"])


def _summed(graph: Graph, body: list[str], totals: list[int]) -> list[str]:
    return [
        *(f"double v{node} = 0;" for node in totals),
        f"#pragma omp simd reduction(+:{','.join(f'v{node}' for node in totals)})",
        "for (Index i = 0; i < count; ++i) {",
        *body,
        *(f"v{node} += v{graph.nodes[node][1][0]};" for node in totals),
        "}",
    ]


def _stores(outputs: list[int]) -> list[str]:
    if len(outputs) <= MAX_DIRECT_STORES:
        return [f"out[{position}] = v{node};" for position, node in enumerate(outputs)]
    # A Hessian repeats few values many times.
    distinct = {node: place for place, node in enumerate(dict.fromkeys(outputs))}
    return [
        f"const volatile double distinct[] = {{{','.join(f'v{node}' for node in distinct)}}};",
        f"static const int places[] = {{{','.join(str(distinct[node]) for node in outputs)}}};",
        f"for (int j = 0; j < {len(outputs)}; ++j) out[j] = distinct[places[j]];",
    ]


def _expression(graph: Graph, node: int, slots: dict[int, int]) -> str:
    op, args = graph.nodes[node]
    if op == "constant":
        return str(node) if node in (ZERO, ONE) else f"k[{slots.setdefault(node, len(slots))}]"
    if op == "input":
        array, index = graph.inputs[node]
        return f"x[{index} * count + i]" if array == "x" else f"{array}[{index}]"
    return EXPRESSIONS[op].format(*(f"v{arg}" for arg in args))
