"""The particle stage's route through a ``matrix`` method, which is how a user's variant runs."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.checks import as_transform_of
from torch_letf.core.faults import fault_if_any
from torch_letf.core.linalg import all_finite, finite_part
from torch_letf.core.precision import product
from torch_letf.step.particle import Weighted


def call_matrix(matrix: Callable[..., Any], problem: Weighted) -> Tensor:
    """The checked D of some problems, ``(n, M, M)``."""
    scope, (count, members) = problem.scope, problem.log_weights.shape
    # A copy, because the method may work in place.
    anomalies, weights = problem.anomalies.mT.clone(), problem.log_weights.softmax(1)
    keywords = {"generator": scope.batch.own_generator()} if takes_generator(matrix) else {}
    found = scope.run(matrix, anomalies, weights, **keywords)
    if not isinstance(found, Tensor) or found.shape != (count, members, members):
        what = tuple(found.shape) if isinstance(found, Tensor) else type(found).__name__
        raise ValueError(f"matrix returned {what}; return {(count, members, members)}")
    found = as_transform_of(found, Batch(anomalies), "the result of matrix")
    if not all_finite(found, scope.batch):
        cause = "matrix returned numbers that are not finite; check it for weights of zero"
        scope.faults += fault_if_any(~found.isfinite().all((1, 2)), cause)
        found = finite_part(found)
    return found


def change_by_matrix(matrix: Callable[..., Any], problem: Weighted, rows: Tensor) -> Tensor:
    return product(rows, call_matrix(matrix, problem)) - rows


def takes_generator(matrix: Callable[..., Any]) -> bool:
    return "generator" in inspect.signature(matrix).parameters
