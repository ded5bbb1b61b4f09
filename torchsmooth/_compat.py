"""The private names that stored objects refer to.

A pickle names each class by the module that defined it. Importing the package registers the
modules of earlier releases, so that those names lead to today's classes. When a class that users
can pickle moves, add its old place here; when it gains a field, give that in `__setstate__`.
"""

import importlib
import sys
import types

# A module of format 1, and the one that holds its classes and functions today.
_MOVED = {
    "_interface.fit": "_api.fitting.fit",
    "_interface.kalman_filter": "_api.kalman_filter",
    "_interface.options": "_api.options",
    "_interface.smooth": "_api.smooth",
    "_interface.smoother": "_api.smoother",
    "_interface.tensorboard.events": "_api.tensorboard.events",
    "_interface.tensorboard.solves": "_api.tensorboard.solves",
    "_iteration.history": "_minimize.history",
    "_iteration.loop": "_minimize.history",
    "_iteration.status": "_minimize.status",
    "_problem.continuous": "_model.continuous",
    "_problem.covariance": "_model.learnable",
    "_problem.model": "_model.model",
    "_problem.noise.heavy_tailed": "_model.noises.heavy_tailed",
    "_problem.noise.likelihood": "_model.noises.likelihood",
    "_solution.report": "_results.report",
}


def register_old_modules() -> None:
    """Put each old module, and the empty packages above it, where `pickle` will look."""
    for old, new in _MOVED.items():
        name = f"{__package__}.{old}"
        sys.modules[name] = importlib.import_module(f"{__package__}.{new}")
        while (name := name.rpartition(".")[0]) not in sys.modules:
            sys.modules[name] = types.ModuleType(name)
