"""The Kalman update in the space of the members.

Y ``(n, k, M)`` holds the whitened anomalies of the predicted observations, E ``(n, k, q)`` whitened
innovations, and the *strength* c ``(n, 1, 1)`` is the likelihood's share over M − 1. Then

    w = c (I + c YᵀY)⁻¹ Yᵀ E    and    T = (I + c YᵀY)^(-1/2)

move anomalies X ``(n, d, M)`` to X w + X T. The work uses the smaller of the Gram matrices c Y Yᵀ
and c YᵀY, and each problem takes the cheapest method that is exact at its norm.
"""

import torch
from torch import Tensor

from torch_letf.core.linalg import (
    cholesky,
    diagonal,
    finite_part,
    identity,
    magnitude,
    norm,
    solve_lower,
    solve_positive,
)
from torch_letf.core.modes import capturing, needs_grad, traced
from torch_letf.core.precision import cast_like, product, to_float64
from torch_letf.core.tracing import Tensors, patch, routine
from torch_letf.solvers import fixed, ill_conditioned
from torch_letf.solvers.roots import MILD, WEAK, inverse_root, weak_functions
from torch_letf.solvers.spectral import SpectralUpdate

STIFF = 1e6
"""The norm beyond which the Gram matrix has lost too many digits, even in float64."""

WILD = 1e8
"""Likewise for c |E|², if the method mixes the innovations."""


def update(y: Tensor, e: Tensor, c: Tensor, x: Tensor, moderate: bool = False) -> Tensor:
    """X (D − I): that is X w 1ᵀ + X (T − I), or X w if each member has its own innovation.

    ``moderate`` says that the squares of Y are far from overflow.
    """
    if y.shape[1] == 1:
        return _by_one_value(y, e, c, x, moderate)[0]
    if capturing():
        return _joined(*fixed.kalman_update(y, e, c, x))
    spectral = needs_grad(y, e, c, x) and not traced()
    if spectral and x.shape[1] >= min(y.shape[1:]):  # Polynomials pay only for a few rows.
        return _by_spectrum(y, e, c, x)[0]
    products = gram(y)
    strong = beyond(WEAK, products, c)

    def weak() -> Tensors:
        strength = _unless(strong, c)
        small = strength * finite_part(products)
        if y.shape[1] >= y.shape[2]:  # Then T is I − G φ(G).
            inverse, shrunk = weak_functions(small, x)
            return product(inverse, product(y.mT, strength * e)), product(-shrunk, small)
        inverse, shrunk = weak_functions(small, strength * product(x, y.mT))
        return product(inverse, e), product(-shrunk, y)

    if spectral:
        return patch(strong, lambda: [_joined(*weak())], _by_spectrum, (y, e, c, x))[0]
    eps = torch.finfo(y.dtype).eps
    return _joined(*patch(strong, weak, kalman_update, (y, e, c, x), MILD, eps))


def _joined(shift: Tensor, change: Tensor) -> Tensor:
    """`update`, from X w and X (T − I)."""
    return shift + change if shift.shape[2] == 1 else shift


def scored_update(y: Tensor, e: Tensor, c: Tensor, x: Tensor, moderate: bool) -> Tensors:
    """`update` and then `negative_log_likelihood`, with what they have in common done once."""
    if not traced():
        if y.shape[1] == 1:
            return _by_one_value(y, e, c, x, moderate, scored=True)
        if needs_grad(y, e, c, x):
            return _by_spectrum(y, e, c, x, scored=True)
    return update(y, e, c, x, moderate), negative_log_likelihood(y, e, c, moderate)


def _by_one_value(
    y: Tensor, e: Tensor, c: Tensor, x: Tensor | None, moderate: bool, scored: bool = False
) -> Tensors:
    """The closed forms: of the update if there is an ``x``, and then of the score if wanted."""
    y, e, unit = (y, e, 1.0) if moderate else _scaled(y, e)
    weighed = c * y
    total = (weighed * y).sum(2, keepdim=True) + unit * unit
    found, ratio = [], e / total
    if x is not None:
        cross, root = (x * weighed).sum(2, keepdim=True), total.sqrt()
        shrink = total + (root if moderate else unit * root)
        found = [cross * (ratio.addcdiv(y, shrink, value=-1) if e.shape[2] == 1 else ratio)]
    if scored:
        half = total.log().addcmul(ratio, e * c, value=y.shape[2] - 1) / 2
        found.append((half - unit.log() if isinstance(unit, Tensor) else half).view(-1))
    return found


def _by_spectrum(y: Tensor, e: Tensor, c: Tensor, x: Tensor, scored: bool = False) -> Tensors:
    """For autograd, which would need the eigenvalues after any other method too."""
    products, eps = gram(to_float64(y.detach())), torch.finfo(y.dtype).eps
    rare = cast_like(_defeats_eigh(products, to_float64(e), to_float64(c)), y)

    if not rare.any():
        return SpectralUpdate.apply(y, e, c, x, products)[: 1 + scored]

    def common() -> Tensors:
        given = [_unless(rare, part) for part in (y, e, c)]
        return SpectralUpdate.apply(*given, x, products)[: 1 + scored]

    def stiff(y: Tensor, e: Tensor, c: Tensor, x: Tensor) -> Tensors:
        change = _joined(*kalman_update(y, e, c, x, 2 * STIFF, eps))
        return [change, *kalman_energy(y, e, c, eps)] if scored else [change]

    return patch(rare, common, stiff, (y, e, c, x))


def _defeats_eigh(products: Tensor, e: Tensor, c: Tensor) -> Tensor:
    """Where a `gram` is stiff, or its eigenvectors would spread one wild innovation's rounding."""
    length, c = norm(e.detach()), c.detach().view(-1)
    size = norm(products.detach()).maximum(length * length * (STIFF / WILD))
    return (size * c).nan_to_num(torch.inf).gt(STIFF) & c.bool()


def mend_stiff(D: Tensor, y: Tensor, e: Tensor, dtype: torch.dtype) -> Tensor:
    """The plain formula's D for c = 1, but found anew where the Gram matrix has lost its digits."""
    c, eye = y.new_ones(y.shape[0], 1, 1), identity(y.shape[2], y).expand_as(D)
    stiff, settings = _defeats_eigh(gram(y.detach()), e, c), (2 * STIFF, torch.finfo(dtype).eps)

    def plain() -> Tensors:
        return torch.zeros_like(D[..., :1]), D - eye

    shift, change = patch(stiff, plain, kalman_update, (y, e, c, eye), *settings)
    return eye + shift + change


def perturbed(y: Tensor, e: Tensor, c: Tensor, noise: Tensor) -> Tensor:
    """Each member's own innovation. A share of the likelihood has errors of 1 / share."""
    share = c * (y.shape[2] - 1)
    return e - y + noise * share.where(share > 0, 1.0).rsqrt()


@routine
def kalman_update(y: Tensor, e: Tensor, c: Tensor, x: Tensor, most: float, eps: float) -> Tensors:
    """X w and X (T − I) by the method for norms up to ``most``, which hands larger ones on."""
    inputs = y, e, c, x
    y, e, c, x = inputs if most <= MILD else map(to_float64, inputs)
    if most > STIFF:
        found = ill_conditioned.update(c.sqrt() * y, c.sqrt() * e, x, eps)
        return [cast_like(part, inputs[0]) for part in found]
    products = gram(y)
    larger = beyond(most, products, c) if most <= MILD else _defeats_eigh(products, e, c)

    def common() -> Tensors:
        strength = _unless(larger, c)
        root = inverse_root(strength * finite_part(products), mild=most <= MILD)
        return [cast_like(part, inputs[0]) for part in _apply(y, e, strength, x, root)]

    further = STIFF if most <= MILD else 2 * STIFF
    return patch(cast_like(larger, inputs[0]), common, kalman_update, inputs, further, eps)


def _apply(y: Tensor, e: Tensor, c: Tensor, x: Tensor, root: Tensor) -> Tensors:
    """X w and X (T − I), given R = (I + G)^(-1/2)."""
    if y.shape[1] >= y.shape[2]:  # Then T is R.
        spread = product(x, root)
        return product(product(spread, root), product(y.mT, c * e)), spread - x
    # Otherwise T = I − c Yᵀ R² (I + R)⁻¹ Y.
    gain = product(product(product(c * x, y.mT), root), root)
    reduced = solve_positive(root + identity(root.shape[1], root), gain.mT).mT
    return product(gain, e), product(-reduced, y)


def negative_log_likelihood(y: Tensor, e: Tensor, c: Tensor, moderate: bool = False) -> Tensor:
    """(c eᵀ (I + c Y Yᵀ)⁻¹ e (M − 1) + log det(I + c Y Yᵀ)) / 2: the innovation's −log density."""
    if y.shape[1] == 1:
        return _by_one_value(y, e, c, None, moderate, scored=True)[0]
    if capturing():
        return fixed.negative_log_likelihood(y, e, c)
    inputs, eps, free = (y, e, c), torch.finfo(y.dtype).eps, y.shape[2] - 1
    y, e, c = map(to_float64, inputs)
    products = gram(y)
    stiff = beyond(STIFF, products, c)

    def common() -> Tensors:
        strength = _unless(stiff, c)
        root = cholesky(strength * finite_part(products) + identity(products.shape[1], y))
        error = _unless(stiff, e)
        if y.shape[1] <= free:
            misfit = solve_lower(root, error).square().sum((1, 2))
        else:
            # The least of |e − Y w|² + |w|² / c, which does not cancel as Woodbury's form does.
            w = torch.cholesky_solve(product(y.mT, error), root)
            left = error - product(y, strength * w)
            misfit = left.square().sum((1, 2)) + (strength * w * w).sum((1, 2))
        value = misfit * strength.view(-1) * free / 2 + diagonal(root).log().sum(1)
        return [cast_like(value, inputs[0])]

    return patch(cast_like(stiff, inputs[0]), common, kalman_energy, inputs, eps)[0]


@routine
def kalman_energy(y: Tensor, e: Tensor, c: Tensor, eps: float) -> Tensors:
    root = to_float64(c).sqrt()
    right = root * (y.shape[2] - 1) ** 0.5 * to_float64(e)
    return [cast_like(ill_conditioned.negative_log_likelihood(root * to_float64(y), right, eps), y)]


def gram(y: Tensor) -> Tensor:
    """The smaller of Y Yᵀ and YᵀY."""
    y = y if y.shape[1] < y.shape[2] else y.mT
    if not needs_grad(y):
        return product(y, y.mT)
    half = product(y, y.detach().mT)  # By symmetry, one product gives both factors' gradients.
    return half + (half - half.detach()).mT


def beyond(limit: float, products: Tensor, c: Tensor) -> Tensor:
    """Where the norm of c times a `gram` exceeds the limit, or overflows."""
    c = c.detach().view(-1)
    return ~(norm(products.detach()) * c <= limit) & (c > 0)


def _unless(rare: Tensor, tensor: Tensor) -> Tensor:
    return tensor.masked_fill(rare.view(-1, 1, 1), 0.0)


def _scaled(y: Tensor, e: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
    """One row times a unit in which neither its square nor the unit's leaves the dtype's range."""
    unit = magnitude(y, 2).clamp_min(1).rsqrt()
    return y * unit, e * unit, unit
