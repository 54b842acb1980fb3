"""The search along a convex function, against minima that are known."""

import math

import pytest

from contract_lab.numerics.line_search import Sloped, level_off


@pytest.mark.parametrize("minimum", [0.6, 1e-3, 1e-40])
def test_a_step_that_is_too_long_by_any_factor_ends_near_the_minimum(minimum):
    found = level_off(lambda share: Sloped(share, math.tanh(share / minimum - 1) / math.tanh(1)), 0.1, 24)
    assert found == pytest.approx(minimum, rel=0.08, abs=0)


def test_a_step_that_still_falls_is_taken_whole():
    assert level_off(lambda share: Sloped(share, share / 5 - 1), 0.1, 24) == 1


def test_a_gentle_slope_beyond_a_kink_is_not_taken_for_a_gain():
    def attempt(share):
        value = -min(share, 1e-3) + 0.05 * max(share - 1e-3, 0)
        return Sloped(value, -1.0 if share < 1e-3 else 0.05, value <= 0)

    assert level_off(attempt, 0.1, 24) < 0
