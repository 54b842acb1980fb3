"""Games of many agents, against linear algebra and closed forms."""

from math import inf

import numpy as np
import pytest
import torch
from helpers import error

import contract_lab as cl


def test_a_directed_network_and_its_statics():
    size, rng = 60, np.random.default_rng(0)
    links, risk = rng.uniform(size=(size, size)) * (rng.uniform(size=(size, size)) < 0.1) / 8, rng.uniform(1, 2, size)
    np.fill_diagonal(links, 0)
    pulls, risks = torch.from_numpy(links), torch.from_numpy(risk)
    game = cl.Game(
        principal=lambda a, t, v: v * a.sum() - t @ a - risks @ t**2,
        agents=lambda a, t, own: own * (t + pulls @ a) - own**2 / 2,
        action=cl.Box(-inf, inf, shape=(size,)),
        contract=cl.Box(-inf, inf, shape=(size,)),
        params={"v": 1.0},
    )
    response = np.linalg.inv(np.eye(size) - links)
    rates = np.linalg.solve(response + response.T + 2 * np.diag(risk), response.sum(0))
    solution = cl.solve(game, cl.Newton(starts=1))
    assert error(solution.t, rates) < 1e-7
    assert error(solution.a, response @ rates) < 1e-7
    assert error(solution.statics("v").t, rates) < 1e-6
    assert solution.certificate.other_equilibria == []
    assert len(solution.u2) == size


@pytest.mark.slow
def test_a_contest_from_which_most_drop_out():
    """The k cheapest take part, and together exert (k - 1) prize / (the sum of their costs)."""
    cost = torch.linspace(1, 2, 80, dtype=torch.float64)

    def agents(a, t, own):
        total = a.sum() - a + own
        return t[0] * torch.where(total > 0, own / total.clamp_min(1e-300), 1 / 80) - cost * own

    game = cl.Game(lambda a, t: 4 * a.sum().sqrt() - t[0], agents, cl.Box(0, 100, shape=(80,)), cl.Box([0.01], [100]))
    effort, entrants = max(((k - 1) / float(cost[:k].sum()), k) for k in range(2, 81))
    solution = cl.solve(game, cl.Newton(starts=1))
    assert solution.u1 == pytest.approx(4 * effort, rel=1e-9)
    assert int((solution.a > 0).sum()) == entrants


def team(agents, size=20):
    boxes = cl.Box(0, 2, shape=(size,)), cl.Box([0.5], [1])
    return cl.Game(lambda a, t: a.sum() - t[0], agents, *boxes)


def test_one_agents_distant_peak_is_found_and_named():
    lure = (torch.arange(20) == 13).double()
    game = team(lambda a, t, own: t[0] * own - own**2 / 2 + lure * torch.exp(-(((own - 1.8) / 0.05) ** 2)))
    solution = cl.solve(game, cl.Newton(starts=1), raise_on_failure=False)
    assert solution.status == "agent_deviates"
    assert solution.certificate.deviation_agent == 13
    assert solution.certificate.deviation_action[13] == pytest.approx(1.8, abs=0.01)


def test_a_shirking_equilibrium_is_reported():
    game = team(lambda a, t, own: own * (4 * t[0] * (a.sum() - a) / 19 - 0.1) - own**2 / 2)
    solution = cl.solve(game, cl.Newton(starts=1))
    assert solution.u1 == pytest.approx(39.5)
    assert solution.certificate.worst_u1 == pytest.approx(-0.5)


@pytest.mark.parametrize("noisy", [False, True])
def test_a_large_game_without_own(noisy):
    """Each agent is paid on its own output, which a common shock may move, so each rate is a half."""
    cost, boxes = torch.linspace(1, 2, 18, dtype=torch.float64), [cl.Box(0, top, shape=(18,)) for top in (9, 1)]
    game = cl.Game(
        lambda a, t, *x: (1 - t) @ (a + sum(x)),
        lambda a, t, *x: t * (a + sum(x)) - cost * a**2 / 2,
        *boxes,
        noise=(lambda a, t: torch.distributions.Normal(0.0, 1.0)) if noisy else None,
    )
    assert cl.solve(game, cl.Newton(global_search=False)).a.tolist() == pytest.approx((0.5 / cost).tolist(), abs=1e-7)


def test_a_very_large_game_must_name_own():
    line = cl.Box(0, 1, shape=(3000,))
    with pytest.raises(cl.InputError, match="own"):
        cl.solve(cl.Game(lambda a, t: (1 - t) @ a, lambda a, t: t * a - a**2 / 2, line, line))


def test_pay_falls_only_as_far_as_the_high_equilibrium_lasts():
    """All work in full while 4 t - 0.2 >= 1. Below that the only equilibrium is no work."""
    game = cl.Game(
        lambda a, t: (1 - t[0]) * a.sum(),
        lambda a, t, own: own * (4 * t[0] * ((a.sum() - a) / 19) ** 2 - 0.2) - own**2 / 2,
        cl.Box(0, 1, shape=(20,)),
        cl.Box([0], [1]),
    )
    assert cl.solve(game, cl.Newton(starts=1)).t.item() == pytest.approx(0.3)
