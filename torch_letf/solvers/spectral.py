"""The Kalman update and its score from one eigendecomposition, which their derivative uses again.

In the notation of `kalman`, let the Gram matrix be V diag(t − 1) Vᵀ, and write Y = L B. With fewer
values than members L is V, and otherwise B is Vᵀ. Then w = c Bᵀ ω for ω = Lᵀ E / t, and
T = I − Bᵀ diag(shrink) B. The derivative has no difference of eigenvalues, so they may repeat.
"""

from typing import Any

import torch
from torch import Tensor, baddbmm, bmm

from torch_letf.core.linalg import eigh
from torch_letf.core.precision import cast_like, to_float64


class SpectralUpdate(torch.autograd.Function):
    """From Y, E, c, X and `kalman.gram` to X w, X (T − I) and one innovation's −log density.

    Both passes are in float64, which neither autocast nor TF32 touches. It is for eager mode.
    """

    @staticmethod
    def forward(ctx: Any, *given: Tensor) -> Any:
        y, e, c, x, gram = map(to_float64, given)
        (values, vectors), few = eigh(c * gram), y.shape[1] < y.shape[2]
        (left, basis), t = _split(y, vectors), 1 + values
        shrink = (c if few else values) / (t + t.sqrt())
        omega, along = bmm(left.mT, e) / t.mT, bmm(x, basis.mT)
        weights = c * omega
        residual = bmm(left, omega) if few else baddbmm(e, left, weights, alpha=-1)  # E − Y w
        ctx.save_for_backward(*given[:4], vectors, t, along, omega, residual)

        # c Eᵀ (E − Y w), as a sum of squares that does not cancel.
        misfit = (c * residual * residual).sum((1, 2))
        misfit += ((values.mT * omega if few else weights) * weights).sum((1, 2))
        score = t.log().sum((1, 2)).add_(misfit, alpha=y.shape[2] - 1).div_(2)
        found = bmm(along, weights), bmm(along * -shrink, basis), score
        return tuple([cast_like(part, given[0]) for part in found])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        *given, vectors, t, along, omega, residual = ctx.saved_tensors
        y, e, c, x, of_shift, of_change, of_score = map(to_float64, (*given, *grads))
        (left, basis), (size, members) = _split(y, vectors), y.shape[1:]
        few, root, across = size < members, t.sqrt(), bmm(of_change, basis.mT)
        phi, sums = (t + root).reciprocal(), root + root.mT

        # The divided differences of −c φ, or of 1 / √t, in forms that do not cancel.
        slopes = (c * phi * phi.mT * (1 + sums) if few else -1 / (root * root.mT)) / sums
        pairs = bmm(along.mT, across)
        of_gram = torch.diag_embed(of_score[:, None] / t[:, 0]).addcmul(slopes, pairs + pairs.mT)

        # The gradients of Y and E are c times `of_y` and `of_e`.
        solved, shifts = bmm(along.mT, of_shift) / t.mT, bmm(of_shift, omega.mT)
        of_e = bmm(left, solved).addcmul(of_score[:, None, None], residual, value=members - 1)
        outer = baddbmm(bmm(left, of_gram), c * of_e, omega.mT, alpha=-1)
        of_y = bmm(baddbmm(outer, -c * residual if few else residual, solved.mT), basis)
        if few:  # Then B depends on Y too.
            of_along = shifts.addcmul(across, phi, value=-1)
            of_basis = baddbmm(bmm(of_along.mT, x), (along * phi).mT, of_change, alpha=-1)
            of_y, of_along = baddbmm(of_y, left, of_basis), c * of_along
        else:
            of_along = (c * shifts).addcmul(across, (t - 1) * phi, value=-1)

        of_c = None
        if ctx.needs_input_grad[2]:  # Only √c Y and √c E matter.
            of_c = ((y * of_y).sum((1, 2), True) + (e * of_e).sum((1, 2), True)) / 2
        found = c * of_y, c * of_e, of_c, bmm(of_along, basis), None
        return tuple([part if part is None else cast_like(part, given[0]) for part in found])


def _split(y: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """L and B."""
    few = y.shape[1] < y.shape[2]
    return (vectors, bmm(vectors.mT, y)) if few else (bmm(y, vectors), vectors.mT)
