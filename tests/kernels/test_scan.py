"""The compiled scan of the agent's actions, held to the same scan in torch."""

import pytest
import torch

import contract_lab as cl
from contract_lab.kernels.oracle import CompiledOracle, Oracle
from contract_lab.model.batch import Batch
from contract_lab.model.preflight import build_model
from contract_lab.numerics.peak_scan import cover


@pytest.mark.parametrize("size", [1, 2])
def test_the_compiled_scan_finds_the_maxima_that_torch_does(size):
    """The utility has many peaks, and is NaN beyond a = 5."""
    problem = cl.Problem(
        lambda a, t: a.sum(),
        lambda a, t: (torch.sin(t * (1 + torch.arange(size)) * a) + torch.log(5 - a) / 7).sum(),
        lambda cap: cl.Box(0.0, cap, shape=(size,)),
        cl.Box([0.0], [9.0]),
        params={"cap": 4.0},
    )
    batch = Batch([problem, problem.with_params(cap=6.0)], [0, 0])
    model, scanned = build_model(batch, cl.Integration()), cover(batch.action, 300, 1e6)
    lanes, t = torch.tensor([1, 0, 1]), batch.tensor([[7.0], [0.3], [2.0]])
    found = [kind(model).agent_maxima(lanes, scanned, lanes, t, 4) for kind in (CompiledOracle, Oracle)]
    compiled, eager = (scanned.points[lanes[:, None], index][present] for index, present in found)
    assert torch.equal(found[0][1], found[1][1]) and not found[0][1].all() and torch.allclose(compiled, eager)
