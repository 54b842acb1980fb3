"""Combine points group by group, where a model has many tasks that meet only through a few sums.

With a choice of pieces for each of 200 tasks, no search of whole points would end. But once the sums are priced by
their multipliers, each task's gain from a change can be read off alone. So one trial changes a label in every group,
and the groups that gain are kept.
"""

from __future__ import annotations

import itertools

import numpy as np

from contract_lab.forms.piecewise.pieces import Pieces
from contract_lab.kernels.blocks import split_into_blocks
from contract_lab.kernels.graph import ZERO
from contract_lab.solvers.piecewise.ascent import Reached

HUB_LINKS, HUB_SHARE = 6, 0.5  # a variable or a row that touches more than this many, and this share of the actions
NEARLY_FEASIBLE = 1e-5  # scaled; one group's clash ends a whole solve before the others reach rounding


class Groups:
    """An entry of the contract, a pair or a row belongs to one group. The hubs form a last one, which never gains."""

    def __init__(self, pieces: Pieces) -> None:
        self.pieces, form, graph = pieces, pieces.form, pieces.form.graph
        u1, *rows = pieces.outputs(0)
        is_hub = _hubs(pieces)
        self._is_priced, self._first_price = is_hub[form.m :], form.head_width + form.response_width
        # A pair's variable, its row and its side are tied together. So are her switches' rows and sides.
        hers, his = form.m + len(rows) - len(form.principals), form.m + form.switch_pairs.start
        inputs = [*enumerate(form.inputs(form.head.contract) + form.inputs(form.response.values, 0))]
        inputs += [*enumerate(form.inputs(form.response.sides, 0), his), *enumerate(form.inputs(form.head.sides), hers)]
        ties, worth = [*[ZERO] * form.m, *rows], u1
        for place, node in inputs:
            ties[place] = graph.add(ties[place], node)
        for row in np.flatnonzero(self._is_priced).tolist():
            worth = graph.add(worth, graph.mul(form.entry(self._first_price + row), rows[row]))
        variables = [node for place, node in inputs if not is_hub[place]]
        blocks = split_into_blocks(graph, worth, variables, list(itertools.compress(ties, ~is_hub)))
        self.count, self._worth = len(blocks.values), form.function(blocks.values)
        self._of_node = np.full(len(is_hub), self.count)
        self._of_node[~is_hub] = blocks.of_ties

        of_pairs, of_switches = self._of_node[form.m : form.m + form.pairs], self._of_node[hers:]
        self.of_labels = np.hstack([of_pairs, of_switches])
        self.of_blocks = of_pairs[np.unique(form.block_of, return_index=True)[1]]
        self._keeps_rivals = bool((self.of_blocks[form.block_of] == of_pairs).all())
        self._of_head = np.hstack([self._of_node[: form.m], self.count, self.count, of_switches])
        self._of_response = np.hstack([*[of_pairs] * 3, of_pairs[form.switch_pairs], self.of_blocks])

    def combined(self, base: Reached, donors: list[Reached]) -> list[np.ndarray]:
        """The base with each group taken from the donor in which it gains most, if any does."""
        if self.count < 2 or not donors:
            return []
        form, gains = self.pieces.form, np.stack([self._gains(base, donor) for donor in donors])
        if not (gaining := gains.max(0) > base.slack).any():
            return []
        sources = [base, *donors]
        source, used = (
            np.where(gaining, 1 + gains.argmax(0), 0),
            np.unique(np.hstack([0, 1 + gains.argmax(0)[gaining]])),
        )
        count = max(len(form.responses(sources[x].point)) for x in used) if self._keeps_rivals else 1
        group, point = np.hstack([self._of_head, np.tile(self._of_response, count)]), self._padded(base.point, count)
        for place in used:
            point = np.where(source[group] == place, self._padded(sources[place].point, count), point)
        return [point]

    def _padded(self, point: np.ndarray, count: int) -> np.ndarray:
        """The point with so many responses. Those that are added count in no block."""
        form = self.pieces.form
        responses = form.responses(point)[:count]
        idle = np.tile(responses[0], (count - len(responses), 1))
        idle[:, form.response.used] = 0.0
        return np.hstack([point[: form.head_width], *responses, *idle])

    def _gains(self, base: Reached, donor: Reached) -> np.ndarray:
        """[groups + 1] what each adds to u1 if it is the donor's, with the hubs' rows at the base's prices."""
        own, other = (self._padded(x.point, 1) for x in (base, donor))
        other = np.where(np.hstack([self._of_head, self._of_response]) == self.count, own, other)
        prices = base.found.y[: len(self._is_priced)]
        before, after = self._worth(np.stack([np.hstack([point, prices]) for point in (own, other)]))
        gains = np.append(np.nan_to_num(after - before, nan=-np.inf), -np.inf)
        gains[self._groups_of_limits(donor)[donor.found.outside > NEARLY_FEASIBLE]] = -np.inf
        return gains

    def _groups_of_limits(self, at: Reached) -> np.ndarray:
        form, rivals = self.pieces.form, len(self.pieces.form.responses(at.point)) - 1
        of_pairs = self.of_labels[: form.pairs]
        of_variables = [self._of_node[: form.m], *[of_pairs] * (1 + rivals)]
        return np.hstack([*of_variables, self._of_node[form.m :], *[of_pairs, self.of_blocks] * rivals])


def _hubs(pieces: Pieces) -> np.ndarray:
    """[m + rows] her constraints, and whatever else touches many others. A pair's row and its variable count as one."""
    form, pattern = pieces.form, pieces.program(0).systems.pattern
    links = np.hstack([pattern.jacobian + np.array([[form.m], [0]]), pattern.hessian])
    links = np.unique(np.sort(links[:, links[0] != links[1]], 0), axis=1)
    is_hub = np.bincount(links.ravel(), minlength=form.m + pattern.rows) > max(HUB_LINKS, HUB_SHARE * form.n)
    is_hub[form.m + form.pairs : len(is_hub) - len(form.principals)] = True
    return is_hub
