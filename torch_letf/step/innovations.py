"""An observation compared with an ensemble, for all of it or for any chunk of sites."""

import math

import torch
from torch import Tensor

from torch_letf.core.arrays import widened
from torch_letf.core.batch import Batch, set_aside
from torch_letf.core.linalg import diagonal
from torch_letf.localization.sites import Block, Chunk, Layout, one_site
from torch_letf.observation.likelihood import log_densities
from torch_letf.observation.observation import Observation, among, correlation_root, standardised
from torch_letf.observation.operators import predict


class Evidence:
    """What an observation says about each member.

    Attributes:
        table: ``(batch, Ny, M)``. With Gaussian errors (h(z) − y) / σ, otherwise log densities.
            Zero for missing values and throughout failed entries.
        present: Which values are not missing, ``(batch, Ny)``.
        failed: The entries in which something was not finite, ``(batch,)``.
        joint: Whether the likelihood does not split by component, so that ``table`` has one row.
    """

    def __init__(
        self, observation: Observation, ensemble: Tensor, batch: Batch, *, gaussian: bool
    ) -> None:
        predicted = predict(observation.operator, batch.unflatten(ensemble))
        _check_length(observation.value, predicted)
        value = batch.flatten(observation.value, "value", 1)
        self._batch = batch
        self._correlation: Tensor | None = None
        missing = value.isnan()
        self._gaps = bool(missing.any())
        self.present, self.joint = ~missing, False
        self.gaussian = gaussian or observation.likelihood is None
        if self.gaussian:
            deviation = self._gaussian_errors(observation)
            # One copy, worked on in place: it is the largest tensor of a step.
            table = batch.flatten(predicted, "operator", 2).mT
            table = table.clone(memory_format=torch.contiguous_format).sub_(value.unsqueeze(2))
            if self._gaps:
                table.masked_fill_(missing[..., None], 0)
                deviation = deviation.masked_fill(missing, 1)
            self._deviation = deviation
            table, self.failed = set_aside(table)
            self.table = table.div_(deviation.unsqueeze(2))
        else:
            assert observation.likelihood is not None
            value = batch.unflatten(value[:, None])
            table, self.joint = log_densities(observation.likelihood, predicted, value)
            table = batch.flatten(table, "likelihood", 2).mT.contiguous()
            self.failed = ~(table < torch.inf).all((1, 2))
            self.table = table.masked_fill(self.failed[:, None, None], 0.0)

    def _gaussian_errors(self, observation: Observation) -> Tensor:
        """Standard deviations ``(batch, Ny)``, taken before any cast that could underflow."""
        observation._check_errors()
        size = observation.value.shape[-1]
        if observation.variance is not None:
            variance = widened(observation.variance)
            deviation = (variance.where(variance > 0, 1.0) if self._gaps else variance).sqrt()
            return self._batch.flatten(deviation.expand(*variance.shape[:-1], size), "variance", 1)
        if observation.covariance is None:
            raise ValueError(
                "a Kalman step cannot use a likelihood alone; give the Observation variance= or "
                "covariance= as well, or use a particle filter"
            )
        deviation, correlation = standardised(observation.covariance)
        deviation = self._batch.flatten(deviation, "covariance", 1)
        shared = correlation.ndim == 2
        flat = correlation[None] if shared else self._batch.flatten(correlation, "covariance", 2)
        self._correlation = flat.to(deviation)
        return deviation

    def width(self, block: Block) -> int:
        """The observations that a problem of this block holds."""
        return self.table.shape[1] if block.neighbours is None else block.neighbours.shape[1]

    def elements(self, block: Block) -> int:
        """The size of the largest tensor that a problem of this block needs from here."""
        width, members = self.width(block), self.table.shape[2]
        return width * (members if self._correlation is None else max(members, width))

    def residuals(self, chunk: Chunk) -> Tensor:
        """Tapered and whitened Gaussian residuals ``(n, k, M)``: their errors are N(0, I)."""
        return self._whitened(chunk)[0]

    def log_normaliser(self, chunk: Chunk) -> tuple[Tensor, Tensor]:
        """Untapered `residuals`, and the log of the Gaussian density's constant, ``(n,)``."""
        residuals, root = self._whitened(chunk)
        terms = (self._deviation.log() + math.log(2 * math.pi) / 2) * self.present
        constant = chunk.of_entries(terms.sum(1))
        return residuals, -(constant if root is None else constant + diagonal(root).log().sum(1))

    def log_likelihood(self) -> Tensor:
        """log p(y | z) of each member, ``(batch, M)``, with its constant and no taper."""
        if not self.gaussian:
            return self.table.sum(1)
        parts = map(self.log_normaliser, self.whole())
        return torch.cat([c[:, None] - r.square().sum(1) / 2 for r, c in parts])

    def whole(self) -> list[Chunk]:
        """The chunks of the problem without localization."""
        return self._chunks(one_site(self._batch.device).blocks[0])

    def local_log_likelihood(self, layout: Layout) -> Tensor:
        """The tapered log-likelihood up to a constant, ``(batch, sites, M)``."""
        return layout.by_site([list(map(self._local, self._chunks(b))) for b in layout.blocks])

    def seen(self, layout: Layout) -> Tensor:
        """Whether each site sees any value, ``(batch, sites)``."""
        results = []
        for block in layout.blocks:
            if block.neighbours is None or block.taper is None or self.present.shape[1] == 0:
                seen = self.present.any(1, keepdim=True).expand(-1, len(block.sites))
            elif not self._gaps:
                seen = (block.taper[:, 0] > 0).expand(self._batch.size, -1)
            else:
                seen = (self.present[:, block.neighbours] & (block.taper > 0)).any(2)
            results.append([seen.flatten()])
        return layout.by_site(results)

    def _chunks(self, block: Block) -> list[Chunk]:
        size, table = self._batch.size, self.table
        return list(block.chunks(size, self.elements(block), table, table.requires_grad))

    def _local(self, chunk: Chunk) -> Tensor:
        if self.gaussian:
            residuals = self.residuals(chunk)
            return (residuals * residuals).sum(1).mul_(-0.5)
        terms, taper = self._window(chunk)
        return (terms if taper is None else terms.where(taper > 0, 0.0) * taper).sum(1)

    def _window(self, chunk: Chunk) -> tuple[Tensor, Tensor | None]:
        """The table's rows ``(n, k, M)`` that the problems see, and their taper ``(n, k, 1)``."""
        block = chunk.block
        if block.taper is None or self.table.shape[1] == 0:
            return chunk.of_entries(self.table), None
        taper = block.taper.index_select(0, chunk.rows)[..., None]
        return chunk.gather(self.table, block.neighbours), taper

    def _whitened(self, chunk: Chunk) -> tuple[Tensor, Tensor | None]:
        residuals, taper = self._window(chunk)
        if taper is not None:
            residuals = residuals * taper.sqrt()
        correlation = self._correlation
        if correlation is None:
            return residuals, None
        if taper is None or chunk.block.neighbours is None:
            used = chunk.of_entries(self.present)
            if len(correlation) != 1:
                correlation = chunk.of_entries(correlation)
            elif (used == used[:1]).all():
                used = used[:1]  # One factorisation then serves the whole chunk.
        else:
            used = chunk.gather(self.present, chunk.block.neighbours) & (taper[..., 0] > 0)
            near = chunk.block.neighbours[chunk.rows]
            entries = chunk.entries[:, None, None] % max(1, len(correlation))
            correlation = correlation[entries, near[:, :, None], near[:, None]]
        root = correlation_root(among(used, correlation))
        return torch.linalg.solve_triangular(root, residuals, upper=False), root


def _check_length(value: Tensor, predicted: Tensor) -> None:
    found, wanted = value.shape[-1], predicted.shape[-1]
    if found != wanted:
        hint = ", or value[..., None] for one number a batch entry" if wanted == 1 else ""
        raise ValueError(
            f"value has {found} component(s) but the operator gives {wanted}; "
            f"pass operator=[...] to say which are observed{hint}"
        )
