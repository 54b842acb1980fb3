import ast
import collections
import graphlib

import pytest
from helpers import ROOT

LAYERS = [
    {"runner", "plots", "layer"},
    {"reporting"},
    {"evaluation"},
    {"api"},
    {"routes"},
    {"verify", "solvers", "environments"},
    {"forms"},
    {"kernels"},
    {"model"},
    {"noise"},
    {"numerics"},
    {"core"},
]


MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "contract_lab").rglob("*.py")
}


def imports(module):
    """Every module named in an import, inside functions and type-checking blocks too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in inner)


def room(module):
    return [*module.split("."), ""][1]


@pytest.fixture(scope="module")
def graph():
    """The package's root only lists the public names, which it loads on first use."""
    return {module: set(imports(module)) - {"contract_lab"} for module in MODULES if room(module)}


def test_imports_point_one_way(graph):
    rank = {name: depth for depth, names in enumerate(LAYERS) for name in names}
    for module, others in graph.items():
        for other in others & MODULES.keys():
            assert room(other) == room(module) or rank[room(other)] > rank[room(module)], (module, other)


def test_imports_form_no_circle(graph):
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= graph.keys()  # a circle raises, and is named


def test_only_the_runner_knows_hydra_and_wandb(graph):
    users = {
        module for module, others in graph.items() for x in others if x.startswith(("hydra", "omegaconf", "wandb"))
    }
    assert {room(module) for module in users} == {"runner"}
    prying = {module for module, others in graph.items() for x in others if x.startswith("hydra._internal")}
    assert prying == {"contract_lab.runner.hydra_internals"}


def test_scipys_parts_load_on_first_use():
    """scipy.optimize takes half a second to import, which a model that needs none of it should not wait for."""
    for module, path in MODULES.items():
        at_the_top = [node.module for node in ast.parse(path.read_text()).body if isinstance(node, ast.ImportFrom)]
        assert not [name for name in at_the_top if name.startswith("scipy")], module


def test_a_named_number_has_one_value_in_the_whole_package():
    values = collections.defaultdict(set)
    for path in MODULES.values():
        for name, value in constants(ast.parse(path.read_text())):
            if any(isinstance(node, ast.Constant) and type(node.value) in (int, float) for node in ast.walk(value)):
                values[name].add(ast.unparse(value))
    assert "ROUNDING" in values
    assert not {name: found for name, found in values.items() if len(found) > 1}


def constants(module):
    for node in module.body:
        if isinstance(node, ast.Assign):
            target, unpacks = node.targets[0], isinstance(node.value, ast.Tuple)
            several = unpacks and isinstance(target, ast.Tuple)
            pairs = zip(target.elts, node.value.elts, strict=True) if several else [(target, node.value)]
            yield from ((name.id, value) for name, value in pairs if isinstance(name, ast.Name) and name.id.isupper())
