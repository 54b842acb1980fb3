"""The kinks and jumps of a menu whose values are sums of functions of one entry of the contract each.

Near a contract that lies on some of them, the menu is a smooth one with more bounds. A jump is a bound. An entry on a
kink becomes two variables, one for each side, and the kink is a bound of both.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.forms.finite.menu import Menu
from contract_lab.numerics.autograd import slope
from contract_lab.numerics.batched import finite
from contract_lab.numerics.boxes import Bounds
from contract_lab.numerics.jumps import OFF_THE_KINK, find_jumps
from contract_lab.numerics.tolerances import TINY

ON_A_BREAK = 1e-9  # sizes within which an entry counts as lying on a kink or at a jump
# A root is so steep at 0 that it seems to jump. A true jump keeps this share of the change across a far wider cell.
PERSISTS, WIDER_CELL = 0.4, 1e-10


class Breaks(NamedTuple):
    """At most one for each entry. Every field is [m]."""

    is_kink: np.ndarray
    is_jump: np.ndarray
    below: np.ndarray  # the highest value on the lower side
    above: np.ndarray  # the lowest value on the upper side
    place: np.ndarray

    @property
    def found(self) -> np.ndarray:
        return self.is_kink | self.is_jump


def breaks_between(menu: Menu, low: np.ndarray, high: np.ndarray) -> Breaks:
    """The largest break of each entry within its range."""
    mix, tensor = _Mix(menu), menu.actions.new_tensor
    jumps = find_jumps(mix, low, high)
    size, is_jump = menu.bounds.size_at(tensor(jumps.after)).cpu().numpy(), jumps.seen[:, 0]
    if is_jump.any():
        around = [jumps.before, jumps.after, jumps.before - WIDER_CELL * size, jumps.after + WIDER_CELL * size]
        narrow, wide = np.abs(np.diff(mix(np.clip(around, low, high))[..., 0], axis=0))[::2]
        is_jump = is_jump & ~(narrow < PERSISTS * wide)
    below, above = (jumps.place + side * OFF_THE_KINK * size for side in (-1, 1))
    is_kink = jumps.seen[:, 1] & ~is_jump & (low < below) & (above < high)
    below, above = np.where(is_jump, jumps.before, below), np.where(is_jump, jumps.after, above)
    return Breaks(is_kink, is_jump, below, above, jumps.place)


def breaks_near(menu: Menu, t: Tensor, reach: float = ON_A_BREAK) -> Breaks:
    """Those within `reach` sizes of a contract."""
    ends = (menu.bounds.clamp(t + side * reach * menu.bounds.size_at(t)) for side in (-1, 1))
    return breaks_between(menu, *(end.cpu().numpy() for end in ends))


class _Mix:
    """An uneven sum of all of a menu's values, which has every break that any of them has."""

    def __init__(self, menu: Menu) -> None:
        self.menu, t = menu, menu.some_contract
        near = menu.terms(torch.stack([t, torch.lerp(t, menu.bounds.clamp(t + menu.bounds.scale), 0.5)]))
        sizes = finite(near[1] - near[0]).abs().sum((0, 1))  # [columns]
        uneven = 2 + torch.arange(near[0, 0].numel()).to(t).sin().view_as(near[0, 0])
        self.weights = uneven / sizes.where(sizes > TINY, 1.0)

    @torch.enable_grad()
    def __call__(self, wages: np.ndarray) -> np.ndarray:
        """[points, m, 2] each entry's part of the sum, and its slope."""
        points = self.weights.new_tensor(wages).requires_grad_()
        values = (self.menu.terms(points) * self.weights).sum((2, 3))
        return torch.stack([values.detach(), slope(values, points)], 2).cpu().numpy()


class OneSidedMenu(Menu):
    """A menu as it is near a contract, where it is smooth in its new variables.

    These are the contract, kept above each kink and on its own side of each jump, and then the same below each kink.
    """

    def __init__(self, whole: Menu, t: Tensor, breaks: Breaks) -> None:
        super().__init__(whole.model, whole.lane, whole.params)
        self.whole, old = whole, whole.bounds
        is_kink, is_jump, self.below, self.above, self.place = (torch.as_tensor(x, device=t.device) for x in breaks)
        self.kinked = is_kink.nonzero()[:, 0]
        lower = self.above.where(is_kink | (is_jump & (t >= self.above)), old.lower)
        upper = self.below.where(is_jump & (t < self.above), old.upper)
        sides = zip((lower, upper, old.scale, old.centre), (old.lower, self.below, old.scale, old.centre), strict=True)
        self.bounds = Bounds(*(torch.cat([first, second[self.kinked]]) for first, second in sides))
        self.start = self.bounds.clamp(torch.cat([t, t[self.kinked]]))

    def blocks(self, actions: Tensor, t: Tensor) -> list[Tensor]:
        upper, lower = t.tensor_split([len(self.place)], 1)
        if not len(self.kinked):
            return self.whole.blocks(actions, upper)
        others = [upper.index_copy(1, self.kinked, x) for x in (lower, self.place[self.kinked].expand_as(lower))]
        blocks = (block.chunk(3) for block in self.whole.blocks(actions.repeat(3), torch.cat([upper, *others])))
        return [above + (below - on_kink) for above, below, on_kink in blocks]

    def joined(self, x: Tensor) -> Tensor:
        """[..., m] the contracts that these variables stand for."""
        upper, lower = x.tensor_split([len(self.place)], -1)
        kinked = self.kinked
        wages = torch.where(lower < self.below[kinked], lower, self.place[kinked])
        return upper.index_copy(-1, kinked, upper[..., kinked].where(upper[..., kinked] > self.above[kinked], wages))
