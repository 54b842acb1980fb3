"""All the variants of one problem, as the lanes of one piecewise form, and how each responds to a contract."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import torch

from contract_lab.core.errors import InputError
from contract_lab.core.settings import Integration
from contract_lab.core.variants import Screening, Variants
from contract_lab.forms.piecewise.form import Form
from contract_lab.forms.piecewise.pieces import Pieces
from contract_lab.forms.piecewise.reading import read, why_unreadable
from contract_lab.forms.piecewise.responses import Effort, respond
from contract_lab.forms.variants.members import Lanes, lanes_of
from contract_lab.kernels.derivatives import are_linear
from contract_lab.kernels.evaluation import Evaluator
from contract_lab.kernels.graph import ZERO
from contract_lab.model.batch import Batch
from contract_lab.model.expectations import AGENT, Model
from contract_lab.model.preflight import build_model
from contract_lab.numerics.batched import gain_slack
from contract_lab.numerics.boxes import typical_point
from contract_lab.numerics.programs import PROBE

U1, U2, FIRST_PIECE_ROW = 0, 1, 2  # among a cell's rows
NEAR_FLOOR = 1e-9, 1e-12  # shares of the way from a floor to a typical contract, at which two slopes show a root
LEAST_EXPONENT = 0.25  # stands for a logarithm's 0, and for anything steeper
CLIMBS_AT_ONCE, PAIRS_AT_ONCE = 2**11, 2**18


def u1_slack(u1: float, scale: float) -> float:
    """A gain to the principal too small to count."""
    return float(gain_slack(*torch.tensor([u1, scale], dtype=torch.float64)))


class Responses(NamedTuple):
    """Of some lanes, each to its own contract."""

    points: np.ndarray  # [lanes, places, width] best first
    u2: np.ndarray  # [lanes, places] -inf for an empty place


class Population:
    """A *cell* is a point of the form: one lane under one contract, with one response."""

    def __init__(self, variants: Variants, lanes: Lanes, form: Form) -> None:
        self.variants, self.lanes, self.form, self.pieces = variants, lanes, form, Pieces(form)
        self.count, self.choices = variants.count, lanes.choices
        self.screening = variants if isinstance(variants, Screening) else None
        self.has_menu = self.screening is not None and not self.screening.pooled
        self.may_exclude = self.screening is not None and self.screening.exclusion
        self.has_options = self.choices > 1 or self.may_exclude
        self.can_act = bool((form.model.batch.action.lower < form.model.batch.action.upper).any())
        on_the_mean = self.screening.mean_constraints if self.screening else {}
        names = form.model.constraint_names
        self.on_the_mean = np.array([name.partition("[")[0] in on_the_mean for name in names], bool)  # [constraints]
        u1, *rows = self.pieces.outputs(0)
        variables = np.hstack([form.positions(form.head.contract), form.positions(form.response.values, 0)])
        self.cell = form.program(
            1, variables.tolist(), [ZERO, u1, *form.with_sides([form.trace.outputs[AGENT]]), *rows]
        )

    @classmethod
    def of(cls, variants: Variants, seed: int, crn: Integration, level: int, compile: bool) -> Population:
        """`level` is how often the rule of integration is refined."""
        lanes = lanes_of(variants)
        model = build_model(Batch(lanes.problems, [seed] * len(lanes.problems)), crn)
        while model.rule.level < level and (finer := model.rule.refined()) is not None:
            model = model.with_rule(finer)
        if (reason := why_unreadable(model)) is not None:
            cure = f"with {variants.noun}s its operations must be followed, but {reason}. Write it in plain torch."
            raise InputError("problem", variants.base.agent, cure)
        return cls(variants, lanes, Form(model, read(model), compile))

    def for_model(self, model: Model, variants: Variants | None = None) -> Population:
        """The same under another rule, or at other parameters."""
        return Population(variants or self.variants, self.lanes, self.form.for_model(model))

    @functools.cached_property
    def has_linear_rows(self) -> bool:
        """Whether nobody can act, and u2 and the constraints have slopes that do not change with the contract."""
        trace = self.form.trace
        return not self.can_act and are_linear(trace.graph, trace.outputs[AGENT:], set(trace.contract))

    def members(self, cells: np.ndarray) -> np.ndarray:
        return self.form.lanes(cells) // self.choices

    def lanes_of(self, members: np.ndarray) -> np.ndarray:
        """[members, choices]"""
        return members[:, None] * self.choices + np.arange(self.choices)

    @functools.cached_property
    def output_rows(self) -> np.ndarray:
        """Where u1, u2 and the model's constraints lie among a cell's rows."""
        return np.hstack([U1, U2, FIRST_PIECE_ROW + self.pieces.constraint_rows])

    def scales(self, cells: np.ndarray) -> np.ndarray:
        """[outputs] how much each changes over one size of its steepest variable, in the median of these cells."""
        pattern, sizes = self.cell.systems.pattern, self.pieces.sizes(cells).at(cells[:, self.cell.variables])
        (rows, columns), cells, m = pattern.jacobian, cells.copy(), self.form.m
        # At a root's edge the slope says nothing of that, so it is read a little way in.
        inside = self.form.contract_box(cells)[0].lower + PROBE * sizes[:, :m]
        cells[:, :m] = np.where(self.root_exponents < 1, np.maximum(cells[:, :m], inside), cells[:, :m])
        slopes = self.cell.derivatives(cells, np.zeros((len(cells), pattern.rows))).jacobian
        changes = np.nan_to_num(np.abs(slopes * sizes[:, columns]), posinf=0.0)
        steepest = (changes[:, rows == row].max(1, initial=0) for row in self.output_rows)
        return np.array([np.median(x[x > 0]) if x.any() else 1.0 for x in steepest])

    @functools.cached_property
    @np.errstate(all="ignore")
    def root_exponents(self) -> np.ndarray:
        """[m] k where the model goes as (t - floor) ** k near an entry's floor, with k below 1, and otherwise 1."""
        form, batch, entries = self.form, self.form.model.batch, np.arange(self.form.m)
        t, lower = typical_point(batch.contract[:1]).numpy(), batch.contract.lower.numpy()
        floor, (_, columns) = np.where(np.isfinite(lower[0]), lower[0], t), self.cell.systems.pattern.jacobian
        cells = self.respond(np.zeros(1, int), t, Effort(0, 0, 0, 0), 0).points[:, 0].repeat(form.m, 0)
        steepest = []
        for distance in NEAR_FLOOR:
            cells[entries, entries] = floor + distance * (t - floor)
            slopes = self.cell.derivatives(cells, np.zeros((form.m, self.cell.systems.pattern.rows))).jacobian
            steepest.append(np.where(columns == entries[:, None], np.abs(slopes), 0.0).max(1, initial=0))
        exponents = np.round(1 + np.log(steepest[0] / steepest[1]) / np.log(NEAR_FLOOR[0] / NEAR_FLOOR[1]), 2)
        return np.where(exponents < 1, exponents.clip(LEAST_EXPONENT), 1.0)

    def respond(self, lanes: np.ndarray, t: np.ndarray, effort: Effort, seed: int) -> Responses:
        """Each lane's peaks under its row of t."""
        form, heads = self.form, self.form.heads(lanes, t)
        if not self.can_act:
            points = np.pad(heads, ((0, 0), (0, form.response_width)))
            form.action(points)[:] = form.action_box(points)[0].lower
            points[:, form.positions(form.response.sizes, 0)] = 1.0
            return Responses(form.with_real_sides(points)[:, None], self._u2(lanes, t)[:, None])
        points = np.zeros((len(heads), 1 + effort.climbs, form.head_width + form.response_width))
        u2 = np.full(points.shape[:2], -np.inf)
        for rows in np.array_split(np.arange(len(heads)), -(-len(heads) // CLIMBS_AT_ONCE)):
            centres = form.model.batch.action.clamp(form.model.batch.action.centre).numpy()[lanes[rows], None]
            peaks = respond(self.pieces.climber, heads[rows], centres, effort, seed)
            responses, utility = peaks.responses[:, : points.shape[1]], peaks.utility[:, : points.shape[1]]
            responses = np.where(utility[..., form.block_of_entry] > -np.inf, responses, responses[:, :1])
            found = np.concatenate([np.repeat(heads[rows, None], responses.shape[1], 1), responses], 2)
            points[rows, : found.shape[1]] = form.with_real_sides(np.concatenate(found)).reshape(found.shape)
            is_peak = (utility > -np.inf).any(2) & (utility[:, :1] > -np.inf).all(2)
            u2[rows, : found.shape[1]] = np.where(
                is_peak, form.outputs(np.concatenate(found))[:, AGENT].reshape(is_peak.shape), -np.inf
            )
        return Responses(points, np.nan_to_num(u2, nan=-np.inf, neginf=-np.inf))

    def best_u2(self, lanes: np.ndarray, items: np.ndarray, effort: Effort, seed: int) -> np.ndarray:
        """[lanes, items] the most that each lane gets from each of these contracts."""
        parts = []
        for some in np.array_split(lanes, -(-len(lanes) * len(items) // PAIRS_AT_ONCE)):
            pairs = np.repeat(some, len(items)), np.tile(items, (len(some), 1))
            parts.append(self.respond(*pairs, effort, seed).u2[:, 0] if self.can_act else self._u2(*pairs))
        return np.concatenate(parts).reshape(len(lanes), len(items))

    def _u2(self, lanes: np.ndarray, t: np.ndarray) -> np.ndarray:
        u2 = self._agent(lanes, self.form.model.batch.action.lower.numpy()[lanes], t)[:, 0]
        return np.where(np.isnan(u2), -np.inf, u2)

    @functools.cached_property
    def _agent(self) -> Evaluator:
        return Evaluator(self.form.model, self.form.trace, [self.form.trace.outputs[AGENT]], self.form.compile)

    @functools.cached_property
    def reservation(self) -> np.ndarray:
        """[variants] NaN where there is none."""
        given = (member.resolve("reservation_utility") for member in self.variants.members)
        return np.array([np.nan if x is None else float(x) for x in given])
