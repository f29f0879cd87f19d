"""Batched linear algebra whose derivatives stay finite at repeated eigenvalues."""

import math

import torch
from torch import Tensor

from torch_letf.core import products
from torch_letf.core.batch import Batch
from torch_letf.core.memory import check_matrices
from torch_letf.core.modes import capturing, compiling, exporting, needs_grad, traced
from torch_letf.core.precision import cast_like, has_float64, product, to_float64, to_linalg_device
from torch_letf.core.tracing import Tensors, constant, patch, routine, with_derivative

# cuSOLVER's batched eigh is reported to take 4 GB of workspace for 16,000 matrices, and its SVD
# loops over matrices with a side above 32. Before torch 2.12 its eigh does too.
_MATRICES_A_CALL = 2**10
_LARGEST_BATCHED_SVD = 32
_LARGEST_BATCHED_EIGH = math.inf if torch.__version__ >= "2.12" else 32
_LARGEST_UNROLLED = 64  # The side of a factorisation that an exported program spells out.


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def diagonal(matrices: Tensor) -> Tensor:
    """A view of the diagonals."""
    return matrices.diagonal(dim1=-2, dim2=-1)


def norm(matrices: Tensor, keepdim: bool = False) -> Tensor:
    """The Frobenius norms."""
    return torch.linalg.vector_norm(matrices, dim=(-2, -1), keepdim=keepdim)


def length_of(vectors: Tensor, dim: int) -> Tensor:
    """Euclidean lengths, with ``dim`` kept. At zero, torch's own has a second derivative of NaN."""
    if not needs_grad(vectors) and (traced() or vectors.stride(dim) == 1):  # Else it is slow.
        return torch.linalg.vector_norm(vectors, dim=dim, keepdim=True)
    squares = (vectors * vectors).sum(dim, keepdim=True)
    zero = squares == 0
    return (squares + zero).sqrt().masked_fill(zero, 0.0)


def hypot(a: Tensor, b: Tensor) -> Tensor:
    """√(a² + b²) without overflow, also for ONNX, which lacks this operator."""
    if not exporting():
        return a.hypot(b)
    sides = torch.stack(torch.broadcast_tensors(a, b))
    unit = magnitude(sides, 0)
    return (length_of(sides / unit, 0) * unit)[0]


def magnitude(tensor: Tensor, dim: int | tuple[int, ...] = (-2, -1)) -> Tensor:
    """The largest absolute value, as a constant to divide by: 1 where there is nothing."""
    largest = tensor.detach().abs().amax(dim, keepdim=True)
    return torch.threshold(largest, torch.finfo(tensor.dtype).tiny, 1.0)


def rows_of(values: Tensor, batch: Batch) -> Tensor:
    """``(..., M, N)`` as ``(..., N, M)``, and contiguous unless it is too small to repay a copy."""
    if not batch.traced and values.numel() <= 256:
        return values.mT
    if values.requires_grad and values.is_contiguous():
        # This gives the gradient the same order. Transposed, it slows a model's backward pass.
        values = values.flatten(-2).view(values.shape)
    return values.mT.contiguous()


def centred(values: Tensor, dim: int = -2) -> tuple[Tensor, Tensor]:
    """The members' mean and anomalies. A constant of any size has anomalies of exactly zero."""
    first = _first_member(values, dim)
    shifted = values - first
    total, share = shifted.sum(dim, keepdim=True), 1 / values.shape[dim]  # Faster than mean.
    return first.add(total, alpha=share), shifted.sub_(total, alpha=share)


def anomalies_of(values: Tensor, dim: int = -2) -> Tensor:
    """The second part of `centred`."""
    shifted = values - _first_member(values, dim)
    return shifted.sub_(shifted.sum(dim, keepdim=True), alpha=1 / values.shape[dim])


def _first_member(values: Tensor, dim: int) -> Tensor:
    """As a constant. It cancels from the results, so its gradient would only cost time."""
    return (values.detach() if values.requires_grad else values).narrow(dim, 0, 1)


def spread_of(anomalies: Tensor, dim: int = -2) -> Tensor:
    """The standard deviation over M − 1, with ``dim`` kept. Its squares do not overflow."""
    root = (anomalies.shape[dim] - 1) ** 0.5
    if anomalies.is_cpu and not traced():  # It is quicker to look whether they have.
        length, numbers = length_of(anomalies, dim), torch.finfo(anomalies.dtype)
        in_range = length.clamp(numbers.tiny**0.5 / numbers.eps, numbers.max) == length
        if in_range.all():
            return length / root
        unit = magnitude(anomalies, dim).masked_fill(in_range, 1.0)
    else:
        unit = magnitude(anomalies, dim)
    return length_of(anomalies / unit, dim) / root * unit


def solve(matrices: Tensor, right: Tensor) -> Tensor:
    """``matrices⁻¹ right``. A singular matrix gives non-finite numbers and no exception."""
    # torch would take one M × M right side for a batch of vectors if the batch had M entries.
    right = right.expand(matrices.shape[0], -1, -1)
    if matrices.shape[-1] > 128 and matrices.shape[0] > 1 and matrices.device.type == "cpu":
        # MKL's batched LU can hang on large matrices once torch.set_num_threads has been called.
        pairs = zip(matrices, right, strict=True)
        return torch.stack([torch.linalg.solve_ex(*pair).result for pair in pairs])
    return torch.linalg.solve_ex(matrices, right).result


def inverse(matrices: Tensor) -> Tensor:
    """Of well-conditioned matrices, with derivatives of every kind and no wait for the device."""
    if (capturing() and exporting()) or not has_float64(matrices.device.type):
        return products.inverse(matrices)
    return torch.linalg.inv_ex(matrices).inverse


def is_spelled_out(matrices: Tensor) -> bool:
    """Whether their factorisation is written as products, which ONNX can take."""
    return capturing() and exporting() and matrices.shape[-1] <= _LARGEST_UNROLLED


def cholesky(matrices: Tensor) -> Tensor:
    """The lower factor, without an exception or a wait for the device."""
    if is_spelled_out(matrices):
        return products.cholesky(matrices)
    return torch.linalg.cholesky_ex(matrices)[0]


def solve_lower(lower: Tensor, right: Tensor) -> Tensor:
    if is_spelled_out(lower):
        return products.solve_lower(lower, right)
    return torch.linalg.solve_triangular(lower, right, upper=False)


def solve_positive(matrices: Tensor, right: Tensor) -> Tensor:
    """`solve` for symmetric positive definite matrices."""
    if capturing():
        return product(inverse(matrices), right)
    # The backward pass has products.
    widen = to_float64 if needs_grad(matrices, right) else to_linalg_device
    return cast_like(torch.cholesky_solve(widen(right), cholesky(widen(matrices))), right)


def eigh(matrices: Tensor) -> Tensors:
    """The eigenvalues ``(n, 1, k)`` and vectors of positive semi-definite matrices."""
    finite = to_linalg_device(finite_part(matrices))
    if finite.shape[1] > _LARGEST_BATCHED_EIGH:
        finite = finite.cpu()
    if finite.shape[0] <= _MATRICES_A_CALL:
        values, vectors = torch.linalg.eigh(finite)
    else:
        parts = zip(*map(torch.linalg.eigh, finite.split(_MATRICES_A_CALL)), strict=True)
        values, vectors = map(torch.cat, parts)
    return cast_like(values, matrices).clamp_min(0).unsqueeze(1), cast_like(vectors, matrices)


def svd(matrices: Tensor) -> Tensors:
    """U, the singular values ``(n, 1, columns)`` and Vᵀ, of tall or square matrices."""
    matrices, basis = finite_part(matrices), None
    small = matrices
    if matrices.device.type != "cpu" and matrices.shape[1] > _LARGEST_BATCHED_SVD:
        if matrices.shape[2] > _LARGEST_BATCHED_SVD:
            small = matrices.cpu()  # LAPACK's loop has no kernel launches.
        else:
            basis = orthonormal_basis(matrices)
            small = product(basis.mT, matrices)
    factors = torch.linalg.svd(to_linalg_device(small), full_matrices=False)
    u, s, vh = (cast_like(x, matrices) for x in factors)
    return u if basis is None else product(basis, u), s[:, None], vh


def orthonormal_basis(columns: Tensor) -> Tensor:
    """The Q of a QR factorisation with no negative diagonal, at any rank. It has no derivative."""
    if capturing():
        return cast_like(_cholesky_qr(columns), columns)
    function = householder_basis if columns.device.type == "cpu" else _cholesky_basis
    return constant(function, columns)[0]


@routine
def householder_basis(columns: Tensor) -> Tensors:
    basis, triangle = torch.linalg.qr(to_linalg_device(columns))
    return [cast_like(basis.where(diagonal(triangle)[:, None] >= 0, -basis), columns)]


def _cholesky_qr(columns: Tensor) -> Tensor:
    """Two passes of Cholesky QR in float64. On CUDA torch's own QR loops over its matrices."""
    basis = to_float64(columns / magnitude(columns, 1))
    eye = identity(basis.shape[2], basis)
    for ridge in (1e-14 * basis.shape[1], 0.0):
        basis = solve_lower(cholesky(basis.mT @ basis + ridge * eye), basis.mT).mT
    return basis


def _cholesky_basis(columns: Tensor) -> Tensors:
    basis = _cholesky_qr(columns)
    error = norm(basis.mT @ basis - identity(basis.shape[2], basis))
    deficient = ~(error < 1e-13).to(columns.device)
    return patch(deficient, lambda: [cast_like(basis, columns)], householder_basis, [columns])


def polar(matrices: Tensor) -> Tensor:
    """U Vᵀ of the singular value decomposition of tall or square ``(n, rows, columns)``.

    It is the nearest matrix with orthonormal columns, and has them at any rank.
    """
    matrices = matrices / magnitude(matrices)
    if matrices.shape[-1] == 1:
        column = matrices.where(matrices.any(-2, keepdim=True), 1.0)
        return column * column.square().sum(-2, keepdim=True).rsqrt()
    if capturing():
        return products.polar(matrices)
    u, s, vh = constant(svd, matrices)
    eps = torch.finfo(matrices.dtype).eps
    saved = matrices.detach(), u, s, vh
    return with_derivative(product(u, vh), [matrices], polar_derivative, saved, eps)


@routine
def polar_derivative(
    grad: Tensor, matrices: Tensor, u: Tensor, s: Tensor, vh: Tensor, eps: float
) -> Tensors:
    # A singular value is lost if it is below the rounding of the columns that it is made of.
    # The factor is arbitrary in such directions, which get no gradient.
    noise = (vh.abs() * matrices.abs().amax(-2, keepdim=True)).sum(-1)[:, None] * 8 * eps
    s = s.where(s > noise + torch.finfo(s.dtype).tiny ** 0.5, 0.0)
    rotated = grad @ vh.mT
    inside = u.mT @ rotated
    result = u @ ((inside - inside.mT) / (s + s.mT).where(s + s.mT > 0, torch.inf))
    if u.shape[-2] > u.shape[-1]:
        result = result + (rotated - u @ inside) / s.where(s > 0, torch.inf)
    return [result @ vh]


def to_coordinates(columns: Tensor) -> Tensor:
    """Orthonormal coordinates ``(n, M - 1, d)`` of columns ``(n, M, d)`` that sum to zero.

    This is the Householder reflection that takes the constant vector to the first axis.
    """
    return columns[:, 1:] - columns[:, :1] / (1 + columns.shape[1] ** 0.5)


def from_coordinates(coordinates: Tensor) -> Tensor:
    """The inverse of `to_coordinates`."""
    root = (coordinates.shape[1] + 1) ** 0.5
    first = -coordinates.sum(1, keepdim=True) / root
    return torch.cat([first, coordinates + first / (1 + root)], 1)


def random_rotation(batch: Batch, members: int) -> Tensor:
    """A uniformly distributed orthogonal matrix for `rotate`, ``(batch, M - 1, M - 1)``."""
    check_matrices(members, batch.like, kept=batch.size)
    return orthonormal_basis(batch.random(torch.randn, members - 1, members - 1))


def rotate(anomalies: Tensor, rotation: Tensor) -> Tensor:
    """Mix rows of anomalies ``(n, d, M)`` by an orthogonal ``(n, M - 1, M - 1)``."""
    return from_coordinates(product(rotation, to_coordinates(anomalies.mT))).mT


def finite_part(tensor: Tensor) -> Tensor:
    """With zero for every number that is not finite."""
    if compiling():  # The compiler would test for NaN one number at a time, in each loop.
        return tensor.where(tensor.abs() < torch.inf, 0.0)
    return tensor.nan_to_num(0.0, 0.0, 0.0)


def all_finite(tensor: Tensor, batch: Batch | None = None) -> bool:
    """True only if every number is known to be finite. One pass, and a wait for the device."""
    if traced() if batch is None else batch.traced:
        return False
    return math.isfinite((tensor if tensor.numel() == 1 else tensor.sum()).item())


def positive_root(values: Tensor) -> Tensor:
    """The root where positive, and else zero. Unlike ``sqrt``, it has a finite gradient there."""
    positive = values > 0
    return values.where(positive, 1.0).sqrt() * positive
