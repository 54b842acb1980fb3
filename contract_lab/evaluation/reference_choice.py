"""Which reference scores a result."""

from dataclasses import dataclass

from contract_lab.core.fields import Checked, setting


@dataclass(frozen=True, kw_only=True)
class Reference(Checked):
    """`auto` is the closed form where there is one, then the refined search, then the certified solution itself.

    `paper_grid` puts the paper's grid in place of the refined search. `none` skips the search.
    """

    method: str = setting("auto", choices=("auto", "paper_grid", "none"))
    contract_points: int = setting(100, at_least=2, at_most=1000)  # of the paper's grid, along each axis
    action_points: int = setting(200, at_least=2, at_most=10**4)
