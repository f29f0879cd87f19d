"""Functions of a positive semi-definite G, as products where its norm allows."""

from functools import reduce

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from torch_letf.core.linalg import eigh, identity
from torch_letf.core.modes import compiling, exporting, needs_grad
from torch_letf.core.precision import product
from torch_letf.core.private import transformed
from torch_letf.core.tracing import Tensors, constant, routine, with_derivative
from torch_letf.core.uploads import upload_once

WEAK = 4.0
"""The norm up to which `weak_functions` holds. Most sites of a localized filter are below it."""

MILD = 100.0
"""The norm up to which `inverse_root` needs no eigendecomposition."""

# Up to this side a library's product is mostly overhead, and from so many on it pays to avoid it.
_SMALL, _LONG = 10, 200


def weak_functions(gram: Tensor, rows: Tensor) -> Tensors:
    """``rows`` times (I + G)⁻¹, and times φ(G) = (I − (I + G)^(-1/2)) / G.

    Both are polynomials in x = 2 G / `WEAK` − I, by Paterson and Stockmeyer's scheme: the low
    powers act on the rows, and one high power joins their combinations. With more rows than
    columns, they act on the identity.
    """
    side, eye = 6 if gram.dtype == torch.float64 else 4, identity(gram.shape[1], gram)
    x, many, times = torch.add(-eye, gram, alpha=2 / WEAK), rows.shape[1] > gram.shape[1], product
    first = eye.expand_as(gram) if many else rows
    if across := _pays_across(gram, rows):
        first, x, times = _across(first), _across(x), _times_across
    low = [first, x if many else times(first, x)]
    while len(low) < side:
        low.append(times(low[-1], x))
    half = low[side // 2] if many else reduce(times, [x] * (side // 2))
    high = times(half, half)
    *blocks, both = _combinations(low, 0 if across else 1)
    for block in blocks[::-1]:
        both = times(both, high) + block
    parts = (_laid_out(both.permute(2, 0, 1)) if across else both).chunk(2, 1)
    return [product(rows, part) for part in parts] if many else parts


def _pays_across(gram: Tensor, rows: Tensor) -> bool:
    """Whether to lay the problems along the last axis, where tiny matrices vectorise.

    A backward pass through that layout loses more than the forward one gains.
    """
    if not gram.is_cpu or needs_grad(gram, rows) or exporting() or (compiling() and transformed()):
        return False
    return gram.shape[1] <= _SMALL and (compiling() or gram.shape[0] >= _LONG)


def _across(matrices: Tensor) -> Tensor:
    return _laid_out(matrices.flatten(1).T).unflatten(0, matrices.shape[1:])


def _laid_out(tensor: Tensor) -> Tensor:
    """Contiguous. The compiler would choose its own order in memory, unless strides are named."""
    tensor = tensor.contiguous()
    return tensor.as_strided(tensor.shape, tensor.stride()) if compiling() else tensor


def _times_across(left: Tensor, right: Tensor) -> Tensor:
    if compiling() or left.shape[0] <= 2:
        return (left.unsqueeze(2) * right).sum(1)
    (first, *columns), (top, *rows) = left.unsqueeze(2).unbind(1), right.unbind()
    total, add = first * top, Tensor.addcmul if transformed() else Tensor.addcmul_
    for column, row in zip(columns, rows, strict=True):
        total = add(total, column, row)
    return total


def _combinations(terms: Tensors, dim: int) -> Tensors:
    """Each pair of the `_fit`'s rows applied to the terms, side by side along ``dim``."""
    side, like = len(terms), terms[0]
    table = upload_once(_FITS[side], like)
    flat = product(table[None], torch.stack(list(terms)).view(1, side, -1))
    pairs = flat.view(side, 2, *like.shape)
    return pairs.movedim(1, dim + 1).flatten(dim + 1, dim + 2).unbind()


def _fit(side: int) -> np.ndarray:
    """The two Chebyshev series as powers of x, in rows of ``side``, taken from each in turn.

    They are cut from the Taylor series, whose terms have no rounding that the change of basis would
    blow up. φ(g) is the mean of s / (1 + g s) for s = sin²θ around a circle.
    """
    sines = np.append(1.0, np.sin((np.arange(200) + 0.5) * np.pi / 200) ** 2)
    ratio = sines * WEAK / (2 + sines * WEAK)
    terms = 2 / WEAK * ratio * (-ratio) ** np.arange(120)[:, None]
    taylor = terms[:, 0], terms[:, 1:].mean(1)
    cut = [chebyshev.cheb2poly(chebyshev.poly2cheb(series)[: side**2]) for series in taylor]
    return np.reshape(cut, (2, side, side)).swapaxes(0, 1).reshape(-1, side)


_FITS = {side: torch.from_numpy(_fit(side)) for side in (4, 6)}


def inverse_root(gram: Tensor, mild: bool) -> Tensor:
    """(I + G)^(-1/2). ``mild`` says that no norm exceeds `MILD`."""
    (root,) = constant(_newton_schulz if mild else _by_eigenvalues, gram)
    return with_derivative(root, [gram], inverse_root_derivative, [gram.detach()])


def _by_eigenvalues(gram: Tensor) -> Tensors:
    values, vectors = eigh(gram)
    return [(vectors * (1 + values).rsqrt()) @ vectors.mT]


@routine
def inverse_root_derivative(grad: Tensor, gram: Tensor) -> Tensors:
    values, vectors = eigh(gram)
    roots = (1 + values).sqrt()
    # The divided differences of 1 / √x, in a form that does not cancel.
    slopes = -1 / (roots * roots.mT * (roots + roots.mT))
    return [vectors @ (slopes * (vectors.mT @ grad @ vectors)) @ vectors.mT]


def _newton_schulz(gram: Tensor) -> Tensors:
    """The coupled iteration, rescaled at each step for eigenvalues between 1 and 1 + `MILD`."""
    eye, low = identity(gram.shape[-1], gram), (1 + MILD) ** -0.5
    root, inverse = (gram + eye) * low, (eye * low).expand_as(gram)
    while 1 - low >= 16 * torch.finfo(gram.dtype).eps:
        gain = (3 / (1 + low + low**2)) ** 0.5
        low = gain * low * (3 - (gain * low) ** 2) / 2
        step = torch.baddbmm(eye, inverse, root, beta=1.5 * gain, alpha=-(gain**3) / 2)
        root, inverse = torch.bmm(root, step), torch.bmm(step, inverse)
    return [inverse]
