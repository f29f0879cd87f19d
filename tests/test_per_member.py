"""Simulators that run one member at a time."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from support import close, randn

import torch_letf as tl
from torch_letf import per_member
from torch_letf.simulators import per_member as module


class TwoArgumentsError(Exception):
    def __init__(self, code, place):
        super().__init__(f"code {code} in {place}")


def moody(z, factor=2):
    """What happens depends on the first component."""
    if z[0] == 1:
        raise TwoArgumentsError(7, "the solver")
    if z[0] == 2:
        time.sleep(3)
    if z[0] == 3:
        sys.exit(1)
    if z[0] == 5:
        os._exit(1)
    if z[0] == 6:  # As a loop in compiled code, it does not heed the alarm.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
        time.sleep(1.5)
    return z[:1] if z[0] == 4 else factor * z


def processes():
    return ProcessPoolExecutor(2, multiprocessing.get_context("fork"))


def members(*first):
    return torch.tensor([[x, 0.5] for x in first], dtype=torch.float64)


@pytest.mark.parametrize("make", [nullcontext, processes, lambda: ThreadPoolExecutor(2)])
def test_members_that_fail_in_any_way_are_nan_with_one_warning(make):
    given, handler = members(0, 1, 2, 3, 4, -1).view(2, 3, 2), signal.getsignal(signal.SIGALRM)
    words = r"(?s)4 of 6 members.*member 1:.*in moody.*code 7 in the solver"
    with make() as pool, pytest.warns(UserWarning, match=words) as caught:
        found = per_member(moody, executor=pool, timeout=0.3)(given, factor=torch.tensor(3))
    assert len([x for x in caught if x.category is UserWarning]) == 1
    np.testing.assert_equal(found.view(6, 2).numpy(), [[0, 1.5], *[[np.nan] * 2] * 4, [-3, 1.5]])
    assert signal.getsignal(signal.SIGALRM) is handler


def test_if_all_fail_the_first_exception_is_raised():
    with processes() as pool, pytest.raises(TypeError, match=r"(?s)All 2 members.*in moody"):
        per_member(moody, executor=pool)(torch.zeros(2, 1), factor=None)


def test_the_timeout_does_not_count_the_queue():
    with ThreadPoolExecutor(1) as pool:
        slow = per_member(lambda z: time.sleep(0.05) or z, executor=pool, timeout=0.5)
        close(slow(members(*range(14))), members(*range(14)))


def test_a_pools_initializer_holds_under_a_timeout_which_stops_the_member():
    own = threading.local()

    def simulator(z):
        own.state[:] = z
        for _ in range(5 if z[0] else 3000):
            time.sleep(0.001)
            own.state += 1
        return own.state

    pool = ThreadPoolExecutor(1, initializer=lambda: setattr(own, "state", np.zeros(2)))
    with pool, pytest.warns(UserWarning, match="(?s)^per_member gives NaN for 1 of 3.*timeout"):
        found = per_member(simulator, executor=pool, timeout=0.3)(members(0, 1, 2))
    close(found[1:], members(1, 2) + 5)


def test_a_member_that_is_left_running_is_named_even_if_another_failed_first():
    with ThreadPoolExecutor(1) as pool, pytest.warns(UserWarning, match="^1 .* left running"):
        per_member(moody, executor=pool, timeout=0.2)(members(1, 2, 0))


def test_a_pool_that_is_shut_down_ends_the_call():
    def closing_down(z):
        time.sleep(0.1)
        pool.shutdown(wait=False, cancel_futures=True)
        return z

    with ThreadPoolExecutor(1) as pool, pytest.raises(CancelledError, match="shut down"):
        per_member(closing_down, executor=pool)(members(0, 0, 0))


@pytest.mark.parametrize("batch", [(), (2,)])
def test_with_its_index_a_member_takes_its_own_inputs(batch):
    layout, rain = tl.StateLayout({"a": np.zeros(3)}), torch.tensor([[1.0, 2, 3]])
    flat = per_member(lambda z, u, member: z + u[member], index=True)
    named = layout.wrap(per_member(lambda f, u, member: {"a": f["a"] + u[member]}, index=True))
    z = torch.zeros(*batch, 3, 1)
    for model in (flat, named):
        close(tl.forecast(model, z, inputs=rain).ensemble, z + rain.T)
    close(layout.operator(per_member(lambda _, member: member + 1, index=True))(z), z + rain.T)
    with pytest.raises(ValueError, match="index=True"):
        tl.forecast(layout.wrap(per_member(lambda f, u: {"a": f["a"] + u})), z, inputs=rain)
    with pytest.raises(TypeError, match="leave one out"):
        flat(z, rain[0], member=1)


def test_a_worker_that_dies_or_cannot_be_interrupted_does_not_hang_the_call(monkeypatch):
    with processes() as pool, pytest.raises(BrokenExecutor, match="have not run"):
        per_member(moody, executor=pool)(members(0, 0, 0, 5, 0, 0))
    monkeypatch.setattr(module, "_GRACE", 0.3)
    with processes() as pool, pytest.warns(UserWarning, match="(?s)1 of 3.*timeout"):
        found = per_member(moody, executor=pool, timeout=0.2)(members(6, 0, -1))
    assert found[:, 0].isnan().tolist() == [True, False, False]
    with processes() as pool, pytest.raises(TimeoutError, match="have not run"):
        per_member(moody, executor=pool, timeout=0.2)(members(6, 6, *[0] * 9))


def test_ctrl_c_cancels_the_members_that_wait(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs ignore it.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    started = []

    def interrupting(z):
        started.append(z)
        if len(started) == 2:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.2)
        return z

    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt):
        per_member(interrupting, executor=pool)(randn(30, 2))
    assert len(started) < 10


def test_a_dask_cluster_runs_each_of_equal_members_by_itself():
    distributed = pytest.importorskip("distributed")

    def noisy(z):
        if z[0] == 1:
            raise ValueError("no convergence")
        return z + np.random.default_rng().normal()

    settings = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        with pytest.raises(TypeError, match="get_executor"):
            per_member(noisy, executor=client)
        with pytest.warns(UserWarning, match="(?s)1 of 4.*no convergence"):
            found = per_member(noisy, executor=client.get_executor(), timeout=9)(
                members(0, 0, 0, 1)
            )
    assert len(found[:3, 0].unique()) == 3


def test_as_a_model_and_an_operator_it_equals_the_batched_function():
    def step(z, t0, t1, u):
        z *= np.exp(t0 - t1)  # Its arrays are its own.
        return z + u

    def run(model, operator):
        series = tl.Observation.series([0.3, np.nan, 1], 0.5, operator=operator)
        return tl.assimilate(tl.ESRF(), model, ensemble, series, times=[1, 2, 4], inputs=inputs)

    ensemble, inputs = randn(2, 5, 3).float(), randn(3, 3)
    expected = run(lambda z, t0, t1, u: z * np.exp(t0 - t1) + u, lambda z: z.sum(-1, True))
    close(run(per_member(step), per_member(np.sum)).ensemble, expected.ensemble, 1e-5)


def test_a_buffer_that_the_function_reuses_and_a_gradient_do_not_go_unnoticed():
    buffer = np.zeros(2)
    close(per_member(lambda z: np.add(z, 1, out=buffer))(members(0, 1)), members(0, 1) + 1)
    with pytest.raises(TypeError, match="needs a gradient"):
        per_member(np.sin)(randn(3, 2).requires_grad_())


@pytest.mark.parametrize("named", [False, True])
def test_a_member_gets_the_times_of_its_own_entry(named):
    layout = tl.StateLayout({"a": np.zeros((4, 1))})
    model = per_member(lambda z, t0, t1: z + float(t1 - t0))
    if named:
        model = layout.wrap(per_member(lambda f, t0, t1: {"a": f["a"] + float(t1 - t0)}))
    run = tl.forecast(model, torch.zeros(2, 4, 1), times=torch.tensor([[1.0, 3]]), start=0.0)
    close(run.ensemble[..., 0], [[1] * 4, [3] * 4])


def shuffled(z):
    """In an order of the member's own."""
    return pd.Series(z, list("abc")).sort_values()


@pytest.mark.parametrize(
    "operator",
    [
        lambda _: per_member(shuffled),
        lambda _: per_member(lambda z: shuffled(z).to_xarray()),
        lambda _: lambda z: pd.DataFrame(z.numpy()[:, ::-1], columns=list("cba")),
        lambda layout: layout.operator(per_member(shuffled)),
        lambda layout: layout.operator(lambda z: pd.DataFrame(z.numpy(), columns=list("abc"))),
    ],
)
def test_a_labelled_result_is_put_in_the_order_of_the_values(operator):
    ensemble, values = randn(6, 3), pd.DataFrame([[1, -1, 0.5]], columns=list("bca"))
    operator = operator(tl.StateLayout(ensemble))
    expected = tl.ESRF()(ensemble, tl.Observation([0.5, 1, -1], 0.1))
    for observation in (
        tl.Observation(values.iloc[0], 0.1, operator=operator),
        tl.Observation.series(values, 0.1, operator=operator)[0],
    ):
        close(tl.ESRF()(ensemble, observation), expected)
    with pytest.raises(ValueError, match="has the labels"):
        tl.ESRF()(ensemble, tl.Observation(pd.Series(0.0, list("abx")), 1, operator=operator))


def test_labelled_results_follow_the_first_members_or_the_layouts_grid():
    ensemble = randn(6, 3)
    close(per_member(shuffled)(ensemble), ensemble[:, ensemble[0].argsort()])
    grid = {"x": [10, 20, 30]}
    layout = tl.StateLayout(xr.Dataset({"h": (("member", "x"), ensemble.numpy())}, grid))
    model = layout.wrap(per_member(lambda fields: {"h": xr.DataArray(fields["h"], grid)[::-1]}))
    close(model(ensemble), ensemble)


def test_levels_units_and_other_coordinates_of_a_result_are_used_or_refused():
    def analysis(value, function):
        return tl.ESRF()(ensemble, tl.Observation(value, 0.1, operator=per_member(function)))

    def stations(x, units="m"):
        return xr.DataArray(x, {"name": ("station", ["A", "B"])}, "station", attrs={"units": units})

    ensemble, y = randn(6, 2), [1.0, -1]
    index = pd.MultiIndex.from_tuples([(1, 2), (2, 1)], names=["well", "day"])
    expected = analysis(y, np.copy)
    close(analysis(pd.Series(y, index), lambda z: pd.Series(z, index).swaplevel()), expected)
    close(analysis(stations(y), lambda z: stations(z, "metres")), expected)
    with pytest.raises(ValueError, match="units 'cm'"):
        analysis(stations(y), lambda z: stations(100 * z, "cm"))
    with pytest.raises(ValueError, match="different orders"):
        analysis(stations(y), lambda z: stations(z)[::-1])
    with pytest.raises(TypeError, match="one array"):
        analysis(stations(y), lambda z: stations(z).to_dataset(name="h"))


def test_an_operators_locations_stay_with_their_values():
    def analysis(value, locations):
        operator = layout.operator(per_member(shuffled), locations=locations)
        return letf(ensemble, tl.Observation(value, 0.1, operator=operator))

    layout = tl.StateLayout(ensemble := randn(6, 3), dims=["x"])
    letf, y = tl.ESRF(localization=layout.localization(0.1, ["x"])), [1, -1, 0.5]
    places, labelled = pd.DataFrame({"x": [0, 1, 2]}, list("abc")), pd.Series(y, list("abc"))
    for value in (y, labelled):
        close(analysis(value, places), letf(ensemble, tl.Observation(y, 0.1)))
    with pytest.raises(ValueError, match="different orders"):
        analysis(labelled[::-1], places)
    ensemble = ensemble.sort(1, descending=True).values
    with pytest.raises(ValueError, match="label the locations"):
        analysis(labelled, {"x": [2, 1, 0]})


def test_a_model_that_returns_a_series_needs_a_layout_to_reorder_it():
    table = pd.DataFrame(randn(4, 2).numpy(), columns=["b", "a"])
    with pytest.raises(ValueError, match="different orders"):
        tl.forecast(per_member(lambda z: pd.Series({"a": z[1], "b": z[0]})), table, 1)
    layout = tl.StateLayout(table)
    model = layout.wrap(per_member(lambda fields: pd.Series(fields, dtype=float).sort_index()))
    close(model(layout.flatten(table)), table)


def test_each_member_gets_a_copy_of_the_inputs_of_all_entries():
    def doubling(z, inputs):
        inputs["rain"] *= 2
        return z + inputs["rain"]

    given = {"inputs": {"rain": np.ones((1, 2))}}
    close(tl.forecast(per_member(doubling), torch.zeros(4, 2), **given).ensemble, 2)
    with pytest.warns(UserWarning, match="one by one"):
        tl.forecast(per_member(doubling), torch.zeros(2, 4, 2), **given)
