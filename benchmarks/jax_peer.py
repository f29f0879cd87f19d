"""What a user would write in JAX instead, timed for each line of JSON on standard input.

It needs JAX's own environment. Each filter is written for one ensemble, with members last. The
batch is the faster of ``vmap`` and ``lax.map``.
"""

import json
import sys
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from ott.geometry.geometry import Geometry
from ott.solvers import linear

jax.config.update("jax_enable_x64", True)
VARIANCE = 8.0


def lorenz63(z):
    def slope(x, y, z):
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z

    def step(_, z):
        def ahead(h, k):
            return slope(*(a + h * b for a, b in zip(z, k, strict=True)))

        k1 = slope(*z)
        k2 = ahead(0.005, k1)
        k3 = ahead(0.005, k2)
        parts = zip(z, k1, k2, k3, ahead(0.01, k3), strict=True)
        return tuple(a + 0.01 / 6 * (b + 2 * c + 2 * d + e) for a, b, c, d, e in parts)

    return jnp.stack(lax.fori_loop(0, 12, step, tuple(z)))


def square_root_update(anomalies, observed, innovation):
    """Through the k × k Gram matrix, which for one observation needs no decomposition."""
    gain = 1 / (anomalies.shape[1] - 1)
    gram = gain * observed @ observed.T
    values, vectors = (gram[0], jnp.ones((1, 1))) if len(gram) == 1 else jnp.linalg.eigh(gram)
    cross = gain * anomalies @ observed.T @ vectors
    shift = cross @ (innovation @ vectors / (1 + values))
    shrink = cross / (1 + values + jnp.sqrt(1 + values)) @ vectors.T
    return shift[:, None] + anomalies - shrink @ observed


def cycles(ensemble, values):
    """The means and spreads of an ESRF with an inflation of 1.03, as a run records them."""

    def one(z, y):
        z = lorenz63(z)
        mean = z.mean(1, keepdims=True)
        whitened = (z[:1] - mean[:1]) / VARIANCE**0.5, (y - mean[0]) / VARIANCE**0.5
        z = mean + square_root_update(z - mean, *whitened)
        mean = z.mean(1, keepdims=True)
        z = mean + 1.03 * (z - mean)
        return z, (mean[:, 0], z.std(1, ddof=1))

    return jnp.concatenate(lax.scan(one, ensemble.T, values)[1], 1)


def letkf(ensemble, y, near, taper):
    mean = ensemble.mean(0)
    anomalies, root = (ensemble - mean).T, jnp.sqrt(taper / VARIANCE)
    observed, innovation = anomalies[::2][near] * root[..., None], (y - mean[::2])[near] * root
    return mean + jax.vmap(square_root_update)(anomalies[:, None], observed, innovation)[:, 0].T


def _cost(ensemble):
    cost = ((ensemble[:, None] - ensemble) ** 2).sum(2)
    return cost / cost.max()


def second_order(ensemble, y):
    """The paper's algorithmic summary at λ = 10, with the paper's two stopping rules."""
    members = len(ensemble)
    w = jax.nn.softmax(-((ensemble[:, 0] - y[0]) ** 2) / (2 * VARIANCE))
    kernel = jnp.exp(-10 * _cost(ensemble))

    def sweep(state):
        u = members * w / state[2]
        v = 1 / (kernel @ u)
        return u, v, kernel @ v

    def unmet(state):
        return jnp.linalg.norm(state[0] * state[2] / members - w) > 1e-8

    u, v, _ = lax.while_loop(unmet, sweep, sweep((w, w, kernel.sum(1))))
    plan = u[:, None] * kernel * v
    root = plan - plan.mean(1, keepdims=True)
    target = members * (jnp.diag(w) - jnp.outer(w, w))

    def flow(state):
        step = 0.1 * (target - state[0] @ state[0].T)
        return state[0] + step, jnp.abs(step).sum(1).max()

    root, _ = lax.while_loop(lambda state: state[1] > 1e-3, flow, (root, 1.0))
    return (root + w[:, None]).T @ ensemble


def sinkhorn(ensemble, weights, lam):
    """``ott-jax``, on the kernel itself, which is its faster mode."""
    geometry = Geometry(_cost(ensemble), epsilon=1 / lam)
    found = linear.solve(geometry, weights, lse_mode=False, threshold=1e-8, norm_error=2)
    return len(weights) * found.matrix


def prepare(work, file, shared, singly):
    """Compile each way, and keep the fastest. Returns the seconds that it took to compile."""
    batched = [jnp.asarray(x) for x in np.load(file).values()]
    one = partial(globals()[work], **{name: np.asarray(x) for name, x in shared.items()})
    ways = {"vmap": jax.vmap(one), "lax.map": lambda *xs: lax.map(lambda row: one(*row), xs)}
    ways, calls = ({"jit": one}, list(zip(*batched, strict=True))) if singly else (ways, [batched])
    trials = []
    for name, way in ways.items():
        start = time.perf_counter()
        program = partial(each, jax.jit(way).lower(*calls[0]).compile(), calls)
        compiling = time.perf_counter() - start
        trials.append((min(seconds(program) for _ in range(2)), name, compiling, program))
    _, name, compiling, PROGRAMS["current"] = min(trials)
    found = PROGRAMS["current"]()
    np.save(f"{file}.npy", np.stack(found) if singly else found[0])
    return name, compiling


def once(work, file):
    """The seconds that a first call takes, compiling included."""
    arrays, start = list(np.load(file).values()), time.perf_counter()
    jax.jit(jax.vmap(globals()[work]))(*arrays).block_until_ready()
    return time.perf_counter() - start


def each(program, calls):
    return [program(*arguments).block_until_ready() for arguments in calls]


def seconds(program=None):
    calls, start = 0, time.perf_counter()
    while (elapsed := time.perf_counter() - start) < 0.1:
        (program or PROGRAMS["current"])()
        calls += 1
    return elapsed / calls


PROGRAMS = {}
for line in sys.stdin:
    request = json.loads(line)
    answer = (prepare if "shared" in request else once)(**request) if request else seconds()
    print(json.dumps(answer), flush=True)
