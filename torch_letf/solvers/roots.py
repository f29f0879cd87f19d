"""Functions of a positive semi-definite G, as products where its norm allows."""

from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torch_letf.core.linalg import eigh, identity
from torch_letf.core.modes import compiling, static
from torch_letf.core.precision import product
from torch_letf.core.tracing import Tensors, constant, routine, with_derivative

WEAK = 4.0
"""The norm up to which `shrinkage` holds. Most sites of a localized filter are below it."""

MILD = 100.0
"""The norm up to which `inverse_root` needs no eigendecomposition."""


def shrinkage(gram: Tensor) -> Tensor:
    """φ(G) = (I − (I + G)^(-1/2)) / G, by Paterson and Stockmeyer's scheme for a polynomial."""
    table = _coefficients(6 if gram.dtype == torch.float64 else 4)
    eye = identity(gram.shape[1], gram)
    powers = [eye.expand_as(gram), gram * (2 / WEAK) - eye]
    for _ in range(len(table) - 1):
        powers.append(product(powers[-1], powers[1]))
    *low, high = powers
    if compiling():
        blocks = [reduce(torch.add, map(torch.mul, low, row)) for row in table]
    else:
        mixed = product(gram.new_tensor([table]), torch.stack(low).view(1, len(low), -1))
        blocks = list(mixed.view(len(low), *gram.shape).unbind())
    result = blocks.pop()
    for block in reversed(blocks):
        result = product(result, high) + block
    return result


def _fit(side: int) -> tuple[tuple[float, ...], ...]:
    """φ's Chebyshev series on [0, WEAK] as powers of x = 2 g / WEAK − 1, in rows of ``side``.

    It is cut from the Taylor series, whose terms have no rounding that the change of basis would
    blow up: φ(g) = ∫ (1 + g sin²θ)⁻¹ sin²θ dθ / π over half a circle.
    """
    sines = np.sin((np.arange(200) + 0.5) * np.pi / 200) ** 2
    ratio = sines * WEAK / (2 + sines * WEAK)
    taylor = (2 / WEAK * ratio * (-ratio) ** np.arange(120)[:, None]).mean(1)
    series = np.polynomial.chebyshev.poly2cheb(taylor)[: side**2]
    return tuple(map(tuple, np.polynomial.chebyshev.cheb2poly(series).reshape(side, side).tolist()))


_TABLES: dict[int, tuple[tuple[float, ...], ...]] = {}


@static
def _coefficients(side: int) -> tuple[tuple[float, ...], ...]:
    return _TABLES.get(side) or _TABLES.setdefault(side, _fit(side))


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
