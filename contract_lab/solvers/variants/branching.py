"""Search the profiles by local solves: depth first through the variants, and by changing one type at a time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from contract_lab.core.clock import out_of_time
from contract_lab.forms.variants.population import U2
from contract_lab.solvers.variants.local import GLANCE, Solved
from contract_lab.solvers.variants.profiles import LEFT_OUT, Option, Profile, Profiles


class DepthFirst:
    """Places one variant at a time. Leaving the others out only relaxes the problem, so a poor branch ends early."""

    def __init__(self, profiles: Profiles, nodes: int) -> None:
        self.profiles, self.population, self.nodes_left = profiles, profiles.population, nodes
        self._if_known = np.zeros(self.population.count)  # The most that each variant could add to u1.

    def run(self, t: np.ndarray) -> bool:
        """From the options that each has under this contract. Returns whether the nodes were enough."""
        if self.population.screening is not None:
            self._if_known = np.array([self._value_if_known(member, t) for member in range(self.population.count)])
        self._branch({}, self._to_place({}, t, np.inf)[0], t)
        return self.nodes_left > 0

    def _value_if_known(self, member: int, t: np.ndarray) -> float:
        return max(_u1(self.profiles.solve({member: option})) for option in self.profiles.options(member, t))

    def _to_place(self, profile: Profile, t: np.ndarray, u1: float) -> list[int]:
        """Scenarios join only where they fail, the worst first. All types join, the commonest first."""
        if self.population.screening is None:
            return self.profiles.failing(t, u1, list(profile))
        return [x for x in np.argsort(-self.population.screening.weights, kind="stable").tolist() if x not in profile]

    def _branch(self, parent: Profile, member: int, t: np.ndarray) -> None:
        profiles, children = self.profiles, list[tuple[Profile, Solved | None]]()
        unplaced = float(np.delete(self._if_known, [*parent, member]).sum())
        for option in profiles.options(member, t):
            if self.nodes_left <= 0 or out_of_time():
                return
            self.nodes_left -= 1
            profile = parent | {member: option}
            children.append((profile, profiles.solve(profile, profiles.best_u1 - unplaced)))
        for asked, solved in sorted(children, key=lambda child: -_u1(child[1])):
            if _u1(solved) == -np.inf:
                profiles.offer(solved)
            elif profiles.best is None or profiles.best.is_below(_u1(solved) + unplaced):
                profile = asked if solved is None else profiles.of(solved)
                t = t if solved is None else solved.plan.own[-1, : profiles.form.m]
                if following := self._to_place(profile, t, _u1(solved)):
                    self._branch(profile, following[0], t)
                else:
                    profiles.offer(solved)


def _u1(solved: Solved | None) -> float:
    return 0.0 if solved is None else solved.u1


def change_one_at_a_time(profiles: Profiles, patience: float) -> None:
    """Give one type another option while that gains. It stops after `patience` changes in a row that do not."""
    while True:
        for tried, profile in enumerate(_changes(profiles)):
            if profiles.offer(profiles.solve(profile, profiles.best_u1)):
                break
            if tried >= patience or out_of_time():
                return
        else:
            return


def _changes(profiles: Profiles) -> Iterator[Profile]:
    """Profiles that differ from the best in one type. Those nearest to their reservation utility go first."""
    population, form, solved = profiles.population, profiles.form, profiles.best or profiles.nearest
    assert solved is not None
    profile, plan = profiles.of(solved), solved.plan
    members, items = list(profile), plan.own[:, : form.m]
    u2, liked = form.outputs(plan.own)[:, U2], np.arange(len(items))
    if len(plan.left_out):  # Each would come in with the item that he likes best.
        offered = population.best_u2(population.lanes_of(plan.left_out).ravel(), items, GLANCE, 0)
        offered = offered.reshape(len(plan.left_out), population.choices, -1).max(1)
        u2, liked = np.hstack([u2, offered.max(1)]), np.hstack([liked, offered.argmax(1)])

    def lane(option: Option) -> int | None:
        return None if option is LEFT_OUT else int(form.lanes(option[None])[0])

    for place in np.argsort(np.abs(u2 - np.nan_to_num(population.reservation[members])), kind="stable"):
        for option in profiles.options(member := members[place], items[liked[place]]):
            if lane(option) != lane(profile[member]):
                yield profile | {member: option}
