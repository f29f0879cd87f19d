"""The library on a device against the CPU, and what it asks of that device. See ``--device``."""

import csv
from unittest import mock

import pytest
import second_device
import torch
from second_device import counted
from support import DEFAULT, close, every_filter, problem, randn, seeded
from torch import nn

import torch_letf as tl
from torch_letf.core import linalg, precision, uploads
from torch_letf.montecarlo import ranks
from torch_letf.studies.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torch_letf.DivergenceWarning")

RECORD = [
    tl.Observation([0.1, torch.nan, 0.3], [1, 1, 1e-9]),
    tl.Observation([0.1, 0.2], covariance=[[1, 0.5], [0.5, 1]], operator=[0, 1]),
]


def needs_float64(device):
    if not precision.has_float64(device.type):
        pytest.skip("this device has no float64")


def agree(device, results, given, tol):
    """``results(given)`` are on the device of ``given``, and the same on both."""
    for found, expected in zip(results(given.to(device)), results(given), strict=True):
        assert found.device == device
        close(found, expected.detach(), tol)


@pytest.mark.parametrize("name", DEFAULT)
@pytest.mark.parametrize("localized", [False, True])
def test_every_filter_and_both_smoothers_agree_with_the_cpu(any_device, name, localized):
    local = tl.Localization(1.5) if localized and name != "sir" else None
    letf = DEFAULT[name](localization=local, jitter=0.1, bounds=(-3, 3))
    record = RECORD[name.startswith(("etpf", "sec", "tempered-netf")) :]

    def results(z):
        z, lag = z.clone().requires_grad_(), None if localized else 1
        run = tl.smooth(letf, torch.sin, z, record, lag=lag, generator=seeded())
        (gradient,) = torch.autograd.grad(run.mean.sum() + run.log_likelihood.sum(), z)
        assert gradient.device == z.device
        assert gradient.isfinite().all()
        return [run.mean]

    agree(any_device, results, problem(2)[0].float(), 2e-3)


@pytest.mark.parametrize("members", [4, 12])
def test_the_backward_smoother_has_the_cpus_gradient_and_never_forms_q(device, members):
    needs_float64(device)
    letf, qr, formed = tl.ESRF(localization=tl.Localization(2, period=8)), torch.linalg.qr, []
    series = tl.Observation.series(randn(3, 2, 8), 1.0)

    def spy(x, mode="reduced"):
        formed.append(not x.is_cpu and mode != "r")
        return qr(x, mode)

    def results(z):
        z = z.clone().requires_grad_()
        run = tl.smooth(letf, torch.sin, z, series)
        return run.mean, run.spread, *torch.autograd.grad((run.mean + run.spread).sum(), z)

    with mock.patch.object(torch.linalg, "qr", spy):
        agree(device, results, randn(2, members, 8), 1e-7)
    assert formed
    assert not any(formed)


def test_an_older_torch_takes_large_eigenproblems_on_the_host(device, monkeypatch):
    monkeypatch.setattr(linalg, "_LARGEST_BATCHED_EIGH", 32)
    matrices = torch.diag(torch.arange(33.0)).expand(2, -1, -1).to(device)
    with counted(device) as counts:
        values, _ = linalg.eigh(matrices)
    assert not counts.operators["_linalg_eigh"]
    assert values.device == device
    close(values, torch.arange(33.0).expand(2, 1, -1), 1e-5)


def test_integers_serve_as_values_inputs_and_times(any_device):
    prior = torch.randn(2, 9, 3)

    def results(y):
        given = prior.to(y.device), tl.Observation.series(y, 1.0, operator=[0])
        timing = {"times": y[..., 0], "inputs": y}
        return [
            tl.assimilate(tl.ESRF(), lambda z, t0, t1, u: z + u[:, None], *given, **timing).mean
        ]

    agree(any_device, results, torch.arange(1, 5).view(2, 2, 1), 1e-4)


def test_a_layout_with_stations_a_constraint_and_a_network(any_device):
    prior = {"height": torch.randn(10, 4, 5), "k": torch.rand(10, 2)}
    limits = torch.distributions.constraints.interval(torch.zeros(2), torch.tensor([1.0, 5.0]))
    layout = tl.StateLayout(prior, dims={"height": ("y", "x")}, constraints={"k": limits})
    seen = tl.Observation([0.4, 0.1], 0.5, operator=layout.at("height", y=[1.2, 2.5], x=[3.3, 1]))

    def results(z):
        network = tl.networks.Convolutional(z, layout, width=4, depth=1)
        assert all(x.device == z.device for x in (*network.parameters(), *network.buffers()))
        nn.init.constant_(network.last.bias, 0.3)
        nn.init.constant_(network.filters.weight, 0.1)
        letf = tl.Learned(tl.ESRF(localization=layout.localization(2, ["y", "x"])), network)
        return layout.unflatten(letf(z, seen)).values()

    agree(any_device, results, layout.flatten(prior), 1e-4)


def test_a_perceptron_is_built_where_its_states_are(device):
    z = torch.randn(9, 3, device=device)
    letf = tl.Learned(tl.ESRF(), tl.networks.Perceptron(z))
    assert all(x.device == device for x in letf.state_dict().values())
    close(letf(z, RECORD[1]), letf.letf(z, RECORD[1]), 1e-6)


@pytest.mark.parametrize("name", ["taper", "distance"])
def test_a_taper_or_a_distance_may_have_tensors_on_the_device(any_device, name):
    def results(z):
        w = z.new_tensor([2.0])
        own = {"taper": lambda r: (-w * r * r).exp(), "distance": lambda a, b: (a - b.T).abs() / w}
        return [tl.ESRF(localization=tl.Localization(1.5, **{name: own[name]}))(z, RECORD[1])]

    agree(any_device, results, torch.randn(9, 3), 1e-4)


def test_a_tempered_checkpoint_resumes_with_the_devices_draws(any_device, tmp_path):
    prior, calls = torch.randn(9, 4, device=any_device), []

    def operator(z):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return z.sin()

    seen = tl.Observation([0.0] * 4, 1.0, operator=operator)
    torch.manual_seed(1)
    with pytest.raises(KeyboardInterrupt):
        tl.Tempered(tl.EnKF(), 4, checkpoint=tmp_path)(prior, seen)
    found = tl.Tempered(tl.EnKF(), 4, checkpoint=tmp_path)(prior, seen)
    assert len(calls) == 5
    torch.manual_seed(1)
    close(found, tl.Tempered(tl.EnKF(), 4)(prior, seen), 1e-6)


def test_a_run_is_saved_on_the_device_and_goes_on_on_the_cpu(any_device, tmp_path):
    z, series = torch.randn(9, 3), tl.Observation.series(torch.randn(4, 2), 1.0, operator=[0, 2])
    given = tl.ESRF(localization=tl.Localization(1.5)), torch.sin
    first = tl.assimilate(*given, z.to(any_device), series[:2].to(any_device), lookback=1)
    torch.save(first, tmp_path / "run.pt")
    rest = tl.assimilate(*given, torch.load(tmp_path / "run.pt").to("cpu"), series[2:], lookback=1)
    close(rest.mean, tl.assimilate(*given, z, series, lookback=1).mean[2:], 1e-4)


def test_the_command_line_tracks_the_truth_and_resumes(device, tmp_path, monkeypatch):
    needs_float64(device)
    if device.type == second_device.NAME:  # The command knows only the CPU and CUDA by name.
        monkeypatch.setattr(ranks, "own_device", lambda _: device)
    monkeypatch.setitem(vars(tl.studies.setups.SET_UPS["lorenz63"]), "transient", 2)
    command = "lorenz63 --filters esrf --members 10 --repeats 2 --cycles 6 --spin-up 0 --no-fused"
    tables, launches = [], []
    for _ in range(2):
        with counted(device) as counts:
            assert main([*command.split(), "--device", str(device), "--out", str(tmp_path)]) == 0
        tables.append(list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines())))
        launches.append(counts.launches)
    assert 0 < float(tables[0][0]["rmse"]) < 5
    assert tables[0] == tables[1]
    assert launches[1] < launches[0] / 10


def test_both_ways_of_counting_see_launches_waits_and_uploads(device):
    x, counts = torch.ones(3, device=device, requires_grad=True), second_device.Counts()
    for counting in (counted(device), second_device.Dispatched(counts)):
        with counting as found:
            total = (x * torch.ones(3).to(device)).sin()
            total.tolist()
        found = getattr(found, "counts", found)
        assert (found.launches, found.waits, found.uploads) == (4, 2, 1)
    with counted(device) as counts:
        total.sum().backward()
    assert counts.operators["cos"] == 1


def second_call(device, function):
    function()
    with counted(device) as counts:
        function()
    return counts


@every_filter
def test_a_second_analysis_uploads_nothing(device, make, request):
    name = request.node.callspec.id
    if name in ("etpf", "second-order-exact"):
        pytest.skip("exact transport is solved on the host")
    local = None if name == "sir" else tl.Localization(1.5, local_likelihood="esrf" in name)
    letf = make(localization=local, inflation=torch.tensor(1.1), scale=[1, 2, 3]).float().to(device)
    z, value = problem(2)[0].float().to(device), torch.randn(2, 2, device=device)

    def analyse():
        letf.analyse(z, tl.Observation(value, 0.5, operator=[0, -1], period=[None, 50.0]))

    counts = second_call(device, analyse)
    assert counts.uploads == 0, [cause for cause in counts.causes if "upload" in cause]


@pytest.mark.parametrize(
    ("letf", "most"),
    [
        (tl.ESRF(), 4),
        (tl.ESRF(localization=tl.Localization(1.5)), 4),
        (tl.NETF(), 7),
        (tl.Hybrid(), 16),
    ],
)
def test_the_waits_of_an_analysis(device, letf, most):
    z, seen = (
        problem(2)[0].float().to(device),
        tl.Observation(torch.randn(2, 1).to(device), 0.5, operator=[0]),
    )
    counts = second_call(device, lambda: letf(z, seen))
    assert counts.waits <= most, counts.causes


@pytest.mark.parametrize("moved", [False, True])
@pytest.mark.parametrize(
    "parts",
    [
        {"operator": [0, -1], "period": 50.0},
        {"operator": torch.tensor([0, -1])},
        {"operator": [[1.0, 0, 0], [0, 0, 1]], "locations": [0, 2]},
        {"operator": [0, 2], "locations": torch.tensor([0.0, 2.0])},
    ],
)
def test_no_kind_of_network_makes_a_capturable_step_wait(device, parts, moved):
    needs_float64(device)
    local = tl.Localization(1.5, local_likelihood=True)
    z, letf = randn(2, 9, 3).to(device), tl.ESRF(localization=local, capturable=True)
    seen = tl.Observation(randn(2, 2).to(device), [0.5, 2.0], **parts)
    seen = seen.to(device) if moved else seen
    counts = second_call(device, lambda: letf.analyse(z, seen))
    assert counts.waits == 0, counts.causes
    expected = tl.ESRF(localization=local).analyse(z.cpu(), seen.to("cpu"))
    close(letf(z, seen), expected.ensemble, 1e-6)
    close(letf.analyse(z, seen).log_likelihood, expected.log_likelihood, 1e-6)


@pytest.mark.parametrize(
    "name", ["etpf-sinkhorn", "hybrid", "netf-random", "enkf-random", "sir", "tempered-esrf"]
)
def test_a_capturable_run_and_its_backward_pass_wait_only_to_look_at_its_health(device, name):
    local = None if name == "sir" else tl.Localization(1.5)
    letf = DEFAULT[name](localization=local, rejuvenation=0.2, inflation=1.01, capturable=True)
    z, series = (
        randn(2, 8, 3).float().to(device),
        tl.Observation.series(randn(4, 2), 4.0, operator=[0, 2]).to(device),
    )
    for _ in range(2):
        with counted(device) as counts:
            run = tl.assimilate(letf, torch.sin, z.requires_grad_(), series)
            (run.mean.sum() + run.log_likelihood.sum()).backward()
    assert (counts.waits, counts.uploads) == (1, 0)


def test_a_capturable_step_still_checks_what_is_on_the_host(device):
    letf, z = tl.ESRF(capturable=True), torch.randn(9, 3, device=device)
    with pytest.raises(ValueError, match="has the index 3"):
        letf(z, tl.Observation([0.0, 1.0], 1.0, operator=[0, 3]))
    seen = tl.Observation([0.0, 1.0], [1.0, 1.0], operator=[0, 2])
    assert letf.analyse(z, seen).converged
    seen.variance[0] = -1
    assert not letf.analyse(z, seen).converged


def test_a_cuda_graph_replays_on_new_numbers_and_outlives_the_caches(device):
    if device.type != "cuda":
        pytest.skip("only CUDA has graphs")
    letf = tl.Hybrid(localization=tl.Localization(1.5), capturable=True)
    z, value = torch.randn(4, 9, 3, device=device), torch.randn(4, 2, device=device)
    graph, seen = torch.cuda.CUDAGraph(), tl.Observation(value, [0.5, 2.0], operator=[0, 2])
    letf(z, seen)
    with torch.cuda.graph(graph):
        found = letf(z, seen)
    uploads._upload.cache_clear()
    letf(z, tl.Observation(value, [7.0, 9.0], operator=[1, 0]))
    z.normal_(), value.normal_()
    graph.replay()
    close(found, letf(z, seen), 1e-5)


def test_what_is_kept_on_the_device_follows_the_host_and_keeps_gradients(device):
    z, variance, indices = torch.randn(9, 3), torch.tensor([1.0, 2.0]), torch.tensor([0, 1])
    seen = tl.Observation([0.5, 1.0], variance, operator=indices)
    with torch.inference_mode():
        tl.ESRF()(z.to(device), seen)
    tl.ESRF()(z.to(device).requires_grad_(), seen).sum().backward()
    variance[0], indices[1] = 0.1, 2
    agree(device, lambda x: [tl.ESRF()(x, seen)], z, 1e-5)
    variance.requires_grad_()
    slopes = [torch.autograd.grad(tl.ESRF()(x, seen).sum(), variance)[0] for x in (z, z.to(device))]
    close(*slopes, 1e-4)
