"""Runs and observations in the hands of torch's tools: pytrees, ``to``, loaders and vmap."""

import dataclasses
import sys

import numpy as np
import pytest
import torch
from support import close, randn
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_structure, tree_unflatten
from torch.utils.data import DataLoader, default_collate

import torch_letf as tl

DAYS = np.datetime64("2020-01-01") + np.arange(4)
LETKF = tl.ESRF(localization=tl.Localization(1.0))


def model(z, t0, t1):
    return z.sin() + z


@pytest.mark.parametrize("times", [DAYS, torch.arange(4.0)])
@pytest.mark.parametrize("change", [lambda x: x, torch.clone, torch.Tensor.detach])
def test_a_rebuilt_run_goes_on_with_its_window_and_its_time(times, change):
    z, series = randn(9, 3).requires_grad_(), tl.Observation.series(randn(4, 3), 0.5)
    whole = tl.assimilate(tl.ESRF(), model, z, series, times=times, lookback=2)
    first = tl.assimilate(tl.ESRF(), model, z, series[:2], times=times[:2], lookback=2)
    tensors = [getattr(first, x.name) for x in dataclasses.fields(first)]
    assert [*map(id, tree_leaves(first))] == [id(x) for x in tensors if torch.is_tensor(x)]

    rebuilt = tree_map(change, first)
    assert tree_structure(rebuilt) == tree_structure(first)
    rest = tl.assimilate(tl.ESRF(), model, rebuilt, series[2:], times=times[2:], lookback=2)
    close(rest.mean, whole.mean[2:])
    assert rest.mean.requires_grad == (change is not torch.Tensor.detach)


def test_a_run_whose_ensemble_a_map_has_changed_goes_on_from_that():
    series = tl.Observation.series(randn(4, 3), 0.5)
    first = tl.assimilate(tl.ESRF(), torch.sin, randn(9, 3), series[:2], lookback=1)
    assert tree_map(lambda x: x.ndim, first).ensemble == 2
    moved = tree_map(lambda x: (x + 1).float() if x.is_floating_point() else x, first)
    found, expected = (
        tl.assimilate(tl.ESRF(), torch.sin, start, series[2:], lookback=1).mean
        for start in (moved, moved.ensemble.clone())
    )
    close(found, expected, 1e-6)


def test_distributed_training_reduces_the_gradients_of_a_run(tmp_path):
    class Net(torch.nn.Linear):
        def forward(self, z, y):
            return tl.assimilate(tl.ESRF(), super().forward, z, tl.Observation.series(y, 0.5))

    def doubled(_, bucket):  # Stands in for the other ranks' part.
        done = torch.futures.Future()
        done.set_result(2 * bucket.buffer())
        return done

    net, given = Net(3, 3), (torch.randn(10, 3), torch.randn(2, 3))
    (alone,) = torch.autograd.grad(net(*given).log_likelihood.sum(), net.weight)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
        torch.distributed.init_process_group("gloo", f"file://{tmp_path}/s", rank=0, world_size=1)
    try:
        shared = torch.nn.parallel.DistributedDataParallel(net, static_graph=True)
        shared.register_comm_hook(None, doubled)
        shared(*given).log_likelihood.sum().backward()
    finally:
        torch.distributed.destroy_process_group()
    close(net.weight.grad, 2 * alone, 1e-5)


def test_vmap_over_a_run_names_the_remedy():
    z, series = randn(9, 3), tl.Observation.series(randn(2, 3), 0.5)
    with pytest.raises(NotImplementedError, match=r"assimilate.*batch dimension"):
        torch.vmap(lambda a: tl.assimilate(tl.ESRF(), lambda x: a * x, z, series).mean)(randn(2))


def test_an_observation_passes_through_vmap_and_export():
    z, seen = randn(4, 9, 3), tl.Observation(randn(4, 2), 0.5, operator=[0, 2])
    close(torch.vmap(LETKF)(z, seen), LETKF(z, seen))
    program = torch.export.export(LETKF, (z, seen)).module()
    other = tl.Observation(randn(4, 2), 0.5, operator=[0, 2])
    close(program(z, other), LETKF(z, other))
    with pytest.raises(ValueError, match="tree spec"):
        program(z, tl.Observation(other.value, 0.5, operator=[0, 1]))


def test_the_leaves_are_the_numbers_that_may_be_learned():
    class Own(tl.Observation):
        pass

    value, variance, matrix = randn(2), randn(2).exp(), randn(2, 3)
    leaves, structure = tree_flatten(Own(value, variance, operator=matrix, locations=[0, 2]))
    assert [*map(id, leaves)] == [*map(id, (value, variance, matrix))]
    doubled = tree_unflatten([2 * x for x in leaves], structure)
    assert type(doubled) is Own
    assert tree_structure(doubled) == structure
    z, made = randn(9, 3), Own(2 * value, 2 * variance, operator=2 * matrix, locations=[0, 2])
    close(LETKF(z, doubled), LETKF(z, made))
    series = tree_map(torch.neg, tl.Observation.series(value, 0.5, operator=[0])[1:])
    close(series[0].value, -value[1:])


def test_to_casts_numbers_and_keeps_indices_and_places():
    parts = {"operator": [0, 2], "locations": [0.1, 1.9], "period": 50}
    z, seen = randn(9, 3), tl.Observation(randn(2), [0.5, 1], **parts)
    single = seen.to(torch.float32)
    assert {x.dtype for x in (single.value, single.variance, single.period)} == {torch.float32}
    assert (single.operator.dtype, single.locations.dtype) == (torch.int64, torch.float64)
    assert seen.value.dtype == torch.float64
    close(LETKF(z, single), LETKF(z, seen), 1e-5)
    assert all(x.is_meta for x in vars(seen.to("meta")).values() if torch.is_tensor(x))
    with pytest.raises(TypeError, match="floating-point"):
        seen.to(torch.int64)

    varying = {"operator": [[0], slice(1), randn(1, 3)], "covariance": randn(3, 1, 1).exp()}
    series = tl.Observation.series(randn(3), **varying, varying=list(varying)).to(
        "meta", torch.half
    )
    assert series[1].operator == slice(1)
    parts = series[0].operator, series[2].operator, series[1].covariance, series[1].value
    assert [(x.is_meta, x.dtype) for x in parts] == [(True, torch.int64)] + [(True, torch.half)] * 3


@pytest.mark.parametrize(
    "errors",
    [
        lambda k: {"variance": 0.5},
        lambda k: {"variance": 0.5 + k},
        lambda k: {"variance": [0.5, 1 + k] if k else 2.0},
        lambda k: {"covariance": [[1 + k, 0.5], [0.5, 1]]},
    ],
)
def test_a_loader_batches_observations_and_series(errors):
    z, values = randn(2, 9, 3), randn(2, 3, 2)  # As many items as values, so a mix-up would fit.
    series = [tl.Observation.series(values[k], operator=[0, 2], **errors(k)) for k in range(2)]
    ((members, first, whole),) = DataLoader([(z[k], x[0], x[1:]) for k, x in enumerate(series)], 2)
    run = tl.assimilate(LETKF, torch.sin, members, whole.to(torch.float64))
    for k in range(2):
        close(LETKF(members, first)[k], LETKF(z[k], series[k][0]))
        close(run.mean[:, k], tl.assimilate(LETKF, torch.sin, z[k], series[k][1:]).mean)


@pytest.mark.parametrize("varying", [(), "operator"])
def test_a_batch_of_series_keeps_what_varies_in_time(varying):
    operator = [[0], [1], [2]] if varying else [0]
    made = [
        tl.Observation.series(randn(3), randn(3).exp(), operator=operator, varying=varying)
        for _ in range(2)
    ]
    for time, batch in enumerate(default_collate(made)):
        close(batch.variance, torch.stack([x[time].variance for x in made]))
        close(batch.operator, made[1][time].operator)


@pytest.mark.parametrize(
    ("name", "other"),
    [
        ("operator", {"operator": [1, 0]}),
        ("operator", {"operator": torch.sin}),
        ("locations", {"locations": [0, 1]}),
        ("gate", {"gate": 3}),
        ("variance", {"variance": None, "covariance": torch.eye(2)}),
        ("value's shape", {"value": randn(3, 2)}),
    ],
)
def test_what_a_batch_cannot_share_is_refused_by_name(name, other):
    usual = {"value": randn(2), "variance": 1.0, "operator": [0, 1]}
    with pytest.raises(ValueError, match=f"differ in their {name}"):
        default_collate([tl.Observation(**usual), tl.Observation(**usual | other)])
