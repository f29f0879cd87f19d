"""SceneWalk, a model of where the eyes go next in a picture."""

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_tensor, at_least_float32
from torch_letf.core.batch import checked_generator, draw
from torch_letf.core.deterministic import running_total
from torch_letf.core.memory import chunk_size
from torch_letf.core.options import FRACTION, NON_NEGATIVE, POSITIVE, Configurable, Option
from torch_letf.core.precision import to_float64

Constants = dict[str, Tensor]
Maps = tuple[Tensor, Tensor]

_START = 1e-30  # Both maps begin uniform, and so low that the first fixation replaces them.


class SceneWalk(Configurable):
    """The scan-path model of Engbert and others, batched over its constants and differentiable.

    A map of attention and a map of inhibition relax towards Gaussians about the current fixation,
    and their difference gives each cell's probability of being fixated next. The constants are
    numeric options that broadcast against each other. Results have the saliency's dtype.

    Args:
        saliency: Non-negative, indexed ``[y, x]``.
        extent: ``(x0, x1, y0, y1)``, the outer edges of the cells.
        omega_a: The rate of the attention map, per second.
        omega_f: The rate of the inhibition map.
        sigma_a: The width of the attention window, in the unit of ``extent``.
        sigma_f: The width of the inhibition window.
        gamma: The exponent of inhibition.
        lam: The exponent of attention.
        c_inhib: The weight of inhibition.
        eta: The level below which the potential u is replaced by η exp(u / η − 1); 0 is max(u, 0).
        zeta: The share of uniformly random fixations.
    """

    _ranges = {
        **dict.fromkeys(["omega_a", "omega_f", "sigma_a", "sigma_f"], POSITIVE),
        **dict.fromkeys(["gamma", "lam", "c_inhib", "eta"], NON_NEGATIVE),
        "zeta": FRACTION,
    }
    _shown = ("extent", *_ranges)
    saliency: Tensor

    def __init__(
        self,
        saliency: ArrayLike,
        extent: ArrayLike,
        *,
        omega_a: Option,
        omega_f: Option,
        sigma_a: Option,
        sigma_f: Option,
        gamma: Option,
        lam: Option,
        c_inhib: Option,
        eta: Option,
        zeta: Option,
    ) -> None:
        super().__init__()
        saliency, edges = as_tensor(saliency, "saliency"), as_tensor(extent, "extent")
        if saliency.ndim != 2 or not saliency.any():
            raise ValueError(
                f"saliency has shape {tuple(saliency.shape)} or is all zero; pass a 2-D map, [y, x]"
            )
        NON_NEGATIVE.check(saliency, "saliency")
        if edges.shape != (4,) or not (edges.isfinite().all() and (edges[::2] < edges[1::2]).all()):
            raise ValueError(f"extent is {extent!r:.60}; pass (x0, x1, y0, y1), x0 < x1, y0 < y1")
        if isinstance(saliency, torch.nn.Parameter):
            self.saliency = saliency
        else:
            self.register_buffer("saliency", saliency.clone())
        self.extent = tuple(edges.tolist())
        self.omega_a, self.omega_f, self.sigma_a, self.sigma_f = omega_a, omega_f, sigma_a, sigma_f
        self.gamma, self.lam, self.c_inhib, self.eta, self.zeta = gamma, lam, c_inhib, eta, zeta
        self._constants()

    def log_likelihood(self, positions: ArrayLike, durations: ArrayLike) -> Tensor:
        """The log probability of one scan path, given its first fixation.

        A fixation scores the probability of the cell that holds it, or of the nearest cell.

        Args:
            positions: ``(n, 2)``, as x and y.
            durations: ``(n,)``, in seconds. The last one plays no part.

        Returns:
            One value for each set of constants, in their broadcast shape.
        """
        positions, durations = self._path(positions, durations, "positions")
        if positions.shape != (len(durations), 2):
            raise ValueError(
                f"positions has shape {tuple(positions.shape)} for {len(durations)} durations; "
                f"pass ({len(durations)}, 2)"
            )
        shape, constants = self._constants()
        cells, totals = self._cells(positions).tolist(), []
        size = chunk_size(shape.numel(), self.saliency.numel(), positions)
        for first in range(0, max(1, shape.numel()), size):
            some = {k: v if len(v) == 1 else v[first : first + size] for k, v in constants.items()}
            maps, total = self._start(), positions.new_zeros(min(size, shape.numel() - first))
            for position, duration, cell in zip(positions, durations, cells[1:], strict=False):
                maps = self._relax(maps, position[None], duration, some)
                potential = _potential(maps, some)
                total = total + _probability(potential[:, cell, None], potential, some)[:, 0].log()
            totals.append(total)
        return torch.cat(totals).reshape(shape)

    @torch.no_grad()
    def sample(
        self, start: ArrayLike, durations: ArrayLike, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw a scan path for each set of constants. It has no gradient.

        Args:
            start: The first fixation, ``(2,)``.
            durations: ``(n,)``, in seconds.
            generator: The source of randomness.

        Returns:
            Positions ``(..., n, 2)``: ``start``, then cell centres.
        """
        start, durations = self._path(start, durations, "start")
        if start.shape != (2,):
            raise ValueError(f"start has shape {tuple(start.shape)}; pass (x, y)")
        shape, constants = self._constants()
        count, (x, y), generator = shape.numel(), self._centres(), checked_generator(generator)
        maps, path = self._start(), [start.expand(count, 2)]
        for duration in durations[:-1]:
            maps = self._relax(maps, path[-1], duration, constants)
            potential = _potential(maps, constants)
            edges = running_total(to_float64(_probability(potential, potential, constants)))
            ticks = draw(torch.rand, (count, 1), edges, generator)
            cell = torch.searchsorted(edges, ticks * edges[:, -1:])[:, 0].to(x.device)
            path.append(torch.stack([x[cell % len(x)], y[cell // len(x)]], 1))
        return torch.stack(path, 1).reshape(*shape, len(path), 2)

    def _constants(self) -> tuple[torch.Size, Constants]:
        """Their common shape, and each as a column ``(count, 1)``, or ``(1, 1)`` if shared."""
        like = at_least_float32(self.saliency)
        values = {name: as_tensor(self._option(name), name).to(like) for name in self._ranges}
        try:
            shape = torch.broadcast_shapes(*(value.shape for value in values.values()))
        except RuntimeError:
            found = ", ".join(f"{k} {tuple(v.shape)}" for k, v in values.items() if v.ndim)
            raise ValueError(f"the constants have shapes {found}; make them broadcast") from None
        flat = {k: v if v.numel() == 1 else v.expand(shape) for k, v in values.items()}
        return shape, {name: value.reshape(-1, 1) for name, value in flat.items()}

    def _path(self, positions: ArrayLike, durations: ArrayLike, name: str) -> tuple[Tensor, Tensor]:
        like = at_least_float32(self.saliency)
        positions, durations = as_tensor(positions, name), as_tensor(durations, "durations")
        if durations.ndim != 1 or len(durations) == 0:
            raise ValueError(f"durations has shape {tuple(durations.shape)}; pass (n,), in seconds")
        NON_NEGATIVE.check(durations, "durations")
        if not positions.isfinite().all():
            raise ValueError(f"{name} holds NaN or inf; leave such fixations out")
        return positions.to(like), durations.to(like)

    def _centres(self) -> tuple[Tensor, Tensor]:
        (x0, x1, y0, y1), like = self.extent, at_least_float32(self.saliency)
        y, x = ((torch.arange(n, device=like.device).to(like) + 0.5) / n for n in like.shape)
        return x0 + (x1 - x0) * x, y0 + (y1 - y0) * y

    def _cells(self, positions: Tensor) -> Tensor:
        (x0, x1, y0, y1), (rows, columns) = self.extent, self.saliency.shape
        column = ((positions[:, 0] - x0) / (x1 - x0) * columns).floor().clamp(0, columns - 1)
        row = ((positions[:, 1] - y0) / (y1 - y0) * rows).floor().clamp(0, rows - 1)
        return row.long() * columns + column.long()

    def _start(self) -> Maps:
        uniform = torch.full_like(at_least_float32(self.saliency), _START).reshape(1, -1)
        return uniform, uniform

    def _relax(self, maps: Maps, position: Tensor, duration: Tensor, constants: Constants) -> Maps:
        """The exact solution of the two linear equations over one fixation."""
        x, y = self._centres()
        across, down = (x - position[:, :1]).square() / -2, (y - position[:, 1:]).square() / -2

        width = constants["sigma_a"].square()
        window = ((down / width)[:, :, None] + (across / width)[:, None]).flatten(1)
        attention = (window + _log(at_least_float32(self.saliency)).flatten()).softmax(1)
        width = constants["sigma_f"].square()
        inhibition = (down / width).softmax(1)[:, :, None] * (across / width).softmax(1)[:, None]

        def relaxed(now: Tensor, goal: Tensor, rate: Tensor) -> Tensor:
            return torch.lerp(now, goal, -(-rate * duration).expm1())

        return (
            relaxed(maps[0], attention, constants["omega_a"]),
            relaxed(maps[1], inhibition.flatten(1), constants["omega_f"]),
        )


def _log(values: Tensor) -> Tensor:
    return values.clamp_min(torch.finfo(values.dtype).tiny).log()


def _potential(maps: Maps, constants: Constants) -> Tensor:
    """u*, ``(count, cells)``. Normalised powers are softmaxes, which cannot wholly underflow."""
    attention = (constants["lam"] * _log(maps[0])).softmax(1)
    inhibition = (constants["gamma"] * _log(maps[1])).softmax(1)
    u, eta = torch.addcmul(attention, constants["c_inhib"], inhibition, value=-1), constants["eta"]
    if len(eta) == 1 and eta == 0:
        return u.relu()
    return u.where(u > eta, eta * (u.minimum(eta) / eta.where(eta > 0, 1.0) - 1).exp())


def _probability(part: Tensor, potential: Tensor, constants: Constants) -> Tensor:
    """π in the cells of ``part``. It is uniform if no cell has any potential."""
    uniform, total = 1 / potential.shape[1], potential.sum(1, keepdim=True)
    share = (part / total.where(total > 0, 1.0)).where(total > 0, uniform)
    return (1 - constants["zeta"]) * share + constants["zeta"] * uniform
