"""A correction for fields on a grid."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from torch_letf.core.arrays import ArrayLike, as_count
from torch_letf.core.precision import cast_like
from torch_letf.core.uploads import upload_once
from torch_letf.networks.features import Correction, as_climate, innovations_of, zeroed
from torch_letf.networks.grid import components_on, neighbours_of
from torch_letf.observation.observation import Observation
from torch_letf.observation.operators import observed_components, predict
from torch_letf.state.layout import StateLayout

_FILTERS = 8  # Convolutions of each member's anomalies.


class Convolutional(Correction):
    """A correction for fields on a grid of one or two dimensions.

    Residual convolutions see the analysis mean, its increment, both spreads, local covariances, the
    innovations and where they were observed. They shift the mean, and give each cell's anomalies a
    mixture of the forecast's and of their neighbours'. The weights do not depend on the grid's
    size. The operator's derivative puts each innovation on the grid, so a value that the operator
    detaches is not seen.

    Args:
        states: Typical flat states ``(..., Nz)``, such as a simulated truth. They give each field
            its unit, and the network its device, as for `Perceptron`.
        grid: A `StateLayout`, or the shape of a field, for states that are whole fields one after
            the other. By default the state is one line of cells. A layout's masked cells are left
            out, its fields' other dimensions become channels, and fields that are not on the grid
            are not corrected.
        dims: The one or two axes of a layout's grid. By default its largest field's last two, or
            those two of its axes that a surface field has.
        periodic: Whether the grid wraps: for all axes, or for each. By default only a layout's
            longitudes do, if they circle the globe.
        width: The number of hidden channels.
        depth: The number of residual convolutions.
    """

    cells: Tensor
    near: Tensor
    place: Tensor

    def __init__(
        self,
        states: ArrayLike,
        grid: StateLayout | Sequence[int] | None = None,
        *,
        dims: str | Sequence[str] | None = None,
        periodic: bool | Sequence[bool] | None = None,
        width: int = 48,
        depth: int = 3,
    ) -> None:
        climate, width = as_climate(states), as_count(width, "width")
        size = climate.shape[1]
        cells, circular = components_on(grid, dims, size)
        used = (cells >= 0).any(-1)
        cells, near = cells[used], neighbours_of(used, circular if periodic is None else periodic)
        fields = [climate[:, column[column >= 0]] for column in cells.T]
        super().__init__(fields)

        # One more component, and one more cell, stand for all that is not there.
        cells = cells.where(cells >= 0, size)
        place = torch.full((size + 1,), cells.numel(), device="cpu")
        place[cells.flatten()] = torch.arange(cells.numel(), device="cpu")
        self._tables = {"cells": cells, "near": near, "place": place[:-1]}
        _register_tables(self)
        self.register_load_state_dict_post_hook(_register_tables)

        channels, taps = len(fields), near.shape[1]
        self.filters = nn.Linear(2 * channels * taps, _FILTERS, bias=False)
        self.first = nn.Linear((6 + _FILTERS) * channels * taps, width)
        self.blocks = nn.ModuleList([_Block(width, taps) for _ in range(as_count(depth, "depth"))])
        self.last = zeroed(nn.Linear(width, (3 + _FILTERS) * channels))
        self.move_to_device_of(states)

    def forward(self, forecast: Tensor, analysis: Tensor, observation: Observation) -> Tensor:
        """The corrected analysis, for ensembles ``(..., M, Nz)``."""
        self.check(forecast, observation, len(self.place))
        # All are (..., N, 1 or M, C), for N cells and C channels.
        there = (self.cells < len(self.place))[:, None]
        before, old, wide = self.moments(self._on_grid(forecast).where(there, self.centre))
        after, new, narrow = self.moments(self._on_grid(analysis).where(there, self.centre))
        seen = cast_like(self._on_grid(_placed(forecast, observation)) * self.scale, wide) * wide
        filtered = self.filters(_about(torch.cat([new, old], -1), self.near))
        links = (new / narrow).mT @ filtered / new.shape[-2]
        local = [after, 3 * (after - before), wide.log() + 1, narrow.log() + 1, seen.asinh()]
        local.append((5 * links).asinh())
        hidden = self.first(
            _about(torch.cat([x.flatten(-2) for x in local], -1).unsqueeze(-2), self.near)
        )
        for block in self.blocks:
            hidden = block(hidden, self.near)
        found = self.last(hidden).squeeze(-2).unflatten(-1, (3 + _FILTERS, -1))
        stretch, back, gates = found[..., 1:, :].tanh().split([1, 1, _FILTERS], -2)
        change = found[..., :1, :] * narrow + stretch * new + back * (old - new) + filtered @ gates
        change = cast_like(change * self.scale, analysis).transpose(-3, -2).flatten(-2)
        return analysis + pad(change, (0, 1)).index_select(-1, self.place)

    def _on_grid(self, rows: Tensor) -> Tensor:
        """``(..., n, Nz)`` to ``(..., N, n, C)``."""
        taken = pad(rows.mT, (0, 0, 0, 1)).index_select(-2, self.cells.flatten())
        return taken.unflatten(-2, self.cells.shape).mT


def _register_tables(network: Convolutional, _keys: object = None) -> None:
    """Weights fit any grid, so these are in no state dict, and ``to_empty`` would lose them."""
    for name, index in network._tables.items():
        network.register_buffer(name, index.to(network.centre.device, copy=True), persistent=False)


class _Block(nn.Module):
    """A residual convolution with a gated linear unit."""

    def __init__(self, width: int, taps: int) -> None:
        super().__init__()
        inner = (width + 1) // 2
        self.norm = nn.LayerNorm(width, elementwise_affine=False)
        self.mix, self.out = nn.Linear(taps * width, 2 * inner), nn.Linear(inner, width)

    def forward(self, hidden: Tensor, near: Tensor) -> Tensor:
        gate, value = self.mix(_about(self.norm(hidden), near)).chunk(2, -1)
        return hidden + self.out(silu(gate) * value)


def _about(values: Tensor, near: Tensor) -> Tensor:
    """``(..., N, n, C)`` to the channels of all cells about each, ``(..., N, n, taps C)``."""
    taken = pad(values, (0, 0, 0, 0, 0, 1)).index_select(-3, near.flatten())
    return taken.unflatten(-3, near.shape).transpose(-3, -2).flatten(-2)


def _placed(forecast: Tensor, observation: Observation) -> Tensor:
    """Hᵀ S⁻¹ (y − mean h(z)) and Hᵀ S^(-1/2) 1, ``(..., 2, Nz)``, for the innovations' variances S.

    H is the operator's derivative, in the mean over the members. So a station between cells is
    shared out as it is interpolated.
    """
    seen, operator = innovations_of(forecast, observation), observation.operator
    rows = torch.cat([seen.mean * seen.precision, seen.precision], -2)
    index = observed_components(operator, forecast.shape[-1])
    if index is not None:
        empty = rows.new_zeros(*rows.shape[:-1], forecast.shape[-1])
        return empty.index_add(-1, upload_once(index, rows) % forecast.shape[-1], rows)
    if isinstance(operator, Tensor):
        return predict(operator.mT, rows)
    try:
        predicted, pull = torch.func.vjp(lambda z: predict(operator, z), forecast)[:2]
    except (RuntimeError, TypeError) as error:
        raise ValueError(
            "Convolutional places the innovations by the operator's derivative, which torch could "
            "not take; use indices, a matrix, layout.at, or a function in torch operations"
        ) from error
    return torch.stack([pull(x.expand_as(predicted))[0].mean(-2) for x in rows.split(1, -2)], -2)
