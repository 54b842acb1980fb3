"""Economics only: the built-in models. Importing them does not import torch."""

from contract_lab.environments.competition import Managers
from contract_lab.environments.coupled import Banded, CoupledTasks, Dense, LowRank
from contract_lab.environments.finite import Finite
from contract_lab.environments.games import Chain, Contest, Team, Tournament
from contract_lab.environments.hidden_types import IncomeTax, NonlinearPricing, Regulation
from contract_lab.environments.linear import (
    HolmstromMilgrom,
    ImperfectMeasurement,
    Insurance,
    Multitask,
    RelativePerformance,
    TwoSignals,
)
from contract_lab.environments.moral_hazard import MoralHazard
from contract_lab.environments.presets import (
    LaplaceThreshold,
    Logistic,
    LogisticCrra,
    LogisticSqrt,
    Poisson,
    PoissonExact,
)
from contract_lab.environments.repeated import RepeatedFinite

__all__ = [
    "Banded",
    "Chain",
    "Contest",
    "CoupledTasks",
    "Dense",
    "Finite",
    "HolmstromMilgrom",
    "ImperfectMeasurement",
    "IncomeTax",
    "Insurance",
    "LaplaceThreshold",
    "Logistic",
    "LogisticCrra",
    "LogisticSqrt",
    "LowRank",
    "Managers",
    "MoralHazard",
    "Multitask",
    "NonlinearPricing",
    "Poisson",
    "PoissonExact",
    "Regulation",
    "RelativePerformance",
    "RepeatedFinite",
    "Team",
    "Tournament",
    "TwoSignals",
]
