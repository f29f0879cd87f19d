"""The training step of training.py as a user would write it in JAX. It needs JAX's environment.

The first line of JSON on standard input sets the problem, and each later one takes a step. The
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

jax.config.update("jax_enable_x64", True)


def lorenz96(z, forcing, dt):
    def slope(z):
        return (jnp.roll(z, -1, 0) - jnp.roll(z, 2, 0)) * jnp.roll(z, 1, 0) - z + forcing

    k1 = slope(z)
    k2 = slope(z + dt / 2 * k1)
    k3 = slope(z + dt / 2 * k2)
    return z + dt / 6 * (k1 + 2 * (k2 + k3) + slope(z + dt * k3))


def log_likelihood(forcing, ensemble, values, dt, variance, inflation):
    """Of one ESRF, with members last. One ``eigh`` serves the update and the score."""
    free = len(ensemble) - 1
    unit = (variance * free) ** -0.5

    def cycle(z, value):
        z = lorenz96(z, forcing, dt)
        mean = z.mean(1)
        x = z - mean[:, None]
        y, e = x[::2] * unit, (value - mean[::2]) * unit
        spectrum, vectors = jnp.linalg.eigh(y @ y.T)
        total, y, e = 1 + spectrum, vectors.T @ y, e @ vectors
        cross, weights = x @ y.T, e / total
        x = x - cross / (total + jnp.sqrt(total)) @ y
        score = -(free * weights * e + jnp.log(2 * jnp.pi * variance * total)).sum() / 2
        return (mean + cross @ weights)[:, None] + inflation * x, score

    return lax.scan(cycle, ensemble.T, values)[1].sum()


def fastest(file, forcing, **settings):
    ensembles, values = np.load(file).values()
    given = jnp.float64(forcing), jnp.asarray(ensembles), jnp.asarray(values.swapaxes(0, 1))
    one = jax.value_and_grad(partial(log_likelihood, **settings))
    ways = jax.vmap(one, (None, 0, 0)), lambda f, *rows: lax.map(lambda row: one(f, *row), rows)
    programs = [partial(step, jax.jit(way), given) for way in ways]
    return min(programs, key=lambda program: min(program()[0] for _ in range(4)))


def step(program, given):
    """The seconds of a step, the log-likelihood and its gradient."""
    start = time.perf_counter()
    found = [np.asarray(x).sum() for x in program(*given)]
    return time.perf_counter() - start, *found


program = fastest(**json.loads(sys.stdin.readline()))
print(json.dumps(None), flush=True)
for _ in sys.stdin:
    print(json.dumps(program()), flush=True)
