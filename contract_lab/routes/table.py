"""The routes in order of preference. The first that accepts a problem takes it, and the next may be tried after it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from contract_lab.core.competition import Competition
from contract_lab.core.domains import Choices
from contract_lab.core.errors import InputError
from contract_lab.core.game import plays_the_worst
from contract_lab.core.monitor import Monitor
from contract_lab.core.repeated import Repeated
from contract_lab.core.settings import Integration, Newton, Paper, Solver
from contract_lab.core.solution import RouteTaken
from contract_lab.core.variants import Variants
from contract_lab.forms.claims import Assignment, Proposal, WarmStart
from contract_lab.forms.piecewise.reading import is_piecewise, why_unreadable
from contract_lab.model.expectations import Model
from contract_lab.model.games import GameModel
from contract_lab.solvers.choices import route as choices
from contract_lab.solvers.choices import worst as worst_profile
from contract_lab.solvers.competition import route as competition
from contract_lab.solvers.dense import route as dense
from contract_lab.solvers.games import small as small_games
from contract_lab.solvers.games import worst as worst_game
from contract_lab.solvers.matrix_free import route as matrix_free
from contract_lab.solvers.paper import route as paper
from contract_lab.solvers.piecewise import route as piecewise
from contract_lab.solvers.repeated import route as repeated
from contract_lab.solvers.schedule import route as schedule
from contract_lab.solvers.variants import route as variants

MAX_SEPARATE_DEVIATIONS = 2**22  # agents times actions times nodes, which one evaluation then holds in memory


class Request(NamedTuple):
    """A batch to solve, under the settings of any solver."""

    model: Model
    settings: Solver
    crn: Integration
    warm: WarmStart | None = None


class Need(NamedTuple):
    """Something that a route needs of a problem, in words that follow "it needs"."""

    what: str
    is_met: Callable[[Model], bool]


class Route(NamedTuple):
    name: str
    needs: tuple[Need, ...]  # Each is asked only if those before it are met.
    propose: Callable[[Request, Monitor], Iterator[Proposal]]

    def unmet(self, model: Model) -> str | None:
        """The first need that the model does not meet, or None if the route accepts it."""
        return next((need.what for need in self.needs if not need.is_met(model)), None)


def _newton(
    propose: Callable[[Assignment, Monitor], Iterator[Proposal]],
) -> Callable[[Request, Monitor], Iterator[Proposal]]:
    def assigned(request: Request, monitor: Monitor) -> Iterator[Proposal]:
        assert isinstance(request.settings, Newton)
        return propose(Assignment(request.model, request.settings, request.crn, request.warm), monitor)

    return assigned


def _paper(request: Request, monitor: Monitor) -> Iterator[Proposal]:
    assert isinstance(request.settings, Paper)
    return paper.propose(request.model, request.settings, request.crn, monitor)


def _is_game(model: Model) -> bool:
    return isinstance(model, GameModel) and model.problem.players > 1


def _holds_every_deviation(game: Model) -> bool:
    assert isinstance(game, GameModel)
    work = game.problem.players * game.batch.n * game.nodes().shape[1]
    return game.deviates_at_once or work <= MAX_SEPARATE_DEVIATIONS


VARIANTS = Need("scenarios or types", lambda model: isinstance(model.problem, Variants))
REPEATED = Need("a repeated contract", lambda model: isinstance(model.problem, Repeated))
ONE_PERIOD = Need("one period", lambda model: not isinstance(model.problem, Repeated))
CHOICES = Need("finitely many actions", lambda model: isinstance(model.problem.action_box, Choices))
CONTINUOUS = Need("continuous actions", lambda model: not isinstance(model.problem.action_box, Choices))
FREE_WAGE = Need("a free wage", lambda model: model.problem.free_schedule)
FORMULA = Need("a contract with a fixed number of entries", lambda model: not model.problem.free_schedule)
GAME = Need("several agents", _is_game)
ONE_AGENT = Need("one agent", lambda model: not _is_game(model))
NO_TARGET = Need("no target action", lambda model: model.problem.target_action is None)
FEW_AGENTS = Need("few enough actions to hold their Hessians", lambda model: small_games.fits(model))
MANY_AGENTS = Need("too many actions to hold their Hessians", lambda model: not small_games.fits(model))
DEVIATIONS_FIT = Need("`own` in `agents`, and expected utilities with no noise=, at this size", _holds_every_deviation)
SMALL = Need("boxes with few enough entries to hold the Hessians", lambda model: dense.fits(model))
LARGE = Need(
    "many variables, a module or a projection", lambda model: not dense.fits(model) or matrix_free.is_better(model)
)
NOT_TINY = Need("more than three actions or four contract entries", lambda model: matrix_free.may_help(model))
FEW_TERMS = Need(
    f"a contract of at most {worst_game.MAX_GUARDED_ENTRIES} entries",
    lambda model: model.batch.m <= worst_game.MAX_GUARDED_ENTRIES,
)
NO_EQUALITY = Need("no equality among the constraints", lambda model: not any(model.equalities))
RIVALS = Need("several principals", lambda model: isinstance(model.problem, Competition))
FEW_RIVALS = Need(
    f"at most {competition.MAX_RIVAL_ENTRIES} actions, and as many entries of the contract",
    lambda model: max(model.batch.n, model.batch.m) <= competition.MAX_RIVAL_ENTRIES,
)
BOXES = Need(
    "no module or projection",
    lambda model: (
        not any(box.projection or box.holds_weights for box in (model.problem.action_box, model.problem.contract_box))
    ),
)
PIECEWISE = Need("a kink, a jump or a limit on the agent", lambda model: model.limits > 0 or is_piecewise(model))
READABLE = Need("functions whose operations can be followed", lambda model: why_unreadable(model) is None)
NO_LIMITS = Need("no agent_constraints", lambda model: not model.limits)
_SMOOTH = (CONTINUOUS, FORMULA, ONE_AGENT, NO_LIMITS)

ROUTES: dict[type[Solver], tuple[Route, ...]] = {
    Newton: (
        Route("repeated", (REPEATED,), _newton(repeated.propose)),
        Route("choices", (CHOICES, ONE_PERIOD, NO_LIMITS), _newton(choices.propose)),
        Route("free wage", (FREE_WAGE, CONTINUOUS, NO_LIMITS), _newton(schedule.propose)),
        Route("small game", (GAME, CONTINUOUS, FEW_AGENTS), _newton(small_games.propose)),
        Route("large game", (GAME, CONTINUOUS, MANY_AGENTS, DEVIATIONS_FIT), _newton(matrix_free.propose)),
        Route("piecewise", (CONTINUOUS, FORMULA, ONE_AGENT, BOXES, PIECEWISE, READABLE), _newton(piecewise.propose)),
        Route("matrix-free", (*_SMOOTH, LARGE), _newton(matrix_free.propose)),
        Route("dense", (*_SMOOTH, SMALL), _newton(dense.propose)),
        Route("matrix-free", (*_SMOOTH, NOT_TINY), _newton(matrix_free.propose)),
    ),
    Paper: (Route("paper", (*_SMOOTH, NO_TARGET), _paper),),
}
VARIANT_ROUTES: tuple[Route, ...] = (Route("variants", (VARIANTS,), _newton(variants.propose)),)
COMPETITION_ROUTES: tuple[Route, ...] = (Route("competition", (RIVALS, FEW_RIVALS), _newton(competition.propose)),)
WORST_ROUTES = (
    Route("worst profile", (CHOICES,), _newton(worst_profile.propose)),
    Route("worst equilibrium", (CONTINUOUS, GAME, FEW_AGENTS, FEW_TERMS, NO_EQUALITY), _newton(worst_game.propose)),
)


def routes_for(request: Request) -> Iterator[tuple[Route, RouteTaken]]:
    """Each route that accepts the request, once, with why it does and why those before it do not."""
    declined: dict[str, str] = {}
    taken = set[str]()
    for route in _table(request):
        if route.name in taken:
            continue
        if (unmet := route.unmet(request.model)) is not None:
            declined[route.name] = unmet
            continue
        taken.add(route.name)
        others = {name: need for name, need in declined.items() if name != route.name}
        yield route, RouteTaken(route.name, tuple(need.what for need in route.needs), others)
    if not taken:
        raise _refusal(request, declined)


def _table(request: Request) -> tuple[Route, ...]:
    """Some kinds have routes of their own, which must search."""
    problem = request.model.problem
    if isinstance(problem, Competition):
        kind, routes = "a competition", COMPETITION_ROUTES
    elif isinstance(problem, Variants):
        kind, routes = f"a problem with {problem.noun}s", VARIANT_ROUTES
    elif plays_the_worst(problem):
        kind, routes = 'equilibrium="worst"', WORST_ROUTES
    else:
        return ROUTES[type(request.settings)]
    if isinstance(request.settings, Paper):
        raise InputError("solver", "paper", f"it cannot take {kind}; use the newton solver.")
    if not request.settings.global_search:
        raise InputError("global_search", False, f"{kind} needs a search of the whole domain; leave it on.")
    return routes


def _refusal(request: Request, declined: dict[str, str]) -> InputError:
    if isinstance(request.settings, Paper):
        return InputError("solver", "paper", f"the paper's method needs {declined['paper']}; use the newton solver.")
    if "competition" in declined:
        shapes = request.model.problem.action_box.shape, request.model.problem.contract_box.shape
        return InputError("action, contract", shapes, f"a competition needs {declined['competition']}.")
    if plays_the_worst(request.model.problem):
        cure = f"with continuous actions this needs {declined['worst equilibrium']}; or use cl.Choices."
        return InputError("equilibrium", "worst", cure)
    if request.model.limits:
        need = declined["piecewise"]
        need += f", but {why_unreadable(request.model)}" if need == READABLE.what else ""
        cure = f"a limit on the agent needs {need}. Restate the model so, or put the limit in the action's box."
        return InputError("agent_constraints", list(request.model.problem.agent_constraints), cure)
    return InputError("action", request.model.problem.action_box.shape, f"a game needs {declined['large game']}.")
