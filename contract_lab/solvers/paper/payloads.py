"""Which random numbers each call of each outer step sees."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from contract_lab.core.settings import Paper
from contract_lab.model.expectations import Model
from contract_lab.noise.sampling import Sampling

NEVER = 2**62


@dataclass(frozen=True)
class Payloads:
    """Calls within a step are numbered: the inner gradients, u1's gradient, the mixed product, then CG's products."""

    model: Model
    settings: Paper

    @property
    def refresh(self) -> int:
        return self.model.rule.crn.refresh if isinstance(self.model.rule, Sampling) else NEVER

    @property
    def slots(self) -> int:
        """Distinct payloads within a step: one under common random numbers."""
        shared = not isinstance(self.model.rule, Sampling) or self.model.rule.crn.reuse
        return 1 if shared else self.settings.inner_steps + 2 + self.settings.cg_steps

    def between(self, begin: int, end: int) -> Tensor:
        """[seeds or 1, periods, slots, nodes, columns] for the outer steps begin..end."""
        rule = self.model.rule
        if not isinstance(rule, Sampling):
            return self.model.nodes()[:, None, None]
        streams = range(begin // self.refresh * self.slots, ((end - 1) // self.refresh + 1) * self.slots)
        return self.model.batch.per_seed(lambda seed: rule.payloads(seed, streams)).unflatten(1, (-1, self.slots))
