"""The kernels of `FusedEngine`: the terms' answers and the sweep in one loop over time.

The recursions stand here on scalar expressions, so that the zeros and ones of the model fold away
and no d x d block goes through memory. Everything else is traced from the terms and `row_formulas`.
Letters are those of `Quadratic`; V = [S s] holds the Hessian and gradient of the cost from a row
on, and M = I + L' S L = U D U'.
"""

import math
from typing import Literal, NamedTuple

from .._capture.probes import irregular
from .._compiler import algebra
from .._compiler.algebra import mirrored, solve_lower, solve_upper, zeros
from .._compiler.expression import Array, apply, array, where
from .._compiler.loops import Loops, Pass
from .._cost.manifold import Manifold
from .._cost.term import Curvature, LimitsQuestion
from .._solvers import frames
from .._solvers.quadratic import FAINT
from . import float32, row_formulas, step_formulas
from .kernel_row import KernelRow

# Where a kernel looks: at the point, `step_size` along the step, or that with `bent` of its `bend`.
Way = Literal["still", "straight", "curved"]


def measure(row: KernelRow, way: Way) -> Loops:
    """Writes `totals`, the fields of a `Measurement`."""
    sweep = row.loops.add_pass()
    x, previous = _moved(row, way), _moved(row, way, previous=True)  # so no row waits for another
    link, costate = row.links("cost", x=x, previous=previous), row.vector("new_costate")
    whitened = row.whiten(link["residual"])
    loss = row.measurements("cost", x=x)["loss"] + link.get("loss", 0.0)
    shares = row.formula(row_formulas.cost, whitened, row.constrained, loss, costate)
    sweep.store_last("totals", [row.total(sweep, share) for share in shares])
    return row.loops


def advance(row: KernelRow, way: Way) -> Loops:
    """Overwrites `x` and `costate`."""
    sweep, costates = row.loops.add_pass(), (row.vector("costate"), row.vector("new_costate"))
    sweep.store("x", _moved(row, way))
    sweep.store("costate", row.formula(row_formulas.blended, *costates, row.loops.own("step_size")))
    return row.loops


def take_costate(row: KernelRow) -> Loops:
    """Overwrites `costate`."""
    row.loops.add_pass().store("costate", row.vector("new_costate"))
    return row.loops


def plain_costate(row: KernelRow) -> Loops:
    """Writes Q^-1 e to `plain`. The problem has no constraints."""
    states = {"x": row.vector("x"), "previous": row.vector("x", previous=True)}
    whitened = row.whiten(row.links("cost", **states)["residual"])
    costate = solve_upper(row.L.T, row.reciprocals, whitened)
    row.loops.add_pass().store("plain", where(row.live, costate, 0.0))
    return row.loops


def unmoved(row: KernelRow) -> Loops:
    """Writes to `totals` whether any row `is_unmoved`."""
    sweep, d = row.loops.add_pass(), row.size
    prior = row.data("prior_mean", (d,)), row.data("prior_root", (d, d))
    found = row.formula(step_formulas.is_unmoved, row.space, row.vector("x"), *prior)
    sweep.store_last("totals", sweep.largest(where(row.live, found, 0.0)))
    return row.loops


def update_limits(row: KernelRow, question: LimitsQuestion) -> Loops:
    """Overwrites `limit_numbers`."""
    given = {name: row.vector(name) for name in ("x", "change")}
    answers, before = row.limits(question, **given, stage=row.loops.own("totals", (2,)))
    row.loops.add_pass().store("limit_numbers", where(row.live, answers["numbers"], before))
    return row.loops


def gauge_limits(row: KernelRow) -> Loops:
    """Writes the largest `gauges` to `totals`."""
    sweep, gauges = row.loops.add_pass(), row.limits("gauge", x=row.vector("x"))[0]["gauges"]
    sweep.store_last("totals", sweep.largest(where(row.live, gauges, 0.0)))
    return row.loops


def propose(row: KernelRow, curvature: Curvature, damped: bool) -> Loops:
    """Writes a `Step`: `change`, `new_costate` and `summary`."""
    known, x, constrained = row.vector("costate"), row.vector("x"), row.constrained
    back = _backward(row, curvature, known, damped=damped)
    sweep, _, costate, _, whitened, decrease = _forward(row, back, known).stored()

    keep, diagonals = back.sweep.keep, (row.reciprocals, back.W.diagonal())
    if back.frame is not None:
        x = row.formula(row_formulas.sizes, row.space, x, back.frame)
    floor = row.formula(row_formulas.floor, x, constrained, *diagonals, back.rounding)
    floor = row.total(sweep, keep(floor))
    x = x if back.frame is None else keep(x)
    hidden = row.formula(
        row_formulas.first_order_rounding, x, constrained, whitened, costate, keep(back.rounding[1])
    )
    violation = 0.0
    if constrained is not None:
        states, F = (x, row.vector("x", previous=True)), where(row.first, 0.0, keep(back.F))
        by_row = row.formula(
            row_formulas.violation_and_scale, *states, constrained, whitened, F, keep(back.e)
        )
        largest = (sweep.largest(where(row.live, part, 0.0)) for part in by_row)
        violation = row.formula(row_formulas.relative_violation, *largest)
    sweep.store_last("summary", [decrease, floor, floor + row.total(sweep, hidden), violation])
    return row.loops


def adjoint(row: KernelRow, curvature: Curvature) -> Loops:
    """Solves for the given `gradient` and `residual`, into a `Step`.

    Its summary is the decrease, and the factor by which the change has cancelled at worst. That
    is measured by what its parts would add to the force W dx, beside the forces that act.
    """
    nothing, right = zeros(row.size), (row.vector("gradient"), row.vector("residual"))
    back = _backward(row, curvature, nothing, right)
    move = _forward(row, back, nothing).stored()
    root, force = apply("abs", row.L), apply("abs", move.costate)
    parts = apply("abs", move.predicted) + root @ (root.T @ force)
    weight = apply("abs", back.sweep.keep(back.W.diagonal()))
    blur = move.sweep.largest(where(row.live, weight * parts, 0.0))
    force = move.sweep.largest(force + apply("abs", right[0]))
    cancelled = sum(where(force, apply("div", blur, force), 0.0))
    move.sweep.store_last("summary", [move.decrease, cancelled])
    return row.loops


def refine_adjoint(row: KernelRow, curvature: Curvature) -> Loops:
    """Adds to the solution of `adjoint` the solution for what it leaves of its equations."""
    known, right = row.vector("new_costate"), (row.vector("gradient"), row.vector("residual"))
    move = _forward(row, _backward(row, curvature, known, right, refining=True), known)
    move._replace(change=row.vector("change") + move.change).stored()
    return row.loops


def bend(row: KernelRow) -> Loops:
    """Writes `bend`, and its reach to `totals`."""
    x, change, nothing = row.vector("x"), row.vector("change"), zeros(row.size)
    before = row.vector("x", previous=True), row.vector("change", previous=True)
    end, previous = (row.formula(Manifold.plus, row.space, *pair) for pair in ((x, change), before))
    given = {"x": end, "previous": previous, "origin": x, "change": change}
    e, g = row.links("missed", **given)["residual"], row.measurements("missed", **given)["gradient"]
    e = row.formula(row_formulas.unexplained, e, row.L, row.vector("new_costate"))
    move = _forward(row, _backward(row, "gauss_newton", nothing, (g, e)), nothing)
    move.sweep.store("bend", move.change)
    squares = ([row.total(move.sweep, x * x) for x in part] for part in (change, move.change))
    move.sweep.store_last("totals", row.formula(step_formulas.reach, *map(array, squares)))
    return row.loops


def marginals(row: KernelRow, curvature: Curvature) -> Loops:
    """Writes `cov` and `log_determinant`."""
    back = _backward(row, curvature, zeros(row.size))
    log_determinant = -sum(  # a few pivots at a time cannot overflow
        apply("log", math.prod(back.reciprocals[i : i + 4])) for i in range(0, row.size, 4)
    )
    back.sweep.store_last("log_determinant", row.total(back.sweep, log_determinant))
    sweep, _, cov = _covariances(row, back)
    sweep.store("cov", cov)
    return row.loops


def float32_risk(row: KernelRow) -> Loops:
    """Writes to `totals` the `sweep_error` of `float32`, and whether the values are rough."""
    back, x = _backward(row, "gauss_newton", zeros(row.size)), row.vector("x")
    parts = back.W.diagonal(), back.later.diagonal(), back.F, back.g
    measured, later, F, g = map(back.sweep.keep, parts)
    sweep, before, cov = _covariances(row, back)
    F = where(row.first, 0.0, F)
    error = row.formula(float32.row_error, x, measured, later, before.diagonal(), F, row.L)

    def joined(residual: Array, loss: Array) -> Array:
        free = 1.0 if row.constrained is None else apply("not", row.constrained)
        return array([*(row.whiten(residual) * free), loss])

    def values(side: Array, previous_side: Array) -> Array:
        pairs = (x, side), (row.vector("x", previous=True), previous_side)
        end, previous = (row.formula(Manifold.plus, row.space, *pair) for pair in pairs)
        residual = row.links("cost", x=end, previous=previous)["residual"]
        return joined(residual, row.measurements("cost", x=end)["loss"])

    shares = float32.PROBE * row.formula(irregular, x)
    probe, earlier = (shares * apply("sqrt", apply("abs", c.diagonal())) for c in (cov, before))
    expected = values(-probe, -earlier) + 2.0 * joined(probe - F @ earlier, g @ probe)
    rough = row.formula(float32.row_differs, expected, values(probe, earlier))
    sweep.store_last("totals", sweep.largest(where(row.live, array([error, rough]), 0.0)))
    return row.loops


def extended_filter(row: KernelRow, with_cov: bool) -> Loops:
    """Writes `x`, and `cov` if asked to."""
    d, sweep = row.size, row.loops.add_pass()
    previous, previous_cov = sweep.carry((d,)), sweep.carry((d, d))
    link = row.links("for_filter", x=previous, previous=previous)  # its residual is not used
    predicted, F = row.formula(Manifold.inside, row.space, link["prediction"]), link["jacobian"]
    L = link["frame"] @ row.L if "frame" in link else row.L
    spread = where(row.first, 0.0, F @ mirrored(previous_cov) @ F.T) + L @ L.T
    root, _ = algebra.cholesky(spread, semidefinite=True)
    seen = row.measurements("gauss_newton", x=predicted)
    cov = _conditioned(root, *_factor(root, root.T @ mirrored(seen["curvature"]), row.eps))
    mean = row.formula(Manifold.plus, row.space, predicted, -(cov @ seen["gradient"]))
    sweep.update(previous, mean)
    sweep.update(previous_cov, cov)
    sweep.store("x", where(row.live, mean, 0.0))
    if with_cov:
        sweep.store("cov", cov)
    return row.loops


def _moved(row: KernelRow, way: Way, previous: bool = False) -> Array:
    x, change, bend = (row.vector(name, previous) for name in ("x", "change", "bend"))
    if way == "still":
        return x
    if way == "curved":
        change = row.formula(step_formulas.curved, change, bend, row.loops.own("bent"))
    return row.formula(row_formulas.moved, row.space, x, change, row.loops.own("step_size"))


class _Backward(NamedTuple):
    """What the backward pass finds at a row."""

    sweep: Pass
    F: Array
    e: Array
    g: Array
    W: Array
    later: Array  # the Hessian of the later rows' cost
    rounding: Array
    U: Array
    reciprocals: Array  # of D
    precision: Array  # (I + S Q)^-1 S
    slope: Array  # (I + S Q)^-1 s
    # For curved links; see `frames`. W is then in the frame; `earlier_g` is for the row before.
    frame: Array | None
    cross: Array | None
    earlier_g: Array | None


def _backward(
    row: KernelRow,
    curvature: Curvature,
    known: Array,
    right: tuple[Array, Array] | None = None,
    refining: bool = False,
    damped: bool = False,
) -> _Backward:
    """The slope is that for the costate's change from `known`, as in `TensorEngine`.

    `right` replaces the model's own g and e. If `refining`, the change that the step already holds
    is taken off them, which leaves the problem of its correction.
    """
    d, sweep = row.size, row.loops.add_pass(backward=True)
    x, previous = row.vector("x"), row.vector("x", previous=True)
    link = row.links(curvature, x=x, previous=previous, costate=row.vector("costate"))
    seen = row.measurements(curvature, x=x)
    F, earlier, W = link["jacobian"], link.get("earlier_curvature", zeros(d, d)), seen["curvature"]
    g, e = right or (seen["gradient"], link["residual"])
    before = zeros(d)
    if refining:
        change, before = row.vector("change"), row.vector("change", previous=True)
        g, e = g + mirrored(W) @ change, e + change - where(row.first, 0.0, F @ before)
    later, later_slope = sweep.carry((d, d)), sweep.carry((d,))
    S, s, earlier_g = later, later_slope + g, None if right else link.get("earlier_gradient")
    if (G := link.get("frame")) is not None:
        W = W + link.get("curvature", 0.0)
        S, s = G.T @ (mirrored(later + W) @ G), G.T @ s
        W, added = G.T @ (mirrored(W) @ G), zeros(d, d)
    else:
        added = W
    if damped:
        W, added = W + row.damping(), added + row.damping()
    X = link.get("cross")
    if X is not None and G is not None:
        X = G.T @ X
        F, more = row.formula(frames.completed_square, F, X, row.L @ (row.L.T @ X))
        earlier, earlier_g = earlier + more, (0.0 if earlier_g is None else earlier_g) - X.T @ e
    V = algebra.beside(mirrored(S + added), s + known)
    U, reciprocals, reduced = _minimise_noise(row, V)
    # Made symmetric, it would leak rounding error into directions that are measured almost exactly.
    precision, slope = reduced[:, :d], reduced[:, d]
    sweep.update(later, where(row.live, F.T @ (mirrored(precision) @ F) + earlier, 0.0))
    pull = slope - precision @ row.formula(row_formulas.unexplained, e, row.L, known) - known
    pull = F.T @ pull + earlier @ before + (0.0 if earlier_g is None else earlier_g)
    sweep.update(later_slope, where(row.live, pull, 0.0))
    factors = U, reciprocals, precision, slope
    return _Backward(sweep, F, e, g, W, later, seen["rounding"], *factors, G, X, earlier_g)


def _covariances(row: KernelRow, back: _Backward) -> tuple[Pass, Array, Array]:
    """A forward pass, and the covariance of the row before and of this one."""
    gain = back.F - row.L @ (row.L.T @ (back.precision @ back.F))
    # The factor is kept, and not its product, since the backward pass is short of registers.
    gain, U, reciprocals = map(back.sweep.keep, (gain, back.U, back.reciprocals))
    fresh = _conditioned(row.L, U, reciprocals)
    sweep = row.loops.add_pass()
    previous = sweep.carry((row.size, row.size))
    cov = mirrored(where(row.first, 0.0, gain @ mirrored(previous) @ gain.T) + fresh)
    sweep.update(previous, cov)
    return sweep, previous, cov


def _minimise_noise(row: KernelRow, V: Array) -> tuple[Array, Array, Array]:
    """U, 1 / D, and (I + S Q)^-1 V as L^-T M^-1 L' V, which never cancels, however large S Q is."""
    d, LV = row.size, row.L.T @ V
    U, reciprocals = _factor(row.L, LV[:, :d], row.eps)
    gains = solve_upper(U.T, U.diagonal(), solve_lower(U, U.diagonal(), LV) * reciprocals[:, None])
    faint, divisor, scales = row.constrained, row.L.T, row.reciprocals
    if row.layout.skewed:
        own = apply("abs", row.L.diagonal() * row.L.diagonal() * V.diagonal())
        seen = apply("abs", (LV[:, :d] @ row.L).diagonal())
        faint = apply("and", apply("le", own, FAINT * seen), apply("le", own, FAINT))
        divisor, scales = where(faint[:, None], 0.0, divisor), where(faint, 1.0, scales)
    if faint is not None:
        gains = where(faint[:, None], V - LV[:, :d].T @ gains, gains)
    return U, reciprocals, solve_upper(divisor, scales, gains)


def _factor(L: Array, LS: Array, eps: float) -> tuple[Array, Array]:
    M = LS @ L
    # A pivot that is lost in rounding must not pass for a negative one.
    return algebra.ldl(algebra.with_diagonal(M, 1.0 + M.diagonal() * (1.0 + 2 * len(M) * eps)))


def _conditioned(L: Array, U: Array, reciprocals: Array) -> Array:
    """L M^-1 L'."""
    half = solve_lower(U, U.diagonal(), L.T)
    return mirrored(half.T @ (half * reciprocals[:, None]))


class _Forward(NamedTuple):
    """What the forward pass finds at a row."""

    sweep: Pass
    change: Array
    costate: Array
    predicted: Array  # the change before this row's noise is added
    whitened: Array  # e
    decrease: Array  # up to this row; NaN if any pivot was not positive

    def stored(self) -> "_Forward":
        """Itself, after writing the change and the costate to a `Step`."""
        self.sweep.store("change", self.change)
        self.sweep.store("new_costate", self.costate)
        return self


def _forward(row: KernelRow, back: _Backward, known: Array) -> _Forward:
    parts = back.F, back.e, back.g, back.precision, back.slope
    F, e, g, precision, slope = map(back.sweep.keep, parts)
    G, X, earlier_g = (x if x is None else back.sweep.keep(x) for x in back[-3:])
    sweep = row.loops.add_pass()
    previous = sweep.carry((row.size,))
    unexplained = row.formula(row_formulas.unexplained, e, row.L, known)
    predicted = where(row.first, 0.0, F @ previous) - unexplained
    added = -(precision @ predicted + slope)
    change, costate = predicted + row.L @ (row.L.T @ added), known + added
    change = change if G is None else G @ change
    sweep.update(previous, change)
    whitened, drawn = row.whiten(e), row.L.T @ known + row.L.T @ added
    share = row.formula(row_formulas.decrease, whitened, row.constrained, g, change, costate, drawn)
    if earlier_g is not None:
        share = share - where(row.first, 0.0, earlier_g @ previous) * 0.5
    if X is not None:
        costate = costate - where(row.first, 0.0, X @ previous)
    change, costate = (where(row.live, part, 0.0) for part in (change, costate))
    return _Forward(sweep, change, costate, predicted, whitened, row.total(sweep, share))
