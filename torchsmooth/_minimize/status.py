"""How the solve of a trajectory ended."""

import enum
from typing import Any


class Status(enum.IntEnum):
    """The codes in `result.status`, `(...)`. Each has a `cause` and a `remedy`.

    They are `CONVERGED`, `MAX_ITERATIONS`, `STALLED`, `SADDLE`, `NON_FINITE`, `PRECISION`,
    `UNDETERMINED` and `INFEASIBLE`; and `RUNNING`, in the records of a solve under way.
    """

    CONVERGED = 0
    MAX_ITERATIONS = 1
    STALLED = 2
    SADDLE = 3
    NON_FINITE = 4
    PRECISION = 5
    RUNNING = 6  # only in the records of a solve that is under way
    UNDETERMINED = 7
    INFEASIBLE = 8

    @property
    def cause(self) -> str:
        return _EXPLANATIONS[self][0]

    @property
    def remedy(self) -> str:
        return _EXPLANATIONS[self][1]


_EXPLANATIONS = {
    Status.CONVERGED: ("a local minimum was reached", ""),
    Status.MAX_ITERATIONS: (
        "the iterations ran out",
        "Raise max_iterations, or try more starts or another init or method. A kink in the model "
        "slows convergence, and so does a tiny variance that could be exactly 0.",
    ),
    Status.STALLED: (
        "steps lower the cost by little or nothing of what the derivatives predict",
        "Look for a jump in the model (an angle that is not marked as one), a state at the edge "
        "of its domain, or a kink: method='auto' copes with those of relu, abs, clamp and maximum, "
        "but not of where or sort. Where kinks crowd or large numbers cancel, use float64.",
    ),
    Status.SADDLE: (
        "the gradient vanishes but the Hessian is not positive definite: a saddle or a flat valley",
        "Use method='auto', which leaves saddles, or try another init or more starts.",
    ),
    Status.NON_FINITE: (
        "the cost or its derivatives are not finite",
        "Look for inf in y, inputs, init or the prior, and for a model that overflows or is "
        "undefined at the start; mark a missing y with NaN.",
    ),
    Status.PRECISION: (
        "the dtype cannot hold the problem: rounding is as large as the noise",
        "Move the origin near the data, write a variance that is meant to be nothing as exactly "
        "0, narrow a prior that the data leave open, and use float64 if y is float32.",
    ),
    Status.RUNNING: ("it is still iterating", ""),
    Status.UNDETERMINED: (
        "the data cannot determine a state that has a flat prior",
        "Give that component a finite prior variance, or more measurements. Of two components "
        "that are only ever seen together, at most one can be flat.",
    ),
    Status.INFEASIBLE: (
        "no trajectory nearby meets all the exact observations, constraints and bounds",
        "They contradict each other, or a state that has no noise. Give exact observations a "
        "variance, and a constraint a slope where it is broken. Where only some trajectories can "
        "reach the allowed states, pass an init.",
    ),
}


def has_estimate(status: Any) -> Any:
    """For a tensor or array of codes: where the outputs are more than placeholders."""
    return (status != Status.NON_FINITE) & (status != Status.UNDETERMINED)
