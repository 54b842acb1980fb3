"""From a solver's proposal to solutions with a status and a certificate."""

from __future__ import annotations

import dataclasses
import math
from enum import Enum, auto
from typing import NamedTuple

from contract_lab.core.certificate import Certificate
from contract_lab.core.domains import NoAction
from contract_lab.core.solution import RouteTaken, Solution
from contract_lab.core.status import Status
from contract_lab.forms.claims import Candidate, End, Proposal
from contract_lab.forms.competition.claim import CompetitionProposal
from contract_lab.forms.dense.claim import DenseProposal, SmallGameProposal
from contract_lab.forms.dense.pessimism import WorstEquilibriumProposal
from contract_lab.forms.finite.claim import ChoicesProposal
from contract_lab.forms.finite.threats import WorstProfileProposal
from contract_lab.forms.large.claim import LargeProposal
from contract_lab.forms.piecewise.claim import PiecewiseProposal
from contract_lab.forms.repeated.claim import RepeatedProposal
from contract_lab.forms.schedule import ScheduleProposal
from contract_lab.forms.variants.claim import VariantsProposal
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.expectations import AGENT, PRINCIPAL, Model
from contract_lab.model.games import EACH_AGENT, GameModel
from contract_lab.numerics.tolerances import NEGLIGIBLE
from contract_lab.verify.causes import find_cause
from contract_lab.verify.competition import examine_competition
from contract_lab.verify.finite.examiner import examine_choices
from contract_lab.verify.finite.worst import examine_worst_profile
from contract_lab.verify.kernel_check import kernel_disagrees
from contract_lab.verify.ladder import CrossChecks, status_of
from contract_lab.verify.large.examiner import examine_large
from contract_lab.verify.noise_checks import MOMENT_TOLERANCE, check_noise
from contract_lab.verify.piecewise.examiner import examine_piecewise
from contract_lab.verify.repeated.examiner import examine_repeated
from contract_lab.verify.schedule.examiner import examine_schedule
from contract_lab.verify.second_opinion import Examiner, Opinion, examine_under_both_rules
from contract_lab.verify.small.examiner import examine_small
from contract_lab.verify.small.games import examine_small_game
from contract_lab.verify.small.worst import examine_worst_equilibrium
from contract_lab.verify.statics_check import GuardedStatics
from contract_lab.verify.variants.examiner import examine_variants

EXAMINERS: dict[type[Proposal], Examiner] = {
    ChoicesProposal: examine_choices,
    CompetitionProposal: examine_competition,
    DenseProposal: examine_small,
    SmallGameProposal: examine_small_game,
    LargeProposal: examine_large,
    PiecewiseProposal: examine_piecewise,
    VariantsProposal: examine_variants,
    RepeatedProposal: examine_repeated,
    ScheduleProposal: examine_schedule,
    WorstEquilibriumProposal: examine_worst_equilibrium,
    WorstProfileProposal: examine_worst_profile,
}
# A rule that is too coarse ripples the utilities, which can show as any of these.
_RIPPLED = (Status.STALLED, Status.BUDGET_SPENT, Status.AGENT_DEVIATES, Status.LOCAL_OPTIMUM, Status.INTEGRATION_ERROR)
_NO_OPTIMUM = (
    Status.STALLED,
    Status.BUDGET_SPENT,
    Status.LOCAL_OPTIMUM,
    Status.SINGULAR_HESSIAN,
    Status.INFEASIBLE,
    Status.AGENT_DEVIATES,
)
_DIVERGENT = (
    "An expectation does not exist: the noise's tails are too heavy for a utility or a constraint. "
    "Use a law with lighter tails, truncate it, or cap the pay."
)
_OFF_MOMENTS = (
    "The rule of integration does not reproduce the law's own mass, mean or variance. "
    "Check that log_prob, icdf, mean and variance describe one law, and that the density sums to 1."
)


class Retry(Enum):
    """How a lane might be solved again to better effect."""

    EAGERLY = auto()
    FINER_RULE = auto()


class Verdict(NamedTuple):
    solution: Solution
    retry: Retry | None


class _Noise(NamedTuple):
    invalid: str | None = None
    moment_error: float = 0.0
    divergent: bool = False


def judge(proposal: Proposal, route: RouteTaken | None = None) -> list[Verdict]:
    """One verdict for each candidate. Nothing that the solver computed can count in a candidate's favour."""
    model = proposal.assignment.model
    independent = model.with_rule(model.rule.independent())
    opinions = examine_under_both_rules(EXAMINERS[type(proposal)], proposal, independent)
    checks = opinions, _check_noise(proposal, independent), kernel_disagrees(proposal)
    verdicts = [
        _verdict(proposal, route, *row)
        for row in zip(proposal.lanes.tolist(), proposal.candidates, *checks, strict=True)
    ]
    if isinstance(independent, GameModel):
        return _with_each_agents_utility(proposal, independent, verdicts)
    return verdicts if proposal.protocol is None else _as_the_protocol_reports(proposal, proposal.protocol, verdicts)


def _check_noise(proposal: Proposal, independent: Model) -> list[_Noise]:
    if independent.problem.noise is None:
        return [_Noise()] * len(proposal.lanes)
    found = check_noise(independent, proposal.lanes, proposal.a, proposal.t)
    return list(map(_Noise, found.invalid, found.moment_error.tolist(), found.divergent.tolist()))


def _verdict(
    proposal: Proposal,
    route: RouteTaken | None,
    lane: int,
    claim: Candidate,
    opinion: Opinion,
    noise: _Noise,
    bad_kernel: bool,
) -> Verdict:
    assignment, found = proposal.assignment, opinion.findings
    model, crn = assignment.model, assignment.crn
    sampled = model.rule.kind == "sampling"
    if sampled:
        imprecise = not opinion.sampling_error <= max(crn.tolerance, assignment.settings.tolerance)
    else:
        imprecise = not opinion.shift <= max(found.allowed, model.rule.allowance)
    off_moments = noise.moment_error > MOMENT_TOLERANCE
    chosen_sample = sampled and crn.method != "auto"
    cross = CrossChecks(
        bool(noise.invalid), noise.divergent, (imprecise or off_moments) and not chosen_sample, bad_kernel
    )
    status = status_of(found, claim.end, cross)
    notes = (
        claim.notes
        + found.notes
        + ((_sampling_warning(opinion.sampling_error),) if chosen_sample and imprecise else ())
    )
    remedy = None if status == Status.CONVERGED else _remedy(status, claim, opinion, noise, sampled, crn.tolerance)
    if remedy is None and status != Status.CONVERGED and claim.outcomes is None and claim.a.numel() == model.batch.n:
        remedy = find_cause(status, model, lane, claim.a.flatten(), claim.t.flatten())
    statics = found.sensitivity if proposal.protocol is None else None
    solution = found.record(
        t=claim.t,
        a=claim.a[..., :0] if isinstance(model.problem.action_box, NoAction) else claim.a,
        u1=found.u1,
        u2=found.u2,
        status=status,
        certificate=_completed(opinion, status, model.rule.kind, remedy),
        problem=model.batch.problems[lane],
        history=claim.history,
        steps=claim.steps,
        seed=model.batch.seeds[lane],
        crn=crn,
        route=route,
        local_optima=claim.local_optima,
        outcomes=claim.outcomes,
        notes=tuple(dict.fromkeys([*(proposal.protocol or model).notes, *notes])),
        sensitivity=None if statics is None else GuardedStatics(proposal, lane, statics),
    )
    misdescribed = off_moments and not imprecise and model.rule.level > 0  # a finer rule has not helped
    return Verdict(solution, None if misdescribed else _retry(proposal, claim.end, status, cross))


def _completed(opinion: Opinion, status: Status, kind: str, remedy: str | None) -> Certificate:
    """The examiner's certificate, with what only the status and both rules together can tell."""
    certificate = opinion.findings.certificate
    upheld = status == Status.INFEASIBLE if certificate.upper_bound == -math.inf else status == Status.CONVERGED
    if certificate.evidence == "proof" and not upheld:
        certificate = dataclasses.replace(certificate, evidence="search")
    if kind == "exact" and remedy is None:
        return certificate
    error, shift = (0.0, 0.0) if kind == "exact" else (opinion.error, opinion.shift)
    return dataclasses.replace(
        certificate, integration=kind, integration_error=error, integration_shift=shift, remedy=remedy
    )


def _retry(proposal: Proposal, end: End, status: Status, cross: CrossChecks) -> Retry | None:
    # A point that the kernel calls stationary and plain torch does not is a difference in second derivatives.
    refuted = end == End.STATIONARY and status == Status.STALLED and not cross.rules_disagree
    hopeless = status in (Status.UNBOUNDED_AGENT, Status.UNBOUNDED_PRINCIPAL, Status.INVALID_NOISE)
    if proposal.protocol is not None:  # eagerly it takes hours, so only a kernel that is shown to be wrong earns that
        return Retry.EAGERLY if cross.kernel_disagrees and not hopeless else None
    avoidable = proposal.kernel is not None and proposal.kernel.has_eager_twin
    if avoidable and not hopeless and (cross.kernel_disagrees or refuted or end == End.NON_FINITE):
        return Retry.EAGERLY
    if status in _RIPPLED and cross.rules_disagree and not cross.divergent:
        return Retry.FINER_RULE
    return None


def _remedy(
    status: Status, claim: Candidate, opinion: Opinion, noise: _Noise, sampled: bool, tolerance: float
) -> str | None:
    """The cure for this very failure, where more is known than the status says."""
    if status == Status.INVALID_NOISE:
        return noise.invalid
    if status == Status.INTEGRATION_ERROR:
        if noise.divergent:
            return _DIVERGENT
        if noise.moment_error > MOMENT_TOLERANCE:
            return _OFF_MOMENTS
        if sampled:
            return (
                f"The largest sample leaves an estimated error of {opinion.sampling_error:.1e} in the optimum, "
                f"above crn.tolerance={tolerance:g}. Raise that tolerance, or state the model with fewer shocks."
            )
        return None
    return (claim.advice if status in _NO_OPTIMUM else None) or opinion.findings.cause


def _sampling_warning(error: float) -> str:
    return (
        f"WARNING: SAMPLING ERROR. This answer is the optimum of your sample, and may be off by {error:.2%} of its "
        "size. Use crn=auto, or raise crn.samples."
    )


def _with_each_agents_utility(proposal: Proposal, game: GameModel, verdicts: list[Verdict]) -> list[Verdict]:
    lanes, a = proposal.lanes, proposal.a
    each = game.evaluate(lanes, a, game.settle(lanes, a, proposal.t), game.nodes(), EACH_AGENT)
    reported = []
    for (solution, retry), u2 in zip(verdicts, each, strict=True):
        worst, notes = solution.certificate.worst_u1, solution.notes
        hopeful = solution.converged and game.problem.equilibrium == "best" and not math.isnan(worst)
        if hopeful and worst < solution.u1 - NEGLIGIBLE**2 * abs(solution.u1):
            cure = 'To guard against it, give the game equilibrium="worst".'
            notes += (f"This contract also supports a worse equilibrium, in which u1 is {worst:.7g}. {cure}",)
        reported.append(Verdict(dataclasses.replace(solution, u2=u2, notes=notes), retry))
    return reported


def _as_the_protocol_reports(proposal: Proposal, protocol: Model, verdicts: list[Verdict]) -> list[Verdict]:
    """The paper's solver is judged against the true expectations, and reports those of its held-out sample."""
    if protocol.rule.kind != "sampling":
        return verdicts
    oracle, lanes, a = Oracle(protocol), proposal.lanes, proposal.a
    t = protocol.settle(lanes, a, proposal.t)
    values, errors = oracle.reported_values(lanes, a, t).tolist(), oracle.standard_error(lanes, a, t).tolist()
    reported = []
    for (solution, retry), value, error in zip(verdicts, values, errors, strict=True):
        certificate = dataclasses.replace(
            solution.certificate, integration="sampling", integration_error=error, integration_shift=math.nan
        )
        solution = dataclasses.replace(solution, u1=value[PRINCIPAL], u2=value[AGENT], certificate=certificate)
        reported.append(Verdict(solution, retry))
    return reported
