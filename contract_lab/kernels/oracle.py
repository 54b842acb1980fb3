"""Values and dense derivatives of a small model at many points. z is the action followed by the contract."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from contract_lab.kernels.graph import UntraceableError
from contract_lab.kernels.jets import jet_kernel
from contract_lab.kernels.native import SCANNED, Native, any_failure_is_untraceable, traceable
from contract_lab.model.edges import PlainAbs
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT, Model
from contract_lab.noise.rules import REPLICATES
from contract_lab.numerics.autograd import slope
from contract_lab.numerics.boxes import typical_point
from contract_lab.numerics.jets import Jet
from contract_lab.numerics.peak_scan import Cover, highest_maxima

EVALUATIONS_AT_ONCE = 2**18  # integrand evaluations held in memory at once, which keeps eager temporaries in cache
DISPATCH_BOUND = 2**15  # evaluations up to which an operation costs little more than calling it
GRADIENT_AGREEMENT = 1e-6  # of compiled and eager, relative: a wrong rule misses by far more, and rounding by less
VALUE_AGREEMENT = 1e-9  # the same for values, which do not cancel as gradients do
GRADIENT_ROUNDING = 1e-11  # of a gradient that cancels to nothing, relative to the value
AtPoints = Callable[[Tensor, Tensor, Tensor], Tensor]  # of lanes, a and t


class Oracle:
    """Eager autograd, which runs any model on any device. Point i belongs to lane `lanes[i]`."""

    compiled = False

    def __init__(self, model: Model) -> None:
        self.model, self.batch = model, model.batch
        self._use_rule(0, model.nodes())

    def for_model(self, model: Model) -> Self:
        """The same functions under the same rule, in the lanes of another batch."""
        other = copy.copy(self)
        Oracle.__init__(other, model)
        return other

    def at_level(self, level: int, nodes: Tensor | None = None) -> Self:
        """The same model under a finer rule."""
        other = copy.copy(self)
        other._use_rule(level, self.model.nodes(level) if nodes is None else nodes)
        return other

    def _use_rule(self, level: int, nodes: Tensor) -> None:
        self.level, self.nodes = level, nodes
        self._for_scans: Self | None = None

    def for_scans(self) -> Self:
        """The same model under a rule that is just good enough to find the agent's peaks."""
        if self._for_scans is None and (rule := self.model.rule.coarse()) is not self.model.rule:
            self._for_scans = self.at_level(self.level, self.model.with_rule(rule).nodes(self.level))
            self._for_scans._for_scans = self._for_scans
        return self._for_scans or self

    def values(self, lanes: Tensor, a: Tensor, t: Tensor) -> Tensor:
        """[points, outputs]."""
        with torch.no_grad():
            return self._chunked(lambda lanes, a, t: (self.model.evaluate(lanes, a, t, self.nodes),), lanes, a, t)[0]

    def reported_values(self, lanes: Tensor, a: Tensor, t: Tensor) -> Tensor:
        """The same, on the held-out sample where the noise is sampled."""
        return (self.at_level(1) if self.model.rule.kind == "sampling" else self).values(lanes, a, t)

    def standard_error(self, lanes: Tensor, a: Tensor, t: Tensor) -> Tensor:
        """[points] of u1 or u2 on the held-out sample, from the spread between its independent blocks."""
        blocks = self.model.nodes(1).chunk(REPLICATES, 1)
        values = torch.stack([self.at_level(1, block).values(lanes, a, t)[:, :2] for block in blocks])
        return values.std(0).amax(1) / REPLICATES**0.5

    def agent_values(self, lanes: Tensor, a: Tensor, t: Tensor) -> Tensor:
        """u2 [rows, group] of the actions [rows, group, n] under the contracts [rows, m]."""
        rows = torch.arange(len(lanes), device=a.device).repeat_interleave(a.shape[1])

        def evaluate(row: Tensor, action: Tensor) -> tuple[Tensor]:
            return (self.model.evaluate(lanes[row], action, t[row], self.nodes, AGENT),)

        with torch.no_grad():
            return self._chunked(evaluate, rows, a.flatten(0, 1))[0].reshape(a.shape[:2])

    def agent_maxima(
        self, lanes: Tensor, scanned: Cover, cover_of: Tensor, t: Tensor, places: int
    ) -> tuple[Tensor, Tensor]:
        """`highest_maxima` of u2 under each contract [rows, m], on the cover of actions that `cover_of` names."""
        return highest_maxima(self.agent_values(lanes, scanned.points[cover_of], t), scanned.neighbours, places)

    def agent_jet(self, lanes: Tensor, a: Tensor, t: Tensor) -> Jet:
        """u2 [points] and its derivatives in the action."""
        return Jet(*(part[:, 0] for part in self._eager_jet(lanes, torch.cat([a, t], 1), AGENT, a.shape[1])))

    def first_order(self, lanes: Tensor, a: Tensor, t: Tensor, only: int | None = None) -> tuple[Tensor, Tensor]:
        """The outputs [points, outputs] and their gradients in z."""

        @torch.enable_grad()
        def evaluate(lanes: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
            values = self._at(lanes, z.requires_grad_(), only)
            return values.detach(), torch.stack([slope(value, z, retain_graph=True) for value in values.unbind(1)], 1)

        values, gradients = self._chunked(evaluate, lanes, torch.cat([a, t], 1).detach())
        return values, gradients

    def jet(self, lanes: Tensor, z: Tensor) -> Jet:
        """Every output [points, outputs] and its derivatives in z."""
        return self._jet(lanes, z, None)

    def agent_full_jet(self, lanes: Tensor, z: Tensor) -> Jet:
        """u2 [points] and its derivatives in z."""
        return Jet(*(part[:, 0] for part in self._jet(lanes, z, AGENT)))

    def _jet(self, lanes: Tensor, z: Tensor, only: int | None) -> Jet:
        return self._eager_jet(lanes, z, only, z.shape[1])

    def _at(self, lanes: Tensor, z: Tensor, only: int | None) -> Tensor:
        return self.model.evaluate(lanes, z[:, : self.batch.n], z[:, self.batch.n :], self.nodes, only)

    def _eager_jet(self, lanes: Tensor, z: Tensor, only: int | None, size: int) -> Jet:
        """Derivatives in the first `size` entries of z."""
        outputs = FIRST_CONSTRAINT + len(self.model.equalities) if only is None else 1

        def function(lanes: Tensor, rest: Tensor) -> Callable[[Tensor], Tensor]:
            def outputs_at(x: Tensor) -> Tensor:
                with PlainAbs():
                    return self._at(lanes, torch.cat([x, rest], 1), only)

            return outputs_at

        def row_by_row(lanes: Tensor, z: Tensor) -> tuple[Tensor, ...]:
            return _autograd_jet(function(lanes, z[:, size:].detach()), z[:, :size])

        copies = outputs * size
        if copies > 1 and self.model.maps_lanes and len(z) * copies * (self.nodes.shape[1] + size) <= DISPATCH_BOUND:
            lanes, z = lanes.repeat_interleave(copies), z.detach().repeat_interleave(copies, 0)
            return _jet_from_copies(function(lanes, z[:, size:]), z[:, :size], outputs)
        return Jet(*self._chunked(row_by_row, lanes, z))

    def _chunked(self, function: Callable[..., tuple[Tensor, ...]], *tensors: Tensor) -> list[Tensor]:
        numbers = self.nodes[0].numel() * self.model.rule.numbers_per_node
        size = max(1, EVALUATIONS_AT_ONCE // (numbers + self.batch.n + self.batch.m))
        pieces = [function(*piece) for piece in zip(*(x.split(size) for x in tensors), strict=True)]
        return [torch.cat(column) for column in zip(*pieces, strict=True)]


class CompiledOracle(Oracle):
    """The same numbers from generated C++."""

    compiled = True

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        trace = traceable(model)
        agent = [trace.outputs[AGENT]]
        self.jets = {
            "agent_jet": jet_kernel(trace, agent, trace.action),
            "jet": jet_kernel(trace, trace.outputs, trace.action + trace.contract),
        }
        kernels = {"values": trace.outputs, SCANNED: agent} | {name: jet.nodes for name, jet in self.jets.items()}
        self.native = Native(model, trace, kernels, interpreted=[name for name in self.jets if self.jets[name].by_rows])
        check_against_autograd(
            model, lambda lanes, a, t: self.jet(lanes, torch.cat([a, t], 1)).gradient[0, :2], self.values
        )

    def for_model(self, model: Model) -> Self:
        other = super().for_model(model)
        other.native = self.native.for_batch(model.batch)
        return other

    def _use_rule(self, level: int, nodes: Tensor) -> None:
        super()._use_rule(level, nodes)
        self.columns = nodes.mT.contiguous()

    def values(self, lanes: Tensor, a: Tensor, t: Tensor) -> Tensor:
        return self.native.evaluate("values", lanes, a, t, self.columns)

    def agent_values(self, lanes: Tensor, a: Tensor, t: Tensor) -> Tensor:
        return self.native.evaluate(SCANNED, lanes, a, t, self.columns)[..., 0]

    def agent_maxima(
        self, lanes: Tensor, scanned: Cover, cover_of: Tensor, t: Tensor, places: int
    ) -> tuple[Tensor, Tensor]:
        if SCANNED in self.native.programs:
            return super().agent_maxima(lanes, scanned, cover_of, t, places)
        return self.native.agent_maxima(lanes, scanned, cover_of, t, self.columns, places)

    def agent_jet(self, lanes: Tensor, a: Tensor, t: Tensor) -> Jet:
        return Jet(*(part[:, 0] for part in self._native_jet("agent_jet", lanes, a, t)))

    def _jet(self, lanes: Tensor, z: Tensor, only: int | None) -> Jet:
        jet = self._native_jet("jet", lanes, z[:, : self.batch.n], z[:, self.batch.n :])
        return jet if only is None else Jet(*(part[:, only : only + 1] for part in jet))

    def first_order(self, lanes: Tensor, a: Tensor, t: Tensor, only: int | None = None) -> tuple[Tensor, Tensor]:
        return self._jet(lanes, torch.cat([a, t], 1), only)[:2]

    def _native_jet(self, name: str, lanes: Tensor, a: Tensor, t: Tensor) -> Jet:
        kernel = self.jets[name]
        return kernel.unpack(self.native.evaluate(name, lanes, kernel.arguments(a), t, self.columns))


def make_oracle(model: Model, compile: bool) -> Oracle:
    """Compiled where that is possible, and otherwise eager, with a note."""
    if compile and not model.branches:
        try:
            with any_failure_is_untraceable():
                return CompiledOracle(model)
        except UntraceableError as reason:
            model.notes.append(f"This model runs eagerly, which is slower, because {reason}.")
    return Oracle(model)


def check_against_autograd(model: Model, gradients: AtPoints, values: AtPoints | None = None) -> None:
    """Refuse a compiled model that differs from torch away from the trace. `gradients` gives u1's and u2's."""
    batch = model.batch
    lanes = batch.lanes[-1:]
    a, t = typical_point(batch.action[lanes], 0.61), typical_point(batch.contract[lanes], 0.23)
    with torch.enable_grad():
        z = torch.cat([a, t], 1).requires_grad_()
        outputs = model.evaluate(lanes, z[:, : batch.n], z[:, batch.n :], model.nodes())
        expected = torch.cat([slope(outputs[0, utility], z, retain_graph=True) for utility in range(2)])
    size = expected.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True)
    allowed = GRADIENT_AGREEMENT * size + GRADIENT_ROUNDING * outputs[0, :2, None].abs()
    if ((gradients(lanes, a, t) - expected).abs() > allowed).any():
        raise UntraceableError("its compiled derivatives differ from torch's")
    if values is not None:
        allowed = VALUE_AGREEMENT * (outputs.abs() + size.max() * z.abs().max())
        found = values(lanes, a, t)
        if ((found - outputs).abs() > allowed).any() or (found.isnan() & outputs.isfinite()).any():
            raise UntraceableError("its compiled values differ from torch's")


def _autograd_jet(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, ...]:
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        values = function(x)
        gradients = [slope(value, x, create_graph=True) for value in values.unbind(1)]
        hessians = [torch.stack([slope(g, x, retain_graph=True) for g in rows.unbind(1)], 1) for rows in gradients]
    return values.detach(), torch.stack(gradients, 1).detach(), torch.stack(hessians, 1)


@torch.enable_grad()
def _jet_from_copies(function: Callable[[Tensor], Tensor], x: Tensor, outputs: int) -> Jet:
    """Each point comes as outputs * size copies, one for each row of each Hessian, so two backward passes give all."""
    size, x = x.shape[1], x.detach().requires_grad_()
    values = function(x).view(-1, outputs, size, outputs)
    gradients = slope(values.diagonal(dim1=1, dim2=3), x, create_graph=True).view(-1, outputs, size, size)
    hessians = slope(gradients.diagonal(dim1=2, dim2=3), x).view_as(gradients)
    return Jet(values.detach()[:, 0, 0], gradients.detach()[:, :, 0], hessians)
