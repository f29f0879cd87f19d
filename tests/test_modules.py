"""PyTorch's conventions."""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
from support import DEFAULT, close, every_filter, problem, python, randn, seeded, torchrun
from torch import nn
from torch.distributions import Laplace
from torch.nn.utils import parametrize
from torch.utils.checkpoint import checkpoint

import torch_letf as tl
from torch_letf.models import Lorenz63, Lorenz96, SceneWalk
from torch_letf.studies.scenewalk import FITTED

STORED = Path(__file__).parent / "stored"


def configured(value=0.3):
    return tl.Hybrid(
        tl.SecondOrderETPF(tl.Sinkhorn(torch.tensor([30 * value, 20.0]))),
        alpha=nn.Parameter(torch.tensor(value)),
        inflation=torch.tensor(1 + value),
        bounds=(-1.5, [3, 3, 4 * value]),
        scale=torch.tensor([1, 2, value]),
        localization=tl.Localization(1.5, [0, 0, 1]),
    )


def gradient(function, ensemble):
    ensemble = ensemble.clone().requires_grad_()
    return torch.autograd.grad(function(ensemble).sin().sum(), ensemble)[0]


def test_tensors_follow_to_and_the_result_follows_the_ensemble():
    letf, (ensemble, observation) = configured(), problem(2)
    assert {x.dtype for x in letf.double().state_dict().values()} == {torch.float64}
    assert letf(ensemble.float(), observation).dtype == torch.float32
    assert all(x.is_meta for x in letf.to("meta").state_dict().values())
    assert [name for name, _ in letf.named_parameters()] == ["alpha"]


def test_copies_and_a_state_dict_give_the_same_analysis():
    letf, arguments, file = configured(), problem(2), io.BytesIO()
    expected, loaded = letf(*arguments), configured(0.6)
    loaded.load_state_dict(letf.state_dict())
    torch.save(letf, file)
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for other in (loaded, saved, copy.deepcopy(letf), pickle.loads(pickle.dumps(letf))):
        close(other(*arguments), expected, 0)


def test_what_release_0_1_stored_still_opens():
    stored, letf = torch.load(STORED / "0.1.pt"), configured(0.6)
    letf.load_state_dict(stored["state_dict"])
    whole = torch.load(STORED / "0.1-module.pt", weights_only=False)
    observation = tl.Observation([0.5, -0.5], 1.0, operator=[0, 2])
    for other in (letf, whole):
        close(other(stored["forecast"], observation), stored["analysis"].ensemble, 0.01)
    close(stored["run"].mean, stored["run"].ensembles.mean(-2))


def test_repr_shows_the_settings():
    text = repr(configured()) + repr(Lorenz63(rho=20))
    settings = "alpha=Parameter(0.3)", "inflation=tensor(1.3)", "lam=tensor(shape=(2,))", "rho=20.0"
    for setting in (*settings, "radius=1.5", "tol=0.001", "rotation='symmetric'", "Bounds("):
        assert setting in text


@every_filter
def test_no_grad_inference_mode_autocast_and_strides_change_nothing(make):
    ensemble, observation = problem(3)
    local = None if make is tl.SIR else tl.Localization(2)
    letf, ensemble = make(localization=local, rejuvenation=0.1), ensemble.float()

    def step(z):
        return letf(z, observation, generator=seeded())

    with torch.inference_mode():  # First, so that whatever it leaves behind meets training.
        expected = step(ensemble)
    slope = gradient(step, ensemble)
    with torch.no_grad():
        assert not step(ensemble.clone().requires_grad_()).requires_grad
    with torch.autocast("cpu"):
        close(step(ensemble), expected, 0)
        mixed = step(leaf := ensemble.clone().requires_grad_()).sin().sum()
    close(torch.autograd.grad(mixed, leaf)[0], slope, 0)
    close(step(ensemble.permute(2, 1, 0).contiguous().permute(2, 1, 0)), expected, 1e-4)


@every_filter
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_computes_in_float32(make, dtype):
    ensemble, observation = problem(2)
    found = make()(ensemble.to(dtype), observation, generator=seeded())
    expected = make()(ensemble.to(dtype).float(), observation, generator=seeded())
    assert found.dtype == dtype
    assert torch.equal(found, expected.to(dtype))


@every_filter
@pytest.mark.parametrize("localized", [False, True])
def test_an_empty_batch(make, localized):
    local = tl.Localization(1) if localized and make is not tl.SIR else None
    letf = make(localization=local, rejuvenation=0.1, inflation=1.1, bounds=(0, 1))
    ensemble, observation = problem(2, 0)
    analysis, sites = letf.analyse(ensemble.requires_grad_(), observation), (3,) if local else ()
    assert analysis.ensemble.shape == (2, 0, 12, 3)
    assert analysis.ess.shape == (2, 0, *sites)
    assert letf.transform(ensemble, observation).shape == (2, 0, *sites, 12, 12)
    assert gradient(lambda z: letf(z, observation), ensemble).shape == ensemble.shape


@every_filter
@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_with_rejuvenation(make, reentrant):
    (ensemble, observation), letf = problem(2), make(rejuvenation=0.3)

    def slope(call):
        torch.manual_seed(1)
        leaf = ensemble.clone().requires_grad_()
        call(leaf, observation).sin().sum().backward()
        return leaf.grad

    close(slope(lambda *inputs: checkpoint(letf, *inputs, use_reentrant=reentrant)), slope(letf))


def test_checkpointing_a_generator_that_cannot_be_rewound_is_refused():
    (ensemble, observation), letf, generator = problem(), tl.NETF(rejuvenation=0.3), seeded()

    def step(z):
        return checkpoint(letf, z, observation, generator=generator, use_reentrant=False)

    with pytest.raises(RuntimeError, match="leave generator out"):
        gradient(step, ensemble)


def test_distributed_data_parallel_averages_the_gradients(tmp_path):
    (tmp_path / "train.py").write_text(
        """
import copy, torch, torch_letf as tl
torch.distributed.init_process_group("gloo")
rank = torch.distributed.get_rank()
torch.manual_seed(0)
z, y = torch.randn(2, 3, 8, 2).double(), tl.Observation([0.5, 0.0], 1.0)
alpha, inflation = (torch.nn.Parameter(torch.tensor(x).double()) for x in (0.4, 1.1))
class Relaxation(torch.nn.Linear):
    def forward(self, forecast, observation):
        return super().forward(forecast.std(-2))[..., 0].sigmoid()
network = tl.networks.Perceptron(z, width=2, depth=1)
torch.nn.init.normal_(network.last.weight)
hybrid = tl.Hybrid(alpha=alpha, inflation=inflation, bounds=(-2, 2))
letf = tl.Learned(hybrid, network, relaxation=Relaxation(2, 1)).double()
alone, shared = copy.deepcopy(letf), torch.nn.parallel.DistributedDataParallel(letf)
for _ in range(2):
    shared(z[rank], y).square().mean().backward()
    alone(z, y).square().mean().backward()
torch.save([[p.grad.norm() for p in m.parameters()] for m in (letf, alone)], f"{rank}.pt")
torch.distributed.destroy_process_group()
"""
    )
    torchrun("train.py", cwd=tmp_path)
    for rank in range(2):
        found, expected = map(torch.stack, torch.load(tmp_path / f"{rank}.pt"))
        assert expected.min() > 1e-6
        close(found, expected)


def test_a_learned_option_out_of_range_names_parametrize_which_mends_it():
    letf, arguments = tl.Hybrid(alpha=nn.Parameter(torch.tensor(0.5))), problem()
    letf.alpha.data += 1
    with pytest.raises(ValueError, match=r"alpha.*1\.5.*parametrize"):
        letf(*arguments)
    parametrize.register_parametrization(letf, "alpha", nn.Sigmoid())
    close(letf(*arguments), tl.Hybrid(alpha=torch.tensor(1.5).sigmoid())(*arguments))


def everything_on(device, name, localized):
    """A run, a transform and their gradient, with every option and kind of error in use."""
    generator, local = seeded(), tl.Localization(1, period=4) if localized else None
    letf = DEFAULT[name](localization=local, inflation=1.1, rejuvenation=0.1, bounds=(-1, 9))
    start = torch.randn(2, 8, 4, dtype=torch.float64, device="cpu", generator=generator)
    start = start.to(device).requires_grad_()
    record = [
        *tl.simulate(Lorenz96(), start[:, 0].detach(), 1, variance=1e-3, generator=generator)[1],
        None,
        tl.Observation([1, float("nan")], covariance=[[2, 1], [1, 2]], operator=slice(2)),
        tl.Observation(1, 2, likelihood=lambda hz: Laplace(hz, 1), operator=[0]),
    ]
    run = tl.assimilate(letf, Lorenz96(), start, record, generator=generator)
    transform = letf.transform(start, record[2], generator=generator)
    loss = tl.metrics.crps(run.ensemble, run.mean[0]).sum() + run.log_likelihood.sum()
    return run.mean, transform, torch.autograd.grad(loss, start)[0]


@pytest.mark.parametrize("name", DEFAULT)
@pytest.mark.parametrize("localized", [False, True])
@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_every_tensor_is_made_on_the_inputs_device(name, localized, device):
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("there is no CUDA device")
    localized = localized and name != "sir"
    with torch.device("meta"):
        found = everything_on(device, name, localized)
    for part, expected in zip(found, everything_on("cpu", name, localized), strict=True):
        assert part.device.type == device
        close(part, expected, 1e-5)


def test_solvers_and_scenewalk_make_no_stray_tensor():
    z, w, saliency = randn(6, 2), randn(6).exp(), randn(3, 4).exp()

    def results():
        plan, model = tl.Sinkhorn(500)(z, w), SceneWalk(saliency, (0, 4, 0, 3), **FITTED)
        path = model.sample([1, 1], [0.2, 0.3], seeded())
        corrected = [tl.first_order(plan, w), tl.Riccati()(plan, w), tl.EulerRiccati()(plan, w)]
        return (
            *corrected,
            model.log_likelihood(path, [0.2, 0.3]),
            tl.metrics.rank_histogram(z, z[0]),
        )

    with torch.device("meta"):
        found = results()
    for part, expected in zip(found, results(), strict=True):
        close(part, expected)


def test_importing_loads_no_heavy_dependency():
    loaded = python("-c", "import sys, torch_letf; print(*sys.modules)").stdout.split()
    heavy = {"ot", "geomloss", "scipy", "matplotlib", "xarray", "torch_letf.studies"}
    assert "torch_letf" in loaded
    assert not heavy & set(loaded)
