"""How a solve ended, and what to do about it."""

from enum import StrEnum


class Status(StrEnum):
    """How a solve ended. It equals its name as text: `solution.status == "converged"`."""

    CONVERGED = "converged"
    BUDGET_SPENT = "budget_spent"
    STALLED = "stalled"
    AGENT_DEVIATES = "agent_deviates"
    LOCAL_OPTIMUM = "local_optimum"
    UNBOUNDED_AGENT = "unbounded_agent"
    UNBOUNDED_PRINCIPAL = "unbounded_principal"
    INFEASIBLE = "infeasible"
    SINGULAR_HESSIAN = "singular_hessian"
    INDEFINITE_HESSIAN = "indefinite_hessian"
    CG_BREAKDOWN = "cg_breakdown"
    NON_FINITE = "non_finite"
    INTEGRATION_ERROR = "integration_error"
    INVALID_NOISE = "invalid_noise"
    NO_EQUILIBRIUM = "no_equilibrium"
    ERROR = "error"

    @property
    def remedy(self) -> str:
        return _REMEDIES[self]


_REMEDIES = {
    Status.CONVERGED: "Every check passed.",
    Status.BUDGET_SPENT: (
        "The steps ran out short of an optimum. Raise outer_steps, or use the newton solver. "
        "If the contract keeps growing there may be no optimum: bound it, for example with a wage cap."
    ),
    Status.STALLED: (
        "No step improves the contract, yet it is not stationary. Write any `if` in the utilities as torch.where, "
        "or give the boxes a scale near the size of the answer."
    ),
    Status.AGENT_DEVIATES: (
        "Under this contract the agent gains by taking another action. Use the newton solver with its global search; "
        "if you did, raise starts and action_scan."
    ),
    Status.LOCAL_OPTIMUM: (
        "Another contract pays the principal more. Use the newton solver with its global search; "
        "if you did, raise starts and contract_scan."
    ),
    Status.UNBOUNDED_AGENT: "The agent's utility keeps rising with the action. Bound the action or steepen its cost.",
    Status.UNBOUNDED_PRINCIPAL: (
        "The principal's utility keeps rising as the contract grows, so no optimum is attained. "
        "Bound the contract, or add participation or limited liability."
    ),
    Status.INFEASIBLE: (
        "No contract was found that meets the constraints. Widen the contract's box, lower the reservation utility, "
        "or choose another target action."
    ),
    Status.SINGULAR_HESSIAN: (
        "The agent's utility is flat in some direction, so the response is not unique. "
        "Steepen the cost, remove a redundant action, or choose a target that is easier to implement."
    ),
    Status.INDEFINITE_HESSIAN: (
        "The action is not a peak of the agent's utility. Use the newton solver, or raise inner_steps."
    ),
    Status.CG_BREAKDOWN: "Conjugate gradients did not solve the agent's system. Raise cg_steps or rescale the action.",
    Status.NON_FINITE: (
        "A utility or a derivative is NaN or infinite. Keep the boxes inside the domain of every log, root and power; "
        "with the paper solver, lower the step sizes."
    ),
    Status.INTEGRATION_ERROR: (
        "The optimum moves when the quadrature is refined. Declare the outcomes at which pay has a kink or a jump "
        "(kinks=), raise crn.nodes, and check that the expectations exist."
    ),
    Status.INVALID_NOISE: (
        "At this answer the noise's parameters are outside their limits. Bound the action and the contract so that "
        "they stay inside."
    ),
    Status.NO_EQUILIBRIUM: (
        "No contract was found under which the agents have a pure equilibrium that meets the constraints. "
        "Add noise, steepen the costs, or allow weaker incentives."
    ),
    Status.ERROR: "The model raised an exception. Read the saved traceback.",
}
