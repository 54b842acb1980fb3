"""Optimal incentive contracts under hidden action.

Names load on first use, so that the command line can refuse a config without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "Box": "core.domains",
    "Certificate": "core.certificate",
    "Choices": "core.domains",
    "Competition": "core.competition",
    "Constraint": "core.problem",
    "Empirical": "noise.applied_laws",
    "Environment": "core.environment",
    "Evaluation": "core.variant_solutions",
    "Game": "core.game",
    "InputError": "core.errors",
    "Integration": "core.settings",
    "Logistic": "noise.laws",
    "Mixture": "noise.applied_laws",
    "Newton": "core.settings",
    "NotConvergedError": "core.solution",
    "Optimum": "layer",
    "Paper": "core.settings",
    "Problem": "core.problem",
    "Projected": "core.domains",
    "Repeated": "core.repeated",
    "Robust": "core.variants",
    "Screening": "core.variants",
    "Solution": "core.solution",
    "Solutions": "core.solution",
    "Statics": "core.solution",
    "Status": "core.status",
    "Table": "environments.variant_tables",
    "Truncated": "noise.applied_laws",
    "WithAtom": "noise.applied_laws",
    "agency_cost": "api",
    "blank_figure": "plots",
    "evaluate": "evaluation.given_contract",
    "first_best": "api",
    "marginal_rates": "evaluation.tariffs",
    "plot_actions": "plots",
    "plot_agent": "plots",
    "plot_careers": "plots",
    "plot_entries": "plots",
    "plot_optimum": "plots",
    "plot_policy": "plots",
    "plot_principals": "plots",
    "plot_scenarios": "plots",
    "plot_tariff": "plots",
    "plot_types": "plots",
    "plot_value": "plots",
    "plot_wage": "plots",
    "setting": "core.fields",
    "solve": "api",
    "solve_many": "api",
    "sweep": "api",
}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from contract_lab.api import agency_cost as agency_cost
    from contract_lab.api import first_best as first_best
    from contract_lab.api import solve as solve
    from contract_lab.api import solve_many as solve_many
    from contract_lab.api import sweep as sweep
    from contract_lab.core.certificate import Certificate as Certificate
    from contract_lab.core.competition import Competition as Competition
    from contract_lab.core.domains import Box as Box
    from contract_lab.core.domains import Choices as Choices
    from contract_lab.core.domains import Projected as Projected
    from contract_lab.core.environment import Environment as Environment
    from contract_lab.core.errors import InputError as InputError
    from contract_lab.core.fields import setting as setting
    from contract_lab.core.game import Game as Game
    from contract_lab.core.problem import Constraint as Constraint
    from contract_lab.core.problem import Problem as Problem
    from contract_lab.core.repeated import Repeated as Repeated
    from contract_lab.core.settings import Integration as Integration
    from contract_lab.core.settings import Newton as Newton
    from contract_lab.core.settings import Paper as Paper
    from contract_lab.core.solution import NotConvergedError as NotConvergedError
    from contract_lab.core.solution import Solution as Solution
    from contract_lab.core.solution import Solutions as Solutions
    from contract_lab.core.solution import Statics as Statics
    from contract_lab.core.status import Status as Status
    from contract_lab.core.variant_solutions import Evaluation as Evaluation
    from contract_lab.core.variants import Robust as Robust
    from contract_lab.core.variants import Screening as Screening
    from contract_lab.environments.variant_tables import Table as Table
    from contract_lab.evaluation.given_contract import evaluate as evaluate
    from contract_lab.evaluation.tariffs import marginal_rates as marginal_rates
    from contract_lab.layer import Optimum as Optimum
    from contract_lab.noise.applied_laws import Empirical as Empirical
    from contract_lab.noise.applied_laws import Mixture as Mixture
    from contract_lab.noise.applied_laws import Truncated as Truncated
    from contract_lab.noise.applied_laws import WithAtom as WithAtom
    from contract_lab.noise.laws import Logistic as Logistic
    from contract_lab.plots import blank_figure as blank_figure
    from contract_lab.plots import plot_actions as plot_actions
    from contract_lab.plots import plot_agent as plot_agent
    from contract_lab.plots import plot_careers as plot_careers
    from contract_lab.plots import plot_entries as plot_entries
    from contract_lab.plots import plot_optimum as plot_optimum
    from contract_lab.plots import plot_policy as plot_policy
    from contract_lab.plots import plot_principals as plot_principals
    from contract_lab.plots import plot_scenarios as plot_scenarios
    from contract_lab.plots import plot_tariff as plot_tariff
    from contract_lab.plots import plot_types as plot_types
    from contract_lab.plots import plot_value as plot_value
    from contract_lab.plots import plot_wage as plot_wage


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
