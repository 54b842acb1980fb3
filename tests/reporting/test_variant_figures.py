"""What the figures of types and scenarios draw."""

import numpy as np
import pytest

import contract_lab as cl
from contract_lab.environments import Finite, NonlinearPricing, Regulation


def marked(panel, marker):
    return [line.get_xydata().tolist() for line in panel.lines if line.get_marker() == marker]


def test_a_line_of_types_shows_the_bunch_the_rents_and_the_tariff():
    solution = cl.solve(cl.Screening(NonlinearPricing(), {"taste": [4.0, 1.0, 1.1]}))
    quality, _, rent = cl.plot_types(solution).axes
    assert marked(quality, "o") == [[[1, 0], [1.1, 0], [4, 4]], [[1, 0], [1.1, 0]]]
    assert (rent.get_xlabel(), rent.get_ylabel()) == ("taste", "rent")
    price, margin = cl.plot_tariff(solution).axes
    assert marked(price, "o")[0][-1] == [4, 16] and marked(margin, "o")[0][-1] == [4, 4]


def test_two_traits_give_a_map_with_a_cross_for_each_type_left_out():
    table = cl.Table(grid={"cost": [1, 4], "fixed_cost": [0, 1, 2, 40]})
    output = cl.plot_types(cl.solve(cl.Screening(Regulation(), table, exclusion=True))).axes[0]
    assert marked(output, "x") == [[[1, 40], [4, 40]]] and len(output.collections[0].get_offsets()) == 6


def test_a_cross_marks_where_the_trusting_contract_is_refused():
    solution = cl.solve(cl.Robust(Finite(c=0.3, u_res=1.5), {"u_res": [1.5, 2.0]}))
    (panel,) = cl.plot_scenarios(solution).axes
    (((outside, u1),),) = marked(panel, "x")
    assert outside == 2 and u1 == pytest.approx(cl.solve(Finite(c=0.3, u_res=1.5)).u1)
    assert np.array(marked(panel, "o"))[0, :, 1] == pytest.approx(solution.u1)
    for plot in (cl.plot_types, cl.plot_tariff):
        with pytest.raises(cl.InputError, match="Screening"):
            plot(solution)
