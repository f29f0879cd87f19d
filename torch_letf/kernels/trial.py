"""Trying a library on small problems, against the equations: ``trial.py LIBRARY NAME NUMBER M``.

This runs as a process of its own, since a compiler's flag can make a library crash or change the
arithmetic of whoever loads it. It imports neither torch nor the package, which would take seconds.
Each function passes the fields of its kernel's ``Arguments``, and yields what must be equal.
"""

import ctypes
import struct
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

Equal = Iterator[tuple[Any, Any]]
ABSENT = np.empty(0)
KALMAN_SIZES = (3, 3), (9, 3), (3, 14), (9, 14)  # Fewer and more values than members, and rows.


class Trial:
    """Random members ``(1, 3, M)`` and their weights, and one method for each kernel."""

    def __init__(self, library: str, number: str, size: int) -> None:
        self.dtype: Any = np.float32 if number == "float" else np.float64
        self.tol = 1e-3 if number == "float" else 1e-9
        self.rng, self.members = np.random.default_rng(0), max(size, 8) - 1
        self.points = self.normal(1, 3, self.members)
        self.points -= self.points.mean(2, keepdims=True)
        self.weights = np.exp(self.normal(1, self.members) / 2)
        self.weights /= self.weights.sum()
        self.plan, self.solved = self.normal(1, self.members, self.members), np.zeros(1, bool)
        self.run = ctypes.CDLL(library).run

    def normal(self, *shape: int) -> np.ndarray:
        return self.rng.standard_normal(shape, self.dtype)

    def full(self, value: float) -> np.ndarray:
        return np.full((1, 1), value, self.dtype)

    def call(self, *arguments: np.ndarray | float) -> None:
        self.run(b"".join(map(_packed, arguments)), ctypes.c_int64(0), ctypes.c_int64(1))

    def exact(self) -> Equal:
        self.call(self.points[:, 0], self.weights, self.plan)
        order, ranks = self.points[0, 0].argsort(), np.arange(1, self.members + 1)
        mass = self.members * self.weights[0, order].cumsum()
        yield self.plan[0][order][:, order].cumsum(0).cumsum(1), np.minimum.outer(mass, ranks)

    def sinkhorn(self) -> Equal:
        lam, tol = self.full(5), self.tol / 10
        self.call(self.points, self.weights, lam, self.plan, self.solved, tol, 1.0)
        cost = np.square(self.points[0, :, None] - self.points[0, :, :, None]).sum(0)
        plan = np.exp(-lam * cost / cost.max())
        for _ in range(200):
            plan *= self.members * self.weights.T / plan.sum(1, keepdims=True)
            plan /= plan.sum(0)
        yield self.plan[0], plan

    def riccati(self) -> Equal:
        w, eye = self.weights.T, np.eye(self.members, dtype=self.dtype)
        plan, unit = (eye + w - 1 / self.members)[None], self.full(0)
        given = plan, self.weights, self.points, eye[None]
        self.call(*given, self.plan, unit, self.solved, self.tol / 100)
        root, delta = self.plan[0] - w, self.plan[0] - plan[0]
        yield root @ root.T, self.members * (eye * w - w * w.T)
        yield eye + delta, eye + delta.T

    def netf(self) -> Equal:
        change, x, w = np.zeros_like(self.points), self.points[0], self.weights[0]
        self.call(self.points, self.weights, change, self.solved)
        root = np.linalg.cholesky(self.members * np.cov(x, aweights=w, ddof=0))
        left, _, right = np.linalg.svd(root.T @ x, full_matrices=False)
        yield x + change[0], (x @ w)[:, None] + root @ left @ right

    def reach(self) -> Equal:
        self.points[0, 1, 2], self.weights[0, 2] = 1e6, 1e-9
        stray = np.zeros((1, self.members), bool)
        self.call(self.points.swapaxes(1, 2), self.weights, stray, 5.0, 1e-6, 1.5)
        yield 1.0 * stray[0], 1.0 * (np.arange(self.members) == 2)

    def kalman(self) -> Equal:
        m, one = self.members, self.full(1)
        for values, rows in KALMAN_SIZES:
            y, e = self.normal(1, values, m), self.normal(1, values)
            x, squared, score = self.normal(1, rows, 1, m), self.full(0), self.full(0)
            sites = moved, *_ = x.copy(), y, e, ABSENT, one, one, *[ABSENT] * 3
            self.call(*sites, squared, self.solved, score, 1e6)
            yield moved, x + _kalman(x, y, e, squared)[0]
            yield score, _kalman(x, y, e, one)[1]
            gram, eye = y[0].T @ y[0], np.eye(m)
            w = np.linalg.solve(eye / squared + gram, y[0].T @ e.T)
            # The finite-size filter's inflation strikes this balance.
            first, second = (m + 1) / m, m / (m - 1)
            mode = (first / second) ** (np.linalg.inv(eye + gram).trace() / m / 2)
            yield squared * second * mode, first / mode + w.T @ w

    def kalman_backward(self) -> Equal:
        m, one = self.members, self.full(1)
        self.solved[:] = True
        for values, rows in KALMAN_SIZES:
            x = self.normal(1, rows, 1, m)
            inputs = x, self.normal(1, values, m) / 4, self.normal(1, values), one
            grad, found = self.normal(*x.shape), [np.zeros_like(given) for given in inputs]
            sites = *inputs[:3], ABSENT, one, *[ABSENT] * 4, one, self.solved
            self.call(*sites, grad, ABSENT, one, *found, ABSENT, ABSENT, 1e6)
            steps = [self.normal(*given.shape).astype(float) for given in inputs]
            (ahead, score), (behind, other) = (
                _kalman(*(given + h * step for given, step in zip(inputs, steps, strict=True)))
                for h in (1e-6, -1e-6)
            )
            slope = (np.vdot(grad, ahead - behind) + score - other) / 2e-6
            self.tol = max(self.tol, 1e-5)  # That of central differences.
            yield sum(map(np.vdot, found, steps)), slope

    def moments(self) -> Equal:
        x = self.normal(1, self.members, 1) + 3
        mean, spread, inflated = self.full(0), self.full(0), np.zeros_like(x)
        self.call(x, mean, spread, self.full(1.5), inflated)
        yield mean, x.mean()
        yield spread, x.std(ddof=1)
        yield inflated, x.mean() + 1.5 * (x - x.mean())

    def lorenz(self) -> Equal:
        def butterfly(z: np.ndarray) -> np.ndarray:
            x, y, height = z[0]
            return np.array([[10 * (y - x), x * (28 - height) - y, x * y - 2 * height]])

        def ring(z: np.ndarray) -> np.ndarray:
            return (np.roll(z, -1) - np.roll(z, 2)) * np.roll(z, 1) - z + 8

        for slope, size, constants in ((butterfly, 3, [10, 28, 2]), (ring, 21, [8])):
            z, moved, dt = self.normal(1, size), self.normal(1, size), 0.05
            self.call(z, np.array([constants], self.dtype), moved, dt, 1.0)
            slopes = [slope(z)]
            for share in (0.5, 0.5, 1.0):
                slopes.append(slope(z + share * dt * slopes[-1]))
            yield moved, z + dt * np.average(slopes, 0, [1, 2, 2, 1])


def _kalman(x: np.ndarray, y: np.ndarray, e: np.ndarray, c: np.ndarray) -> tuple[Any, Any]:
    """The change of ``x``, and the innovation's −log density."""
    y, e, eye = y[0] * c**0.5, e.T * c**0.5, np.eye(y.shape[2])
    spectrum, basis = np.linalg.eigh(eye + y.T @ y)
    w = (basis / spectrum) @ basis.T @ y.T @ e
    change = (x - x.mean(3, keepdims=True)) @ (w + (basis / np.sqrt(spectrum)) @ basis.T - eye)
    return change, ((len(eye) - 1) * e.T @ (e - y @ w) + np.log(spectrum).sum()).item() / 2


def _packed(x: np.ndarray | float) -> bytes:
    """As in vectors.h."""
    if not isinstance(x, np.ndarray):
        return struct.pack("d", x)
    strides, rest = [step // x.itemsize for step in x.strides], (1,) * (4 - x.ndim)
    return struct.pack("P8q", x.ctypes.data if x.size else 0, *x.shape, *rest, *strides, *rest)


if __name__ == "__main__":
    library, name, number, size = sys.argv[1:]
    trial = Trial(library, number, int(size))
    if sys.float_info.min / 2 == 0:
        sys.exit("error: it makes the whole process round tiny numbers to zero")
    for found, expected in getattr(trial, name)():
        if not np.abs(found - expected).max() <= trial.tol * np.abs(expected).max():
            sys.exit("error: its results are wrong")
