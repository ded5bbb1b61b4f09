"""The kernels of `FusedEngine`: the model's derivatives and the sweep in one loop over time.

They restate `Engine` and the sequential solver on scalar expressions, so that the zeros and ones of
the model fold away and no d x d block goes through memory. Letters are those of `Quadratic`;
V = [S s] holds the Hessian and gradient of the cost from a row on, and M = I + L' S L = U D U'.
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels.lowering.algebra import (
    cholesky,
    diag,
    ldl,
    mirrored,
    solve_lower,
    solve_upper,
    zeros,
)
from .._kernels.lowering.expression import Array, apply, array, is_nan, maximum, where
from .._kernels.lowering.loops import Loops, Pass
from .._kernels.lowering.trace import Program
from .._kernels.quadratic import FAINT

_EPS = sys.float_info.epsilon


class Layout(NamedTuple):
    """What a kernel assumes of a problem, beside its terms."""

    size: int
    pattern: tuple[bool, ...]  # the entries of the roots that may be non-zero
    varying: frozenset[str]  # the arrays that differ between items or rows
    singular: bool
    skewed: bool  # whether a root has a pivot that is tiny beside the entries below it


class Row:
    """The model and data at the row that a pass is at."""

    def __init__(self, programs: Callable[[str], Program], layout: Layout) -> None:
        self.loops, self.programs, self.layout = Loops(), programs, layout
        self.size = layout.size
        _, u, y, noise, constants = (x.shape for x in programs("loss").inputs)
        self.u, self.y = self.loops.load("inputs", u[1:]), self.loops.load("y", y[1:])
        self.noise = self._read("noise", noise[1:])
        self.constants = self.loops.shared("constants", constants)
        self.first = apply("eq", self.loops.row, 0.0)
        self.live = apply("lt", self.loops.row, self.loops.load("lengths"))
        self.seen = apply("lt", 0.0, sum(apply("not", is_nan(self.y))))
        prior, process = self._root("prior_root"), self._root("process_root")
        # `reciprocals` are of L's diagonal, with a one where a component is constrained.
        self.L, self.reciprocals, self.constrained = (
            where(self.first, a, b) for a, b in zip(prior, process, strict=True)
        )

    def _read(self, name: str, shape: tuple[int, ...]) -> Array:
        return (self.loops.load if name in self.layout.varying else self.loops.shared)(name, shape)

    def _root(self, name: str) -> tuple[Array, Array, Array]:
        shape = (self.size, self.size)
        root = np.where(np.reshape(self.layout.pattern, shape), self._read(name, shape), 0.0)
        pivots = root.diagonal()
        constrained = apply("eq", pivots, 0.0) if self.layout.singular else zeros(self.size)
        return root, apply("div", 1.0, pivots + constrained), constrained

    def vector(self, name: str, previous: bool = False) -> Array:
        return self.loops.load(name, (self.size,), previous)

    def term(self, name: str, *arguments: Array) -> list[Array]:
        outputs = self.programs(name)(*(x[None] for x in arguments), self.constants)
        return [output[0] for output in outputs]

    def transition(self, name: str, previous: Array, *weights: Array) -> list[Array]:
        """A term of the dynamics, whose value in row 0 is the prior mean."""
        value, *derivatives = self.term(name, previous, self.u, *weights)
        return [where(self.first, self.vector("prior_mean"), value), *derivatives]

    def observation(self, name: str, x: Array, *more: Array) -> list[Array]:
        parts = self.term(name, x, self.u, self.y, self.noise, *more)
        return [where(self.seen, part, 0.0) for part in parts]

    def whiten(self, residual: Array) -> Array:
        return solve_lower(self.L, self.reciprocals, residual)

    def total(self, sweep: Pass, term: Array) -> Array:
        return sweep.sum(where(self.live, term, 0.0))


def measure(row: Row, moved: bool) -> Loops:
    sweep = row.loops.add_pass()
    x, previous = row.vector("x"), sweep.carry((row.size,))
    if moved:
        x = x + row.loops.load("size") * row.vector("change")
    sweep.update(previous, x)
    whitened = row.whiten(*row.term("mismatch", x, *row.transition("predict", previous)))
    priced = where(row.constrained, whitened * row.vector("new_costate"), 0.0)
    whitened = whitened * (1.0 - row.constrained)
    cost = 0.5 * (whitened @ whitened) + row.observation("loss", x)[0]
    terms = cost, sum(priced), sum(apply("abs", priced))
    sweep.store_last("totals", [row.total(sweep, term) for term in terms])
    return row.loops


def advance(row: Row) -> Loops:
    sweep, size = row.loops.add_pass(), row.loops.load("size")
    sweep.store("x", row.vector("x") + size * row.vector("change"))
    sweep.store("costate", (1.0 - size) * row.vector("costate") + size * row.vector("new_costate"))
    return row.loops


class _Stage(NamedTuple):
    """What the backward pass finds at a row."""

    sweep: Pass
    F: Array
    e: Array
    g: Array
    W: Array
    rounding: Array
    U: Array
    reciprocals: Array  # of D
    precision: Array  # (I + S Q)^-1 S
    slope: Array  # (I + S Q)^-1 s


def _backward(
    row: Row,
    exact: bool,
    known: Array,
    right: tuple[Array, Array] | None = None,
    refining: bool = False,
) -> _Stage:
    """The slope is that for the costate's change from `known`, as in `Engine._solve`.

    `right` replaces the model's own g and e. If `refining`, the change that the step already holds
    is taken off them, which leaves the problem of its correction.
    """
    d, sweep = row.size, row.loops.add_pass(backward=True)
    x, previous = row.vector("x"), row.vector("x", previous=True)
    if exact:
        predicted, F, hessian = row.transition("predict_hessian", previous, row.vector("costate"))
    else:
        (predicted, F), hessian = row.transition("predict_jacobian", previous), zeros(d, d)
    (e,) = row.term("mismatch", x, predicted)
    g, W, rounding = row.observation("loss_exact" if exact else "loss_safe", x)
    g, e = right or (g, e)
    before = zeros(d)
    if refining:
        change, before = row.vector("change"), row.vector("change", previous=True)
        g, e = g + mirrored(W) @ change, e + change - where(row.first, 0.0, F @ before)
    W = W + diag(array([row.loops.load("damping")] * d))
    later, later_slope = sweep.carry((d, d)), sweep.carry((d,))
    V = np.column_stack([mirrored(later + W), later_slope + g + known])
    LV = row.L.T @ V
    U, reciprocals = _factor(row.L, LV[:, :d])
    # The stage is L^-T M^-1 L' V, which does not cancel however large S Q is.
    gains = solve_upper(U.T, U.diagonal(), solve_lower(U, U.diagonal(), LV) * reciprocals[:, None])
    faint, divisor, scales = row.constrained, row.L.T, row.reciprocals
    if row.layout.skewed:
        own = apply("abs", row.L.diagonal() * row.L.diagonal() * V.diagonal())
        seen = apply("abs", (LV[:, :d] @ row.L).diagonal())
        faint = apply("and", apply("le", own, FAINT * seen), apply("le", own, FAINT))
        divisor, scales = where(faint[:, None], 0.0, divisor), where(faint, 1.0, scales)
    if row.layout.singular or row.layout.skewed:
        gains = where(faint[:, None], V - LV[:, :d].T @ gains, gains)
    stage = solve_upper(divisor, scales, gains)
    # Made symmetric, it would leak rounding error into directions that are measured almost exactly.
    precision, slope = stage[:, :d], stage[:, d]
    sweep.update(later, where(row.live, F.T @ (mirrored(precision) @ F) - hessian, 0.0))
    pull = slope - precision @ (e - row.L @ (row.L.T @ known)) - known
    sweep.update(later_slope, where(row.live, F.T @ pull - hessian @ before, 0.0))
    return _Stage(sweep, F, e, g, W, rounding, U, reciprocals, precision, slope)


def _factor(L: Array, LS: Array) -> tuple[Array, Array]:
    M = LS @ L
    # A pivot that is lost in rounding must not pass for a negative one.
    np.fill_diagonal(M, 1.0 + M.diagonal() * (1.0 + 2 * len(M) * _EPS))
    return ldl(M)


def _conditioned(L: Array, U: Array, reciprocals: Array) -> Array:
    """L M^-1 L'."""
    half = solve_lower(U, U.diagonal(), L.T)
    return mirrored(half.T @ (half * reciprocals[:, None]))


class _Move(NamedTuple):
    """What the forward pass finds at a row."""

    sweep: Pass
    change: Array
    costate: Array
    predicted: Array  # the change before this row's noise is added
    whitened: Array  # e
    decrease: Array  # up to this row; NaN if any pivot was not positive


def _forward(row: Row, stage: _Stage, known: Array) -> _Move:
    parts = stage.F, stage.e, stage.g, stage.precision, stage.slope
    F, e, g, precision, slope = map(stage.sweep.keep, parts)
    sweep = row.loops.add_pass()
    previous = sweep.carry((row.size,))
    predicted = where(row.first, 0.0, F @ previous) - (e - row.L @ (row.L.T @ known))
    added = -(precision @ predicted + slope)
    change, costate = predicted + row.L @ (row.L.T @ added), known + added
    sweep.update(previous, change)
    whitened, noise = row.whiten(e), row.L.T @ known + row.L.T @ added
    moved = whitened * where(row.constrained, -costate, noise - whitened)
    decrease = row.total(sweep, -0.5 * (g @ change + sum(moved)))
    change, costate = (where(row.live, part, 0.0) for part in (change, costate))
    return _Move(sweep, change, costate, predicted, whitened, decrease)


def propose(row: Row, exact: bool) -> Loops:
    known = row.vector("costate")
    stage = _backward(row, exact, known)
    sweep, change, costate, _, whitened, decrease = _forward(row, stage, known)
    sweep.store("change", change)
    sweep.store("new_costate", costate)

    free, size, keep = 1.0 - row.constrained, apply("abs", row.vector("x")), stage.sweep.keep
    ulp = 0.5 * _EPS**2 * size * size
    bent = ulp * apply("abs", stage.W.diagonal())
    floor = free * ulp * row.reciprocals * row.reciprocals
    floor = sum(floor + where(apply("lt", bent, 1.0), bent, 0.0)) + _EPS**2 * stage.rounding[0]
    floor = row.total(sweep, keep(floor))
    first_order = size @ apply("abs", costate) + (free * whitened) @ whitened
    noise = floor + 2 * _EPS * row.total(sweep, first_order + keep(stage.rounding[1]))
    violation = 0.0
    if row.layout.singular:
        violation = _violation(row, sweep, keep(stage.F), keep(stage.e), whitened)
    sweep.store_last("summary", [decrease, floor, noise, violation])
    return row.loops


def adjoint(row: Row, exact: bool) -> Loops:
    """Its summary is the decrease, and the factor by which the change has cancelled at worst.

    That is measured by what its parts would add to the force W dx, beside the forces that act.
    """
    nothing, right = zeros(row.size), (row.vector("gradient"), row.vector("residual"))
    stage = _backward(row, exact, nothing, right)
    move = _forward(row, stage, nothing)
    move.sweep.store("change", move.change)
    move.sweep.store("new_costate", move.costate)
    root, force = apply("abs", row.L), apply("abs", move.costate)
    parts = apply("abs", move.predicted) + root @ (root.T @ force)
    weight = apply("abs", stage.sweep.keep(stage.W.diagonal()))
    blur = move.sweep.largest(where(row.live, weight * parts, 0.0))
    force = move.sweep.largest(force + apply("abs", right[0]))
    cancelled = sum(where(force, apply("div", blur, force), 0.0))
    move.sweep.store_last("summary", [move.decrease, cancelled])
    return row.loops


def refine_adjoint(row: Row, exact: bool) -> Loops:
    """Add to the solution of `adjoint` the solution for what it leaves of its equations."""
    known, right = row.vector("new_costate"), (row.vector("gradient"), row.vector("residual"))
    move = _forward(row, _backward(row, exact, known, right, refining=True), known)
    move.sweep.store("change", row.vector("change") + move.change)
    move.sweep.store("new_costate", move.costate)
    return row.loops


def bend(row: Row) -> Loops:
    x, change, nothing = row.vector("x"), row.vector("change"), zeros(row.size)
    before = row.vector("x", previous=True) + row.vector("change", previous=True)
    (e,) = row.term("mismatch", x + change, *row.transition("predict", before))
    (g,) = row.observation("loss_error", x, change)
    right = g, e - row.L @ (row.L.T @ row.vector("new_costate"))
    move = _forward(row, _backward(row, False, nothing, right), nothing)
    move.sweep.store("bend", move.change)
    return row.loops


def _violation(row: Row, sweep: Pass, F: Array, e: Array, whitened: Array) -> Array:
    x, previous = row.vector("x"), row.vector("x", previous=True)
    carried = where(row.first, 0.0, apply("abs", F) @ apply("abs", previous))
    scale = sweep.largest(where(row.live, apply("abs", x) + carried + apply("abs", e), 0.0))
    worst = sweep.largest(where(row.live * row.constrained, apply("abs", whitened), 0.0))
    violation = 0.0
    for ratio in where(scale, apply("div", worst, scale), 0.0):
        violation = maximum(ratio, violation)
    return violation


def marginals(row: Row, exact: bool) -> Loops:
    stage = _backward(row, exact, zeros(row.size))
    log_determinant = -sum(
        apply("log", np.prod(stage.reciprocals[i : i + 4])) for i in range(0, row.size, 4)
    )
    stage.sweep.store_last("log_determinant", row.total(stage.sweep, log_determinant))
    gain = stage.F - row.L @ (row.L.T @ (stage.precision @ stage.F))
    gain, fresh = map(stage.sweep.keep, (gain, _conditioned(row.L, stage.U, stage.reciprocals)))

    sweep = row.loops.add_pass()
    previous = sweep.carry((row.size, row.size))
    cov = mirrored(where(row.first, 0.0, gain @ mirrored(previous) @ gain.T) + fresh)
    sweep.update(previous, cov)
    sweep.store("cov", cov)
    return row.loops


def extended_filter(row: Row, with_cov: bool) -> Loops:
    d, sweep = row.size, row.loops.add_pass()
    previous, previous_cov = sweep.carry((d,)), sweep.carry((d, d))
    predicted, F = row.transition("predict_jacobian", previous)
    spread = where(row.first, 0.0, F @ mirrored(previous_cov) @ F.T) + row.L @ row.L.T
    root, _ = cholesky(spread, semidefinite=True)
    g, W, _ = row.observation("loss_safe", predicted)
    cov = _conditioned(root, *_factor(root, root.T @ mirrored(W)))
    mean = predicted - cov @ g
    sweep.update(previous, mean)
    sweep.update(previous_cov, cov)
    sweep.store("x", where(row.live, mean, 0.0))
    if with_cov:
        sweep.store("cov", cov)
    return row.loops
