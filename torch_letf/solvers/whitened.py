"""The analysis of the Kalman filters, for observation errors that have been made N(0, I)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_letf.core.linalg import anomalies_of, identity, rotate
from torch_letf.core.precision import product
from torch_letf.solvers import kalman
from torch_letf.solvers.finite_size import squared_inflation


class Variant(NamedTuple):
    """What makes a Kalman filter other than the plain square root filter.

    Attributes:
        noise: The EnKF's centred standard normal number for each value and member, ``(n, k, M)``.
        rotation: Of the analysis anomalies, ``(n, M - 1, M - 1)``.
        certainty: Of adaptive inflation, ``(n, 1, 1)``.
        largest: The limit of that inflation's square.
    """

    noise: Tensor | None = None
    rotation: Tensor | None = None
    certainty: Tensor | None = None
    largest: float = math.inf


PLAIN = Variant()


def kalman_change(
    y: Tensor,
    e: Tensor,
    c: Tensor,
    variant: Variant,
    rows: Tensor,
    moderate: bool = False,
    scored: bool = False,
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """Anomalies ``rows`` times D − I, the adaptive inflation still to be applied, and the score.

    That is `kalman.negative_log_likelihood`, if ``scored``, and if the update has its arguments.
    The other arguments are those of `kalman.update`.
    """
    (size, members), inflation, score = y.shape[1:], None, None
    if size == 0:
        return torch.zeros_like(rows), None, None
    if rows.shape[1] >= 2 * members and 2 * size >= members:  # Then D − I is worth forming.
        eye = identity(members, rows).expand(rows.shape[0], -1, -1)
        change, inflation, score = kalman_change(y, e, c, variant, eye, moderate, scored)
        return product(rows, change), inflation, score
    if variant.noise is not None:
        innovations = kalman.perturbed(y, e, c, variant.noise)
        return kalman.update(y, innovations, c, rows, moderate), None, None
    if variant.certainty is not None:
        # Inflating the forecast by l is a strength of l² c, and then l times the anomalies.
        squared = squared_inflation(y, e, c, variant.certainty).clamp_max(variant.largest)
        c, inflation = c * squared, squared.sqrt()
    if scored and inflation is None:
        change, score = kalman.scored_update(y, e, c, rows, moderate)
    else:
        change = kalman.update(y, e, c, rows, moderate)
    if variant.rotation is not None:
        spread = anomalies_of(rows + change, 2)
        change = change + (rotate(spread, variant.rotation) - spread)
    return change, inflation, score
