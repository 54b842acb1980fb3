"""Rules that turn an expectation over the noise into a weighted sum.

A rule has a table of nodes that depends on no decision, and `place`, which maps one node to outcomes and weights
for the distribution in hand. Outcomes and weights both carry derivatives, so one sum serves every order.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch import distributions as D

from contract_lab.core.errors import InputError
from contract_lab.core.resources import check_sample_memory
from contract_lab.core.settings import MAX_SAMPLES, Integration
from contract_lab.noise.families import NORMAL, Standard, family_of

SOBOL_DIMENSIONS = 21201
REPLICATES = 8  # independent blocks of the held-out sample, whose spread gives the standard error
FINEST_LEVEL = 5
HELD_OUT_SEED = 2**63  # far from any seed that a run is given
Placer = Callable[[Tensor], tuple[Tensor, Tensor]]  # node -> outcomes [K, *shape], weights [K]


@dataclass(frozen=True, kw_only=True)
class Rule:
    """The rule of a model with no noise: a single node."""

    kind: ClassVar[str] = "exact"
    score: bool = False  # whether derivatives come from the score function, and so are not those of the values
    level: int = 0  # how often the rule has been refined
    apart: bool = False  # whether this is the judge's rule

    @property
    def seeded(self) -> bool:
        """Whether each seed has nodes of its own."""
        return False

    def independent(self) -> Self:
        """A more accurate rule that shares no node or cut-off with this one."""
        return replace(self, apart=True)

    def refined(self) -> Rule | None:
        """The next rule to solve under, if there is one."""
        return None if self.kind == "exact" or self.level >= FINEST_LEVEL else replace(self, level=self.level + 1)

    def _depth(self, level: int) -> int:
        return self.level + level + self.apart

    def nodes(self, level: int = 0, seed: int = 0, stream: int = 0) -> Tensor:
        """[nodes, columns]. Level 0 is the working rule; each level above is finer and checks the one below."""
        return torch.ones(1, 1, dtype=torch.float64, device="cpu")

    def placer(self, law: Any, kinks: Tensor | None) -> Placer:
        raise NotImplementedError("a model with no noise places no outcomes")


class Enumeration(Rule):
    """Every outcome of a finite distribution, or of a few independent ones."""

    def placer(self, law: Any, kinks: Tensor | None) -> Placer:
        support = law.enumerate_support(expand=False).to(torch.float64)
        if law.batch_shape:
            entries = [support.flatten()] * law.batch_shape.numel()
            support = torch.cartesian_prod(*entries).reshape(-1, *law.batch_shape)
        if isinstance(law, D.Bernoulli):  # no logarithm, so probabilities of 0 and 1 keep their derivatives
            mass = support * law.probs + (1 - support) * (1 - law.probs)
        elif isinstance(law, D.Categorical) and not law.batch_shape:
            support, mass = support.long(), law.probs
        else:
            mass = law.log_prob(support).exp()
        return lambda node: (support, mass.reshape(len(support), -1).prod(1))


@dataclass(frozen=True)
class CountSum(Rule):
    """Counts within nine standard deviations of the mean.

    Where they outnumber the nodes, every k-th is taken; finer levels bring k down to 1.
    """

    count: int
    kind = "quadrature"

    def nodes(self, level: int = 0, seed: int = 0, stream: int = 0) -> Tensor:
        level = self._depth(level)
        index = torch.arange(self.count * 2**level, dtype=torch.float64, device="cpu")
        return torch.stack([index, torch.full_like(index, len(index)), torch.full_like(index, 1.5**level)], 1)

    def placer(self, law: Any, kinks: Tensor | None) -> Placer:
        mean, spread = law.mean.detach().reshape(()), law.stddev.detach().reshape(())
        most = torch.as_tensor(getattr(law.support, "upper_bound", math.inf)).reshape(())

        def place(node: Tensor) -> tuple[Tensor, Tensor]:
            reach = (9 * spread + 16) * node[2]
            first = (mean - reach).floor().clamp_min(0)
            stride = ((torch.minimum(mean + reach, most) - first + 1) / node[1]).ceil()
            count = first + stride * node[0]
            x = torch.minimum(count, most).reshape(1, *law.batch_shape)
            return x, log_density(law, x).exp().reshape(1) * (count <= most)

        return place


def log_density(law: Any, x: Tensor) -> Tensor:
    if isinstance(law, D.Binomial):  # torch goes through logits and clamps, which loses derivatives at p = 1/2
        n, p = law.total_count, law.probs
        ways = torch.lgamma(n + 1) - torch.lgamma(x + 1) - torch.lgamma(n - x + 1)
        return ways + x * torch.log(p) + (n - x) * torch.log1p(-p)
    return law.log_prob(x)


@dataclass(frozen=True)
class FixedQuadrature(Rule):
    """Smooth utilities of a location-scale outcome: z and its weight are worked out once."""

    standard: Standard
    count: int
    kind = "quadrature"

    def nodes(self, level: int = 0, seed: int = 0, stream: int = 0) -> Tensor:
        standard, level = self.standard, self._depth(level)
        edges = torch.tensor([standard.lower, *standard.kinks, standard.upper], dtype=torch.float64, device="cpu")
        edges = torch.asinh(edges * _widening(level) / standard.stretch)
        unit = unit_nodes(self.count * 2**level // (len(edges) - 1), gauss=bool(standard.kinks))
        z, weight = _on_panels(standard, edges[:-1, None], edges[1:, None], unit[:, 0], unit[:, 1])
        return torch.stack([z.flatten(), (weight / weight.sum()).flatten()], 1)

    def placer(self, law: Any, kinks: Tensor | None) -> Placer:
        outcome = family_of(law).outcome
        return lambda node: (outcome(node[0]).reshape(1, *law.batch_shape), node[1:])


@dataclass(frozen=True)
class MovingQuadrature(Rule):
    """One panel between each pair of kinks. The panels' ends move with a and t, so no derivative misses a kink."""

    count: int  # nodes in each panel
    panels: int
    kind = "quadrature"

    def nodes(self, level: int = 0, seed: int = 0, stream: int = 0) -> Tensor:
        level = self._depth(level)
        unit = unit_nodes(self.count * 2**level, gauss=self.panels > 1)
        panel = torch.arange(self.panels).to(unit).repeat_interleave(len(unit))[:, None]
        return torch.cat([unit.repeat(self.panels, 1), torch.full_like(panel, math.log(_widening(level))), panel], 1)

    def placer(self, law: Any, kinks: Tensor | None) -> Placer:
        family = family_of(law)
        standard = family.standard
        ends = torch.stack([torch.as_tensor(end).reshape(()) for end in (standard.lower, standard.upper)])
        lower, upper = torch.asinh(ends / standard.stretch)
        breaks = torch.tensor(standard.kinks)
        if kinks is not None:
            breaks = torch.cat([breaks, family.standardise(kinks).flatten()])
        breaks = torch.asinh(breaks.clamp(-1e12, 1e12).sort().values / standard.stretch)
        edges = torch.cat([torch.tensor([-1e3]), breaks, torch.tensor([1e3])])

        def place(node: Tensor) -> tuple[Tensor, Tensor]:
            chosen = torch.arange(self.panels) == node[3]
            panel = torch.stack([(chosen * edges[:-1]).sum(), (chosen * edges[1:]).sum()])
            least, most = lower - node[2], upper + node[2]
            panel = torch.where(panel < least, least, torch.where(panel > most, most, panel))
            z, weight = _on_panels(standard, panel[:1], panel[1:], node[0], node[1])
            return family.outcome(z).reshape(1, *law.batch_shape), weight

        return place


@dataclass(frozen=True)
class Sampling(Rule):
    """Scrambled Sobol or plain Monte Carlo draws. Level 1 is the held-out sample, the same for every seed."""

    crn: Integration
    dimension: int
    quantile: Callable[[Tensor], Tensor] | None  # None: no closed form, so draws are weighted by the density
    kind = "sampling"

    @property
    def seeded(self) -> bool:
        return not self.apart

    def refined(self) -> Rule | None:
        crn = self.crn
        if crn.method != "auto" or 4 * max(crn.samples, crn.held_out) * max(4, self.dimension) > 4 * MAX_SAMPLES:
            return None
        return replace(self, crn=replace(crn, samples=4 * crn.samples, held_out=min(4 * crn.held_out, MAX_SAMPLES)))

    def nodes(self, level: int = 0, seed: int = 0, stream: int = 0) -> Tensor:
        if level == 0 and not self.apart:
            return self.payloads(seed, range(stream, stream + 1))[0]
        size = self.crn.held_out // REPLICATES // 2 * 2
        return torch.cat([self._draw(size, HELD_OUT_SEED + block, range(1))[0] for block in range(REPLICATES)])

    def payloads(self, seed: int, streams: range) -> Tensor:
        """[streams, samples, dimension]. A stream is the same whichever others are drawn with it."""
        return self._draw(self.crn.samples, seed, streams)

    def _draw(self, count: int, seed: int, streams: range) -> Tensor:
        shape = (count // 2 if self.crn.antithetic else count, self.dimension)
        if self.crn.method == "monte_carlo":
            bits = np.stack([np.random.default_rng([seed % 2**64, k]).integers(2**52, size=shape) for k in streams])
            u = (torch.from_numpy(bits).double() + 0.5) / 2**52
        else:  # one scrambled net, given a fresh digital shift for each stream
            net = (sobol_points(*shape, mixed_seed(seed, 0)) * 2**30).long()
            shifts = np.random.Generator(np.random.PCG64(seed % 2**64).advance(streams.start * self.dimension))
            shift = torch.from_numpy(shifts.random((len(streams), 1, self.dimension)) * 2**30).long()
            u = ((net ^ shift).double() + 0.5) / 2**30
        u = torch.cat([u, 1 - u], 1) if self.crn.antithetic else u
        return u if self.quantile is None else self.quantile(u)

    def placer(self, law: Any, kinks: Tensor | None) -> Placer:
        shape = law.batch_shape + law.event_shape
        family = None if is_joint_normal(law) else family_of(law)

        def place(node: Tensor) -> tuple[Tensor, Tensor]:
            z, weight = node.reshape(shape), torch.ones(())
            if family is None:
                x = law.loc + (law.scale_tril @ z[..., None])[..., 0]
            elif self.quantile is None:  # importance sampling from a Student t with two degrees of freedom
                z = (2 * z - 1) / torch.sqrt(2 * z * (1 - z))
                z = torch.clamp(z, torch.as_tensor(family.standard.lower), torch.as_tensor(family.standard.upper))
                x, weight = family.outcome(z), (family.standard.density(z) * (2 + z * z) ** 1.5).prod()
            else:
                x = family.outcome(z)
            if self.score:  # each call draws anew from the same uniforms, so the ratio is always taken at 1
                x, log_mass = x.detach(), law.log_prob(x.detach()).sum()
                weight = weight.detach() * torch.exp(log_mass - log_mass.detach())
            return x[None], weight[None]

        return place


def choose_rule(law: Any, kink_count: int, crn: Integration, prefer_quadrature: bool) -> Rule:
    """The rule for a distribution like `law`. Discrete noise is always summed."""
    if law is None:
        return Rule()
    dimension = (law.batch_shape + law.event_shape).numel()
    if law.support.is_discrete:
        return _discrete_rule(law, dimension, crn)
    if law.event_shape and not is_joint_normal(law):
        cure = "vector noise must be jointly normal or have independent entries; transform such noise in the utilities."
        raise InputError("noise", type(law).__name__, cure)
    standard = NORMAL if is_joint_normal(law) else family_of(law).standard
    scalar = dimension == 1 and not is_joint_normal(law)
    if crn.method == "quadrature" and not scalar:
        raise InputError("crn.method", crn.method, f"the noise has {dimension} entries; use sobol.")
    if crn.method == "quadrature" or (crn.method == "auto" and scalar and prefer_quadrature):
        count = round(crn.nodes * standard.effort)
        if not kink_count and standard.quantile is not None:
            return FixedQuadrature(standard, count)
        panels = kink_count + len(standard.kinks) + 1
        return MovingQuadrature(8 * math.ceil(count / math.sqrt(panels) / 8), panels)
    if dimension > SOBOL_DIMENSIONS and crn.method != "monte_carlo":
        cure = (
            f"Sobol points have at most {SOBOL_DIMENSIONS} dimensions and the noise has {dimension}; use monte_carlo."
        )
        raise InputError("crn.method", crn.method, cure)
    check_sample_memory(dimension, crn)
    # Pathwise second derivatives miss a kink; the score form does not.
    return Sampling(crn, dimension, standard.quantile, score=crn.gradient == "score" or kink_count > 0)


def _discrete_rule(law: Any, dimension: int, crn: Integration) -> Rule:
    if dimension == 1 and isinstance(law, D.Binomial):
        return CountSum(min(8 * math.ceil((float(law.total_count.max()) + 1) / 8), 2 * crn.nodes))
    if law.has_enumerate_support and len(law.enumerate_support(expand=False)) ** law.batch_shape.numel() <= 4096:
        return Enumeration()
    if dimension == 1:
        return CountSum(2 * crn.nodes)
    cure = "discrete noise is summed exactly, so it must be one count or have at most 4096 joint outcomes."
    raise InputError("noise", type(law).__name__, cure)


def is_joint_normal(law: Any) -> bool:
    return isinstance(law, D.MultivariateNormal | D.LowRankMultivariateNormal)


def mixed_seed(seed: int, stream: int) -> int:
    """A seed for one of many independent streams."""
    return int(np.random.SeedSequence([seed % 2**64, stream]).generate_state(1, np.uint64)[0] >> np.uint64(1))


def sobol_points(count: int, dimension: int, seed: int) -> Tensor:
    """[count, dimension] scrambled Sobol points, strictly inside the unit cube."""
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=seed)
        engine.fast_forward(count)  # the engine rounds its very first point to the default dtype
        return engine.draw(count, dtype=torch.float64) + 2.0**-31


def _widening(level: int) -> float:
    """Finer rules also reach further, so that a tail that was cut off shows as an error."""
    return 1 + 0.15 * level


@functools.lru_cache(maxsize=64)
def unit_nodes(count: int, gauss: bool) -> Tensor:
    """[count, 2] points and weights on (0, 1). Midpoints are best where the integrand dies out at both ends."""
    if not gauss:
        return torch.from_numpy(np.stack([(np.arange(count) + 0.5) / count, np.full(count, 1 / count)], 1))
    panels = math.ceil(count / 128)
    x, w = np.polynomial.legendre.leggauss(count // panels)
    points = (np.arange(panels)[:, None] + (x + 1) / 2) / panels
    return torch.from_numpy(np.stack([points.ravel(), np.tile(w / 2 / panels, panels)], 1))


def _on_panels(standard: Standard, start: Tensor, end: Tensor, point: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    growth = torch.exp(start + (end - start) * point)  # one exponential gives both sinh and cosh
    z = 0.5 * standard.stretch * (growth - 1 / growth)
    return z, weight * (end - start) * (growth + 1 / growth) * standard.density(z)
