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
    """X w, X (T − I) and, for one innovation, its −log density. ``gram`` includes c.

    Both passes are in float64, which neither autocast nor TF32 touches. It is for eager mode.
    """

    @staticmethod
    def forward(ctx: Any, y: Tensor, e: Tensor, c: Tensor, given: Tensor, gram: Tensor) -> Any:
        for_strength = (y, e) if ctx.needs_input_grad[2] else ()
        y, e, c, x = map(to_float64, (y, e, c, given))
        (values, vectors), few = eigh(gram), y.shape[1] < y.shape[2]
        left, basis = (vectors, bmm(vectors.mT, y)) if few else (bmm(y, vectors), vectors.mT)
        t = 1 + values
        shrink = (c if few else values) / (t + t.sqrt())
        omega, along = bmm(left.mT, e) / t.mT, bmm(x, basis.mT)
        weights = c * omega
        residual = bmm(left, omega) if few else baddbmm(e, left, weights, alpha=-1)  # E − Y w
        ctx.save_for_backward(given, c, left, basis, t, along, omega, residual, *for_strength)

        # c Eᵀ (E − Y w), as a sum of squares that does not cancel.
        misfit = (c * residual * residual).sum((1, 2))
        misfit += ((values.mT * omega if few else weights) * weights).sum((1, 2))
        score = t.log().sum((1, 2)).add_(misfit, alpha=y.shape[2] - 1).div_(2)
        found = bmm(along, weights), bmm(along * -shrink, basis), score
        return tuple([cast_like(part, given) for part in found])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        given, c, left, basis, t, along, omega, residual, *for_strength = ctx.saved_tensors
        x, of_shift, of_change, of_score = map(to_float64, (given, *grads))
        (size, members), of_score = (left.shape[1], x.shape[2]), of_score[:, None, None]
        few, root, across = size < members, t.sqrt(), bmm(of_change, basis.mT)
        phi, sums = (t + root).reciprocal(), root + root.mT

        # The divided differences of −c φ, or of 1 / √t, in forms that do not cancel.
        slopes = (c * phi * phi.mT * (1 + sums) if few else -1 / (root * root.mT)) / sums
        pairs = bmm(along.mT, across)
        of_gram = torch.diag_embed((of_score / t)[:, 0]).addcmul(slopes, pairs + pairs.mT)

        # The gradients of Y and E are c times `of_y` and `of_e`.
        solved, shifts = bmm(along.mT, of_shift) / t.mT, bmm(of_shift, omega.mT)
        of_e = bmm(left, solved).addcmul(of_score, residual, value=members - 1)
        outer = baddbmm(bmm(left, of_gram), c * of_e, omega.mT, alpha=-1)
        of_y = bmm(baddbmm(outer, -c * residual if few else residual, solved.mT), basis)
        if few:  # Then B depends on Y too.
            of_along = shifts.addcmul(across, phi, value=-1)
            of_basis = baddbmm(bmm(of_along.mT, x), (along * phi).mT, of_change, alpha=-1)
            of_y, of_along = baddbmm(of_y, left, of_basis), c * of_along
        else:
            of_along = (c * shifts).addcmul(across, (t - 1) * phi, value=-1)

        of_c = None
        if for_strength:  # Only √c Y and √c E matter.
            y, e = map(to_float64, for_strength)
            of_c = cast_like(
                ((y * of_y).sum((1, 2), True) + (e * of_e).sum((1, 2), True)) / 2, given
            )
        of_y, of_e, of_x = (cast_like(g, given) for g in (c * of_y, c * of_e, bmm(of_along, basis)))
        return of_y, of_e, of_c, of_x, None
