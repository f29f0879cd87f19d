"""What a user would write in NumPy and POT instead: one filter a call, members as rows."""

import numpy as np
import ot


def second_order_etpf(ensemble, y, variance, lam):
    """The paper's algorithmic summary, for an observation of the first component."""
    members = len(ensemble)
    log_weights = -((ensemble[:, 0] - y) ** 2) / (2 * variance)
    return _transform(ensemble, log_weights, lam, np.full(members, 1 / members)).T @ ensemble


def _transform(points, log_weights, lam, uniform):
    members = len(points)
    w = np.exp(log_weights - log_weights.max())
    w /= w.sum()
    cost = ot.dist(points)
    plan = members * ot.sinkhorn(
        w, uniform, cost / cost.max(), 1 / lam, numItermax=100_000, stopThr=1e-8
    )
    plan -= (plan.mean(1) - w)[:, None]

    b = plan - w[:, None]
    a = members * (np.diag(w) - np.outer(w, w)) - b @ b.T
    delta = np.zeros_like(b)
    while True:
        product = b @ delta
        step = 0.1 * (a - product - product.T - delta @ delta)
        delta += step
        if not np.linalg.norm(step, np.inf) > 1e-3:
            return plan + delta


def neighbourhoods(radius, size=40, stride=2):
    """For each point of a ring, the observations in reach and their Gaspari-Cohn taper."""
    gap = np.abs(np.arange(size)[:, None] - np.arange(0, size, stride))
    result = []
    for r in np.minimum(gap, size - gap) / radius:
        near = np.flatnonzero(r < 2)
        r = r[near]
        inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
        outer = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
        result.append((near, np.where(r <= 1, inner, outer)))
    return result


def letkf(ensemble, y, variance, sites):
    """Hunt, Kostelich and Szunyogh's loop over sites, with every second point observed."""
    members, mean = len(ensemble), ensemble.mean(0)
    anomalies, analysis = ensemble - mean, np.empty_like(ensemble)
    observed, innovation = anomalies[:, ::2], y - mean[::2]
    prior = (members - 1) * np.eye(members)
    for k, (near, taper) in enumerate(sites):
        weighted = observed[:, near] * (taper / variance)
        values, vectors = np.linalg.eigh(prior + weighted @ observed[:, near].T)
        shift = vectors @ (vectors.T @ (weighted @ innovation[near]) / values)
        spread = vectors @ (vectors.T @ anomalies[:, k] * np.sqrt((members - 1) / values))
        analysis[:, k] = mean[k] + shift @ anomalies[:, k] + spread
    return analysis


def local_hybrid(ensemble, y, variance, sites, lam, alpha):
    """The second-order ETPF at each site, then the LETKF."""
    misfit = -alpha * (ensemble[:, ::2] - y) ** 2 / (2 * variance)
    middle, uniform = np.empty_like(ensemble), np.full(len(ensemble), 1 / len(ensemble))
    for k, (near, taper) in enumerate(sites):
        matrix = _transform(ensemble[:, k, None], misfit[:, near] @ taper, lam, uniform)
        middle[:, k] = ensemble[:, k] @ matrix
    return letkf(middle, y, variance / (1 - alpha), sites)


def etkf(ensemble, y, variance):
    """Hunt, Kostelich and Szunyogh's transform, for an observation of the first component."""
    mean, scale = ensemble.mean(0), ((len(ensemble) - 1) * variance) ** -0.5
    observed = (ensemble - mean)[:, :1] * scale
    values, vectors = np.linalg.eigh(np.eye(len(ensemble)) + observed @ observed.T)
    shift = vectors @ (vectors.T @ observed @ (y - mean[:1]) * scale / values)
    return mean + (shift + vectors / np.sqrt(values) @ vectors.T) @ (ensemble - mean)
