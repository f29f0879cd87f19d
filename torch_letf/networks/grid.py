"""Where a flat state's components lie on a grid, and which cells are next to each other."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_letf.core.arrays import as_count
from torch_letf.state.axes import is_longitude
from torch_letf.state.brackets import _around
from torch_letf.state.fields import Field
from torch_letf.state.layout import StateLayout

_REACH = {1: 2, 2: 1}  # Cells on each side that one convolution sees, by the number of axes.


def components_on(
    grid: StateLayout | Sequence[int] | None, dims: str | Sequence[str] | None, size: int
) -> tuple[Tensor, list[bool]]:
    """The component in each cell and channel ``(*shape, C)`` or −1, and which axes are circles."""
    if isinstance(grid, StateLayout):
        return _of_layout(grid, (dims,) if isinstance(dims, str) else dims, size)
    if dims is not None:
        raise ValueError("dims names axes of a StateLayout, but grid is none; pass the layout")
    if not isinstance(grid, Sequence | None):
        raise TypeError(f"grid is {grid!r:.60}; pass a StateLayout, or a shape such as (ny, nx)")
    shape = [as_count(length, "grid") for length in ([size] if grid is None else grid)]
    if len(shape) not in _REACH or size % math.prod(shape):
        raise ValueError(
            f"grid is {tuple(shape)} and a state has {size} components; pass one or two lengths, "
            "for a state that is one or more whole fields of that shape"
        )
    return torch.arange(size, device="cpu").view(-1, *shape).movedim(0, -1), [False] * len(shape)


def _of_layout(
    layout: StateLayout, dims: Sequence[str] | None, size: int
) -> tuple[Tensor, list[bool]]:
    fields = layout._fields
    if fields[-1].stop != size:
        raise ValueError(
            f"states have {size} components but the layout has {fields[-1].stop}; pass flat "
            "states, as layout.flatten gives them"
        )
    if dims is None:
        largest = max(fields, key=lambda field: math.prod(field.shape))
        planes = [f for f in fields if len(f.dims) == 2 and set(f.dims) <= set(largest.dims)]
        plane = max(planes or [largest], key=lambda field: math.prod(field.shape))
        dims = [dim for dim in largest.dims if dim in plane.dims[-2:]]
    first = next((field for field in fields if set(dims) <= set(field.dims)), None)
    if first is None or len(set(dims)) != len(dims) or len(dims) not in _REACH:
        known = {field.name: field.dims for field in fields}
        raise ValueError(f"dims is {tuple(dims)}; name one or two axes of one field of {known}")
    shape = tuple(first.free_shape[first.dims.index(dim)] for dim in dims)
    numbers, channels = torch.arange(size, device="cpu"), []
    for field in fields:
        cells = field.shaped(numbers, -1)
        if set(dims) <= set(field.dims):
            cells = cells.movedim([field.dims.index(x) for x in dims], list(range(-len(dims), 0)))
        if cells.shape[-len(dims) :] == shape:
            channels.append(cells.reshape(-1, *shape))
    whole = torch.cat(channels)
    cells = whole[(whole >= 0).flatten(1).any(1)].movedim(0, -1)
    return cells, [_circles_the_globe(first, dim) for dim in dims]


def _circles_the_globe(field: Field, dim: str) -> bool:
    if not is_longitude(field, dim):
        return False
    nodes = _around(field.coordinates[dim][1].astype(float))[0]
    return bool(nodes[-1] == nodes[0] + 360)


def neighbours_of(used: Tensor, periodic: bool | Sequence[bool]) -> Tensor:
    """For each of the N ``used`` cells of a grid, those about it, ``(N, taps)``. N is no cell."""
    wraps = [periodic] * used.ndim if isinstance(periodic, bool) else periodic
    if not isinstance(wraps, Sequence) or [type(x) for x in wraps] != [bool] * used.ndim:
        raise ValueError(
            f"periodic is {periodic!r:.60}; pass True or False, or one for each of the grid's "
            f"{used.ndim} axes"
        )
    count, reach = int(used.sum()), _REACH[used.ndim]
    near = (used.flatten().cumsum(0) - 1).view(used.shape).where(used, count)
    for axis, (length, wrap) in enumerate(zip(used.shape, wraps, strict=True)):
        places = torch.arange(-reach, length + reach, device="cpu")
        padded = near.index_select(axis, places % length)
        if not wrap:
            padded.index_fill_(axis, ((places < 0) | (places >= length)).nonzero()[:, 0], count)
        near = padded.unfold(axis, 2 * reach + 1, 1)
    return near[used].flatten(1)
