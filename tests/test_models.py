from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from support import close, randn, seeded
from torch.autograd import forward_ad

from torch_letf.models import Lorenz63, Lorenz96, SceneWalk

EXTENT = (1.0, 7.0, -2.0, 2.0)
CONSTANTS = {
    "omega_a": 9.0,
    "omega_f": 2.0,
    "sigma_a": 2.0,
    "sigma_f": 1.0,
    "gamma": 1.5,
    "lam": 0.8,
    "c_inhib": 0.5,
    "eta": 0.01,
    "zeta": 0.07,
}
SALIENCY = np.random.default_rng(0).random((4, 6))
POSITIONS = np.array([[2.2, 0.3], [5.9, -1.2], [9.0, 1.9], [1.1, -0.4]])  # One is outside.
DURATIONS = np.array([0.2, 0.0, 0.35, 0.1])


def lorenz63(_, z):
    return [10 * (z[1] - z[0]), z[0] * (28 - z[2]) - z[1], z[0] * z[1] - 8 / 3 * z[2]]


def lorenz96(_, z):
    return (np.roll(z, -1) - np.roll(z, 2)) * np.roll(z, 1) - z + 8


@pytest.mark.parametrize(
    ("make", "tendency", "size", "steps"),
    [(Lorenz63, lorenz63, 3, 12), (Lorenz96, lorenz96, 9, 11)],
)
def test_lorenz_models_solve_their_equations_to_fourth_order(make, tendency, size, steps):
    state = 5 * randn(size)
    exact = solve_ivp(tendency, (0, steps / 100), state.numpy(), rtol=1e-13, atol=1e-13).y[:, -1]
    coarse, fine = (
        np.abs(m(state).numpy() - exact).max() for m in (make(), make(0.005, 2 * steps))
    )
    assert coarse < 1e-3
    assert 12 < coarse / fine < 20


@pytest.mark.parametrize(("make", "name", "size"), [(Lorenz63, "rho", 3), (Lorenz96, "forcing", 5)])
def test_a_constant_can_differ_by_member(make, name, size):
    states, values = randn(2, 4, size), 8 + randn(4)
    found = make(**{name: values})(states)
    for member, value in enumerate(values.tolist()):
        close(found[:, member], make(**{name: value})(states[:, member]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_lorenz_members_result_has_the_same_bits_in_any_batch_and_with_a_gradient(dtype):
    model, states = Lorenz63(sigma=9.7, rho=27.1), (5 * randn(12_000, 3)).to(dtype)
    states[1], states[2, 0] = np.nan, np.inf
    given, many = states.clone(), model(states)
    for rows in (0, slice(0), slice(3, 4), slice(37), slice(0, 2000, 2)):
        for few in (model(states[rows]), model(states[rows].clone().requires_grad_())):
            torch.testing.assert_close(few, many[rows], rtol=0, atol=0, equal_nan=True)
            assert few.is_contiguous()
    torch.testing.assert_close(states, given, rtol=0, atol=0, equal_nan=True)


def test_lorenz_calls_in_threads_and_with_changed_constants_leave_each_other_alone():
    model, states = Lorenz63(steps=40), 5 * randn(16, 30, 3)
    with torch.inference_mode():
        model(states[0])
    for model.rho in (28.0, 20.0):
        with ThreadPoolExecutor(4) as pool:
            found = [model(states[0]), *pool.map(model, states[1:])]
        close(torch.stack(found), model(states.clone().requires_grad_()), 0)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_a_few_lorenz_states_have_their_tangents_and_can_be_mapped():
    model, states, direction = Lorenz63(steps=2), randn(4, 3), randn(4, 3)
    with torch.no_grad():
        close(torch.vmap(model)(states), model(states))
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(model(forward_ad.make_dual(states, direction))).tangent
    close(
        tangent, (model(states + 1e-6 * direction) - model(states - 1e-6 * direction)) / 2e-6, 1e-7
    )


def probabilities(c, positions, durations):
    """The paper's equations, integrated numerically."""
    x, y = np.meshgrid(np.arange(1.5, 7), np.arange(-1.5, 2))
    maps = np.full((2, 24), 1e-30)
    rates = np.array([[c["omega_a"]], [c["omega_f"]]])
    for (x_f, y_f), duration in zip(positions, durations, strict=True):
        squares = ((x - x_f) ** 2 + (y - y_f) ** 2).ravel()
        goals = np.exp(-squares / 2 / np.array([[c["sigma_a"]], [c["sigma_f"]]]) ** 2)
        goals[0] *= SALIENCY.ravel()
        goals /= goals.sum(1, keepdims=True)

        def slope(_, flat, goals=goals):
            return (rates * (goals - flat.reshape(2, 24))).ravel()

        if duration:
            solution = solve_ivp(slope, (0, duration), maps.ravel(), rtol=1e-12, atol=1e-16)
            maps = solution.y[:, -1].reshape(2, 24)
        attention, inhibition = maps[0] ** c["lam"], maps[1] ** c["gamma"]
        u = attention / attention.sum() - c["c_inhib"] * inhibition / inhibition.sum()
        eta = c["eta"]
        u = np.where(u > eta, u, eta * np.exp((u - eta) / eta)) if eta else np.maximum(u, 0)
        yield (1 - c["zeta"]) * u / u.sum() + c["zeta"] / 24


@pytest.mark.parametrize("eta", [0.0, 0.01])
@pytest.mark.parametrize("first", [0.0, 0.2])
def test_scenewalk_follows_the_papers_equations_for_a_batch_of_constants(eta, first):
    durations, widths, rates = np.r_[first, DURATIONS[1:]], [[0.7], [1.6]], [1.0, 3.0, 9.0]
    constants = CONSTANTS | {"eta": eta}
    model = SceneWalk(SALIENCY, EXTENT, **constants | {"sigma_f": widths, "omega_f": rates})
    found = model.log_likelihood(POSITIONS, durations)
    for i, j in np.ndindex(2, 3):
        one = constants | {"sigma_f": widths[i][0], "omega_f": rates[j]}
        maps = probabilities(one, POSITIONS, durations)
        close(found[i, j], sum(np.log(p[cell]) for p, cell in zip(maps, [4, 23, 6], strict=False)))


def test_scenewalk_has_gradients_in_all_its_constants():
    def log_likelihood(values):
        model = SceneWalk(SALIENCY, EXTENT, **dict(zip(CONSTANTS, values, strict=True)))
        return model.log_likelihood(POSITIONS, DURATIONS)

    values = torch.tensor(list(CONSTANTS.values()), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(log_likelihood, values)


def test_scenewalk_samples_follow_its_probabilities():
    model = SceneWalk(SALIENCY, EXTENT, **CONSTANTS | {"zeta": [0.07] * 40_000})
    paths = model.sample(POSITIONS[0], DURATIONS[:2], seeded())
    close(paths[7, 0], POSITIONS[0])
    counts = np.histogram2d(*paths[:, 1].flip(1).T.numpy(), (4, 6), (EXTENT[2:], EXTENT[:2]))[0]
    close(counts.ravel() / 40_000, next(probabilities(CONSTANTS, POSITIONS, DURATIONS)), 0.006)
