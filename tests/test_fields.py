"""The two partial differential equations."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.sparse import diags, kronsum
from scipy.sparse.linalg import splu
from support import close, randn

from torch_letf.models import KuramotoSivashinsky, QuasiGeostrophic


def test_kuramoto_sivashinsky_converges_to_scipys_solution_at_fourth_order():
    x, k = np.arange(64) * np.pi / 2, np.append(np.arange(32) / 16, 0)
    start = np.cos(x / 16) * (1 + np.sin(x / 16))

    def slope(_, u):
        return np.fft.irfft((k**2 - k**4) * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u**2))

    exact = solve_ivp(slope, (0, 10), start, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    coarse, fine = (
        np.abs(KuramotoSivashinsky(10 / n, n)(start).numpy() - exact).max() for n in (40, 80)
    )
    assert fine < 5e-6
    assert 11 < coarse / fine < 20


def test_the_ocean_equals_scipys_integration_of_the_textbook_stencils():
    n, h, F, r, A = 17, 1 / 16, 1600, 1e-2, 1e-7
    second = diags([1.0, -2, 1], [-1, 0, 1], (n - 2, n - 2)) / h**2
    laplacian = kronsum(second, second).tocsc()
    helmholtz = (laplacian - F * diags(np.ones((n - 2) ** 2))).tocsc()
    wind = np.repeat(2 * np.pi * np.sin(2 * np.pi * np.arange(1, n - 1) * h), n - 2)

    def shifts(flat):
        u = np.pad(flat.reshape(n - 2, n - 2), 1)
        return lambda dx, dy: u[1 + dy : n - 1 + dy, 1 + dx : n - 1 + dx].ravel()

    def slope(_, q):
        psi = splu(helmholtz).solve(q)
        a, b, total = shifts(psi), shifts(q), 0
        for x, y in ((1, 0), (0, 1), (-1, 0), (0, -1)):  # Arakawa's nine points, by quarter turns.
            left, right = (-y, x), (y, -x)
            ahead_left, ahead_right = (x - y, y + x), (x + y, y - x)
            total += b(x, y) * (a(*right) + a(*ahead_right) - a(*left) - a(*ahead_left))
            total += b(*ahead_left) * (a(x, y) - a(*left))
        damping = laplacian @ (laplacian @ (laplacian @ psi))
        return -(a(1, 0) - a(-1, 0)) / (2 * h) - r * total / (12 * h**2) - A * damping - wind

    start = randn(n - 2, n - 2).numpy() / 5
    q = solve_ivp(slope, (0, 1), helmholtz @ start.ravel(), "DOP853", rtol=1e-10).y[:, -1]
    found = QuasiGeostrophic(0.01, 100, rossby=r, friction=A)(np.pad(start, 1).ravel())
    expected = np.pad(splu(helmholtz).solve(q).reshape(n - 2, n - 2), 1)
    assert np.abs(expected[1:-1, 1:-1] - start).max() > 0.05
    close(found, expected.ravel(), 1e-6)


@pytest.mark.parametrize("model", [KuramotoSivashinsky(), QuasiGeostrophic(steps=1)], ids=repr)
def test_both_are_batched_and_differentiable(model):
    states = randn(2, 3, 36) / 3
    close(model(states)[1, 2], model(states[1, 2]))
    close(model(states.float()), model(states), 1e-5)
    assert torch.autograd.gradcheck(model, states[0].requires_grad_(), fast_mode=True)
