"""The methods of this route, and the one place where a problem is given to one of them."""

from __future__ import annotations

from contract_lab.forms.large.program import Stage
from contract_lab.solvers.matrix_free.by_action import solve_by_action
from contract_lab.solvers.matrix_free.corners import ties_broken
from contract_lab.solvers.matrix_free.local import solve_by_response
from contract_lab.solvers.matrix_free.mixing import mixtures
from contract_lab.solvers.matrix_free.moves import across_ties, flip_tasks, probe_axes
from contract_lab.solvers.matrix_free.search import Method
from contract_lab.solvers.matrix_free.starts import (
    actions_across_the_domain,
    at_random,
    every_task_at_its_cap,
    every_task_shut,
    least_action,
    start_inducing,
    start_off_the_bounds,
    swept,
    usual_start,
)

BY_RESPONSE = Method(
    solve=solve_by_response,
    first_start=start_off_the_bounds,
    other_starts=(every_task_shut, every_task_at_its_cap, swept, at_random),
    prepare=ties_broken,
    mixtures=mixtures,
    moves=(across_ties, flip_tasks, probe_axes),
)
BY_BOUNDED_ACTION = Method(
    solve=solve_by_action, first_start=start_inducing, other_starts=(least_action, actions_across_the_domain)
)
BY_ACTION = Method(solve=solve_by_action, first_start=usual_start, other_starts=(at_random,))


def method_for(stage: Stage) -> Method:
    if not stage.lane.has_rich_contract:
        return BY_RESPONSE
    return BY_BOUNDED_ACTION if stage.has_corners else BY_ACTION
