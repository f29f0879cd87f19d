"""Batched matrix functions whose derivatives stay finite at repeated eigenvalues."""

from typing import Any

import torch
from torch import Tensor

from torch_letf.core.modes import exact_backward


def writable(tensor: Tensor) -> Tensor:
    """An intermediate result to overwrite: itself, or a copy if autograd may need it."""
    return tensor.clone() if tensor.requires_grad else tensor


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def diagonal(matrices: Tensor) -> Tensor:
    """A view of the diagonals."""
    return matrices.diagonal(dim1=-2, dim2=-1)


def norm(matrices: Tensor, keepdim: bool = False) -> Tensor:
    """The Frobenius norms."""
    return torch.linalg.vector_norm(matrices, dim=(-2, -1), keepdim=keepdim)


def magnitude(tensor: Tensor, dim: int | tuple[int, ...] = (-2, -1)) -> Tensor:
    """The largest absolute value, as a constant to divide by: 1 where there is nothing."""
    largest = tensor.detach().abs().amax(dim, keepdim=True)
    return torch.threshold_(largest, torch.finfo(tensor.dtype).tiny, 1.0)


def anomalies_of(ensemble: Tensor, dim: int = -2) -> Tensor:
    """The members minus their mean; exactly zero for a constant component, at any offset."""
    shifted = ensemble - ensemble.narrow(dim, 0, 1)
    return shifted - shifted.mean(dim, keepdim=True)


def solve(matrices: Tensor, right: Tensor) -> Tensor:
    """``matrices⁻¹ right``. A singular matrix gives non-finite numbers and no exception."""
    if matrices.shape[-1] == 1:
        return right / matrices
    # torch would take one M × M right side for a batch of vectors if the batch had M entries.
    right = right.expand(len(matrices), -1, -1)
    if matrices.shape[-1] > 128 and len(matrices) > 1 and matrices.device.type == "cpu":
        # MKL's batched LU can hang on large matrices once torch.set_num_threads has been called.
        pairs = zip(matrices, right, strict=True)
        return torch.stack([torch.linalg.solve_ex(*pair).result for pair in pairs])
    return torch.linalg.solve_ex(matrices, right).result


def solve_positive(matrices: Tensor, right: Tensor) -> Tensor:
    """`solve` for symmetric positive definite matrices."""
    if matrices.shape[-1] == 1:
        return right / matrices
    return torch.cholesky_solve(right, torch.linalg.cholesky_ex(matrices).L)


def polar(matrices: Tensor) -> Tensor:
    """U Vᵀ of the singular value decomposition of tall or square ``(n, rows, columns)``.

    It is the nearest matrix with orthonormal columns, and has them at any rank.
    """
    matrices = matrices / magnitude(matrices)
    if matrices.shape[-1] > 1:
        return _Polar.apply(matrices)
    column = matrices.where(matrices.any(-2, keepdim=True), 1.0)
    return column * column.square().sum(-2, keepdim=True).rsqrt()


class _Polar(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrices: Tensor) -> Tensor:
        u, s, vh = torch.linalg.svd(matrices.nan_to_num(), full_matrices=False)
        ctx.save_for_backward(matrices, u, s, vh)
        return u @ vh

    @staticmethod
    @exact_backward
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        matrices, u, s, vh = ctx.saved_tensors
        # A singular value is lost if it is below the rounding of the columns that it is made of.
        # The factor is arbitrary in such directions, which get no gradient.
        precision = torch.finfo(s.dtype)
        noise = (vh.abs() * matrices.abs().amax(-2, keepdim=True)).sum(-1) * 8 * precision.eps
        s = s.where(s > noise + precision.tiny**0.5, 0.0)[:, None]
        rotated = grad @ vh.mT
        inside = u.mT @ rotated
        result = u @ ((inside - inside.mT) / (s + s.mT).where(s + s.mT > 0, torch.inf))
        if u.shape[-2] > u.shape[-1]:
            result = result + (rotated - u @ inside) / s.where(s > 0, torch.inf)
        return result @ vh


MILD = 100.0
"""The norm of a Gram matrix up to which `inverse_root` is a few products."""

_WEAK = 2.0  # Most sites of a localized filter are below this, which takes half the products.


def inverse_root(gram: Tensor, mild: bool) -> Tensor:
    """(I + G)^(-1/2) for positive semi-definite G; ``mild`` says that no norm exceeds `MILD`."""
    if gram.shape[-1] == 1:
        return (1 + gram).rsqrt()
    return _InverseRoot.apply(gram, mild)


class _InverseRoot(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gram: Tensor, mild: bool) -> Tensor:
        ctx.save_for_backward(gram)
        if mild:
            result = _newton_schulz(gram, _WEAK)
            stronger = (norm(gram) > _WEAK).nonzero()[:, 0]
            if len(stronger):
                result[stronger] = _newton_schulz(gram[stronger], MILD)
            return result
        roots, vectors = _roots_and_vectors(gram)
        return (vectors / roots) @ vectors.mT

    @staticmethod
    @exact_backward
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        roots, vectors = _roots_and_vectors(ctx.saved_tensors[0])
        # The divided differences of 1 / √x, in a form that does not cancel.
        slopes = -1 / (roots * roots.mT * (roots + roots.mT))
        return vectors @ (slopes * (vectors.mT @ grad @ vectors)) @ vectors.mT, None


def _roots_and_vectors(gram: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(gram.nan_to_num(0.0, 0.0, 0.0))
    return (1 + values.clamp_min(0)).sqrt()[:, None], vectors


def _newton_schulz(gram: Tensor, bound: float) -> Tensor:
    """The coupled iteration, rescaled at each step for eigenvalues between 1 and 1 + ``bound``.

    The steps depend on the bound alone, so no matrix affects the others in its batch.
    """
    eye = identity(gram.shape[-1], gram)
    root, inverse, low = gram + eye, None, (1 + bound) ** -0.5
    unit = low  # Of the square root. The first step takes it out.
    while True:
        gain = (3 / (1 + low + low**2)) ** 0.5
        low = gain * low * (3 - (gain * low) ** 2) / 2
        if inverse is None:
            inverse = step = torch.add(
                1.5 * gain * unit * eye, root, alpha=-((gain * unit) ** 3) / 2
            )
        else:
            step = torch.baddbmm(eye, inverse, root, beta=1.5 * gain, alpha=-(gain**3) / 2)
            inverse = torch.bmm(step, inverse)
        if 1 - low < 16 * torch.finfo(gram.dtype).eps:
            return inverse
        root = torch.bmm(root, step)


def drop_direction(values: Tensor, direction: Tensor | None = None) -> Tensor:
    """Orthonormal coordinates ``(n, M - 1, d)`` of columns that are orthogonal to a direction.

    The direction is a non-negative unit vector ``(n, M, 1)``, by default the constant one. This is
    the Householder reflection that takes it to the first axis.
    """
    if direction is None:
        return values[:, 1:] - values[:, :1] / (1 + values.shape[1] ** 0.5)
    return values[:, 1:] - direction[:, 1:] * (values[:, :1] / (1 + direction[:, :1]))


def from_coordinates(coordinates: Tensor) -> Tensor:
    """The columns ``(n, M, d)`` of sum zero that `drop_direction` maps to these coordinates."""
    root = (coordinates.shape[1] + 1) ** 0.5
    first = -coordinates.sum(1, keepdim=True) / root
    return torch.cat([first, coordinates + first / (1 + root)], 1)


def rotate(values: Tensor, draws: Tensor) -> Tensor:
    """Apply a uniformly random orthogonal Q with Q1 = 1, made from normal ``(n, M-1, M-1)``."""
    orthogonal, triangle = torch.linalg.qr(draws)
    orthogonal = orthogonal * diagonal(triangle).sign()[:, None]  # QR's own signs are not uniform.
    mean = values.mean(1, keepdim=True)
    return mean + from_coordinates(orthogonal @ drop_direction(values - mean))
