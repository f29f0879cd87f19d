"""Factorisations written as products, for where torch's own will not do.

A capturable filter cannot wait for a singular value decomposition, and back ends such as ONNX have
no factorisation at all.
"""

import torch
from torch import Tensor

from torch_letf.core.precision import multiply_add, product

_INVERSE_STEPS = 24  # Enough for a condition number of some hundreds.


def smallest_resolved(like: Tensor) -> float:
    """The ratio of singular values that `polar` resolves. Smaller ones count as zero."""
    return 1e-4 if like.dtype == torch.float32 else 1e-8


def polar(matrices: Tensor) -> Tensor:
    """U Vᵀ of tall or square matrices with entries up to 1."""
    size = (matrices * matrices).sum((1, 2), keepdim=True).clamp_min(1)
    return orthonormalise(matrices * size.rsqrt(), smallest_resolved(matrices))


def orthonormalise(matrices: Tensor, low: float) -> Tensor:
    """Newton and Schulz's iteration, which takes all singular values from ``low`` to 1 up to 1."""
    while 1 - low >= max(1e-10, 16 * torch.finfo(matrices.dtype).eps):
        # Stopping a little short of the best factor keeps the largest from landing near zero.
        factor = min(1.7, (3 / (1 + low + low**2)) ** 0.5)
        a, b = 1.5 * factor, factor**3 / 2
        matrices = multiply_add(matrices, matrices, product(matrices.mT, matrices), a, -b)
        low = min(a * low - b * low**3, a - b)
    return matrices


def inverse(matrices: Tensor) -> Tensor:
    """By Schulz's iteration, which converges from this start for any regular matrix."""
    sizes = matrices.abs()
    bound = sizes.sum(1, keepdim=True).amax(2, keepdim=True)
    found = matrices.mT / (bound * sizes.sum(2, keepdim=True).amax(1, keepdim=True))
    for _ in range(_INVERSE_STEPS):
        found = multiply_add(found, product(found, matrices), found, 2, -1)
    return found


def cholesky(matrices: Tensor) -> Tensor:
    columns = []
    for j in range(matrices.shape[-1]):
        columns.append(matrices[..., j : j + 1] / matrices[..., j : j + 1, j : j + 1].sqrt())
        matrices = matrices - columns[-1] * columns[-1].mT
    return torch.cat(columns, -1).tril()


def solve_lower(lower: Tensor, right: Tensor) -> Tensor:
    rows = []
    for j in range(lower.shape[-1]):
        rows.append(right[..., j : j + 1, :] / lower[..., j : j + 1, j : j + 1])
        right = right - lower[..., j : j + 1] * rows[-1]
    return torch.cat(rows, -2)
