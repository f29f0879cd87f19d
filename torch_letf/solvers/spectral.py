"""The Kalman update and its score from one eigendecomposition, which their derivative uses again.

In the notation of `kalman`, let the Gram matrix be V diag(t − 1) Vᵀ, and write Y = L B. With fewer
values than members L is V, and otherwise B is Vᵀ. Then w = c Bᵀ ω for ω = Lᵀ E / t, and
T = I − Bᵀ diag(shrink) B. So D − I is Bᵀ W for W = c ω 1ᵀ − diag(shrink) B. The derivative has no
difference of eigenvalues, so they may repeat.
"""

from typing import Any

import torch
from torch import Tensor, baddbmm, bmm

from torch_letf.core.linalg import eigh
from torch_letf.core.precision import cast_like, to_float64


class SpectralUpdate(torch.autograd.Function):
    """From Y, E, c, X and `kalman.gram` to `kalman.update` and one innovation's −log density.

    Both passes are in float64, which neither autocast nor TF32 touches. It is for eager mode.
    """

    @staticmethod
    def forward(ctx: Any, *given: Tensor) -> Any:
        y, e, c, x, gram = map(to_float64, given)
        (values, vectors), (size, members) = eigh(c * gram), y.shape[1:]
        few, values = size < members, values.mT
        left, basis = (vectors, bmm(vectors.mT, y)) if few else (bmm(y, vectors), vectors.mT)
        t = values + 1
        omega, along, root = bmm(left.mT, e) / t, bmm(basis, x.mT), t.sqrt()
        weights, phi, residual = c * omega, (t + root).reciprocal(), None
        if few:
            misfit = (t * omega * weights).sum((1, 2))
        else:  # c Eᵀ (E − Y w), as a sum of squares that does not cancel.
            residual = baddbmm(e, left, weights, alpha=-1)
            misfit = (c * residual * residual).sum((1, 2)) + (weights * weights).sum((1, 2))
        score = t.log().sum((1, 2)).add_(misfit, alpha=members - 1).div_(2)

        # With few values this is W / c, so that c has a gradient even where it is zero.
        mix, shrink = (omega, phi) if few else (weights, values * phi)
        mix = mix.addcmul(shrink, basis, value=-1) if e.shape[2] == 1 else mix
        change = _like(x, along, c * mix if few else mix)
        ctx.save_for_backward(*given[:4], left, basis, t, root, phi, along, omega, mix, residual)
        return cast_like(change, given[0]), cast_like(score, given[0])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        *given, left, basis, t, root, phi, along, omega, mix, residual = ctx.saved_tensors
        y, e, c, x, of_change, of_score = map(to_float64, (*given, *grads))
        few, of_score, members = residual is None, of_score.view(-1, 1, 1), y.shape[2]
        of_mix, of_along = bmm(along, of_change), bmm(mix, of_change.mT)
        of_gram = torch.diag_embed((of_score / t).squeeze(2))
        if rooted := e.shape[2] == 1:
            # The divided differences of −c φ, or of 1 / √t, in forms that do not cancel.
            sums, pairs = root + root.mT, bmm(of_mix, basis.mT)
            slopes = (c * phi * phi.mT * (1 + sums) if few else -1 / (root * root.mT)) / sums
            of_gram = of_gram.addcmul(slopes, pairs + pairs.mT)
        solved = (of_mix.sum(2, keepdim=True) if rooted else of_mix) / t

        # The gradients of Y and E are c times `of_y` and `of_e`.
        if few:  # Then B depends on Y too. All of this is turned by L only at the end.
            of_e = solved.addcmul(of_score, omega, value=members - 1)
            outer = bmm(torch.cat([of_e, omega], 2), torch.cat([omega, solved], 2).mT)
            of_basis = baddbmm(bmm(of_along, x), of_gram.addcmul(c, outer, value=-1), basis)
            of_basis = of_basis.addcmul(phi, of_mix, value=-1) if rooted else of_basis
            of_y, of_e, basis = bmm(left, of_basis), bmm(left, of_e), c * basis
        else:
            of_e = bmm(left, solved).addcmul(of_score, residual, value=members - 1)
            outer = baddbmm(bmm(left, of_gram), c * of_e, omega.mT, alpha=-1)
            of_y = bmm(baddbmm(outer, residual, solved.mT), basis)

        of_c = None
        if ctx.needs_input_grad[2]:  # Only √c Y and √c E matter.
            of_c = ((y * of_y).sum((1, 2), True) + (e * of_e).sum((1, 2), True)) / 2
        found = c * of_y, c * of_e, of_c, _like(x, of_along, basis), None
        return tuple([part if part is None else cast_like(part, given[0]) for part in found])


def _like(rows: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """leftᵀ right, in the same order in memory as the ``rows`` that it will be added to."""
    return bmm(left.mT, right) if rows.stride(2) == 1 else bmm(right.mT, left).mT
