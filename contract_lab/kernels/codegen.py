"""C++ for a scalar graph: what does not depend on the sample is hoisted, and the rest is one vectorised loop."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from contract_lab.kernels.graph import ONE, ZERO, Graph

_EXPRESSIONS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "lt": "{0} < {1} ? 1. : 0.",
    "le": "{0} <= {1} ? 1. : 0.",
    "eq": "{0} == {1} ? 1. : 0.",
    "where": "{0} != 0 ? {1} : {2}",
    "detach": "{0}",
    "sqrt": "__builtin_sqrt({0})",
    "floor": "__builtin_floor({0})",
    "ceil": "__builtin_ceil({0})",
    "lgamma": "log_gamma({0})",
}


@dataclass(frozen=True)
class Source:
    """Constants are passed at run time, so models that differ only in them share one compilation."""

    text: str
    constants: list[float]


def generate(graph: Graph, kernels: Mapping[str, list[int]], sizes: Mapping[str, int], driver: str) -> Source:
    """A function for each named list of outputs, then `driver`, which calls them."""
    slots: dict[int, int] = {}
    parts = [f"constexpr int {name} = {size};" for name, size in sizes.items()]
    parts.append(Path(__file__).with_name("prelude.h").read_text())
    parts += [_function(graph, name, outputs, slots) for name, outputs in kernels.items()]
    return Source("\n".join([*parts, driver]), [graph.constants[node] for node in slots])


def _function(graph: Graph, name: str, outputs: list[int], slots: dict[int, int]) -> str:
    before, inside, after, totals = [], [], [], []
    late: set[int] = set()  # nodes that need a finished sum
    for node in graph.reachable(outputs):
        op, args = graph.nodes[node]
        if op == "total":
            totals.append(node)
            late.add(node)
            continue
        line = f"const double v{node} = {_expression(graph, node, slots)};"
        if late.intersection(args):
            late.add(node)
            after.append(line)
        elif graph.per_sample[node]:
            inside.append(line)
        else:
            before.append(line)
    loop = []
    if totals:
        loop = [
            *(f"double v{node} = 0;" for node in totals),
            f"#pragma omp simd reduction(+:{','.join(f'v{node}' for node in totals)})",
            "for (Index i = 0; i < count; ++i) {",
            *inside,
            *(f"v{node} += v{graph.nodes[node][1][0]};" for node in totals),
            "}",
        ]
    return "\n".join([f"KERNEL({name}) {{", *before, *loop, *after, *_stores(outputs), "}"])


def _stores(outputs: list[int]) -> list[str]:
    if len(outputs) <= 64:
        return [f"out[{position}] = v{node};" for position, node in enumerate(outputs)]
    # A Hessian repeats few values many times, and the compiler's time grows with the square of the stores.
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
    names = [f"v{arg}" for arg in args]
    return _EXPRESSIONS[op].format(*names) if op in _EXPRESSIONS else f"{op}({', '.join(names)})"
