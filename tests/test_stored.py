"""What each release saved, for every public class, against what it computed then."""

import io
import lzma
import shutil
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
import torch
from support import close, seeded

import torch_letf as tl
from torch_letf.studies.cli import main

STORED = Path(__file__).parent / "stored"
RESULTS = {x: torch.load(STORED / f"{x}-results.pt") for x in ("0.1", "0.2", "0.3", "0.3.0")}


def opened(release):
    return torch.load(STORED / f"{release}-classes.pt", weights_only=False), RESULTS[release]


def each(kind):
    pairs = [(release, name) for release, results in RESULTS.items() for name in results[kind]]
    return pytest.mark.parametrize(("release", "name"), pairs)


@each("analyses")
def test_a_pickled_filter_gives_the_same_results_from_the_same_seed(release, name):
    classes, results = opened(release)
    letf, forecast = classes["filters"][name], results["forecast"]
    letf.load_state_dict(results["state_dicts"][name])
    assert type(letf).__name__ in repr(letf)
    for observation, then in zip(classes["observations"], results["analyses"][name], strict=True):
        now = letf.analyse(forecast, observation, generator=seeded(1))
        for field in ("ensemble", "weights", "ess", "log_likelihood"):
            close(getattr(now, field), getattr(then, field), 1e-8)


@each("runs")
@pytest.mark.filterwarnings("ignore:.*pile up:torch_letf.DivergenceWarning")
def test_a_pickled_series_and_model_give_the_stored_run(release, name):
    classes, results = opened(release)
    letf, model = classes["filters"][name], classes["models"]["lorenz96"]
    now = tl.assimilate(letf, model, results["forecast"], classes["series"], generator=seeded(1))
    close(now.ensemble, results["runs"][name].ensemble, 1e-7)
    close(now.log_likelihood, results["runs"][name].to_xarray()["log_likelihood"], 1e-7)


def test_pickled_models_give_the_same_results():
    (first, then), (second, later) = opened("0.1"), opened("0.2")
    close(first["models"]["lorenz63"](then["forecast"][..., :3]), then["lorenz63"])
    path = [[1, 1], [2, 2.5]], [0.2, 0.3]
    close(first["models"]["scenewalk"].log_likelihood(*path), then["scenewalk"])
    close(second["models"]["lorenz63"](later["forecast"][..., :3]), later["lorenz63"])
    close(second["models"]["kuramoto"](later["forecast"][0, :2].repeat(1, 4)), later["kuramoto"])


def test_a_stored_run_keeps_its_dates():
    classes, results = opened("0.2")
    then, given = results["dated"], (results["forecast"], classes["dated"])
    assert str(then.times[-1]) == "2024-04-01 00:00:00+02:00"
    now = tl.assimilate(tl.ESRF(), lambda z, t0, t1: 0.9 * z, *given, times=then.times)
    close(now.mean, then.mean)


def test_a_pickled_layout_works_with_all_that_it_made():
    classes, results = opened("0.2")
    parts, then = classes["fields"], results["fields"]
    parts["model"].load_state_dict(then["noise"])
    torch.manual_seed(1)
    close(parts["model"](then["z"]), then["moved"])
    analysis = parts["letf"](then["z"], parts["observation"])
    close(analysis, then["analysis"])
    labelled = parts["layout"].to_xarray(analysis)
    close(labelled["T"].fillna(0), then["T"].nan_to_num())
    close(parts["layout"].flatten(labelled), analysis)
    assert (labelled["T"].units, labelled.title) == ("K", "prior")
    for name, field in parts["plain"].unflatten(results["forecast"][0, :, :4]).items():
        close(field, then["plain"][name])


@pytest.mark.skipif(int(pd.__version__[0]) < 3, reason="it holds indexes that pandas 3 pickled")
def test_a_pickled_table_and_simulators_give_the_same_results():
    parts = torch.load(STORED / "0.3-labelled.pt", weights_only=False)
    then, forecast = RESULTS["0.3"]["fields"], RESULTS["0.3"]["forecast"][0]
    assert parts["record"][1] is None
    analysis = then["layout"].unflatten(parts["letf"](then["z"], parts["record"][2]))
    close(analysis["T"].nan_to_num(), then["T"].nan_to_num())
    close(tl.ESRF()(forecast, parts["observation"]), then["analysis"])
    torch.manual_seed(1)
    close(parts["model"](forecast, -1.0, 1.0), then["moved"])


def test_a_stored_run_goes_on_with_its_time_and_its_window():
    classes, results = opened("0.3")
    first, whole = results["resumed"].values()
    given = tl.ESRF(), lambda z, t0, t1: z.sin() + z, first, classes["series"][2:]
    now = tl.assimilate(*given, times=whole.times[2:], lookback=2)
    close(now.mean, whole.mean[2:])
    assert torch.equal(now.rejected, whole.rejected[2:])


def test_a_stored_checkpoint_needs_only_its_last_step(tmp_path):
    simulator, results = (
        mock.Mock(lambda z: z, side_effect=lambda z: z[..., :2].sinh()),
        RESULTS["0.3"],
    )
    path = shutil.copy(STORED / "0.3-checkpoint.pt", tmp_path)
    given = results["forecast"], tl.Observation([0.5, -0.5], 0.1, operator=simulator)
    now = tl.Tempered(tl.EnKF(), 3, checkpoint=path).analyse(*given, generator=seeded(1))
    assert simulator.call_count == 1
    close(now.ensemble, results["calibrated"].ensemble)
    close(now.fits, results["calibrated"].fits)


@pytest.mark.parametrize("release", ["0.2", "0.3"])
def test_an_exported_program_gives_the_same_results(release):
    file = io.BytesIO(lzma.decompress((STORED / f"{release}-exported.pt2.xz").read_bytes()))
    then = torch.load(STORED / f"{release}-exported.pt")
    for now, found in zip(
        torch.export.load(file).module()(*then["given"]), then["found"], strict=True
    ):
        close(now.double(), found.double(), 1e-5)


@pytest.mark.parametrize(
    ("release", "flags"),
    [("0.1", "netf"), ("0.2", "second-order:10 --lookback 1 --jitter 0.1 --no-fused")],
)
def test_a_released_command_resumes_in_its_own_folder(release, flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder,) = shutil.copytree(STORED / f"study-{release}", tmp_path / "results").iterdir()
    table = (folder / "results.csv").read_text().splitlines()
    next(folder.glob("blocks/2-*/block-000001.pt")).unlink()
    sizes = "--members 8 --repeats 3 --block 2 --cycles 6 --spin-up 2"
    assert main(["lorenz63", *f"--filters esrf {flags} {sizes}".split()]) == 0
    assert list(folder.parent.iterdir()) == [folder]
    for now, then in zip((folder / "results.csv").read_text().splitlines(), table, strict=True):
        assert now.startswith(then)


# Each is something that a filter can be asked for, from a forecast and the stored observations.
USES = {
    "transform": lambda letf, z, given: [letf.transform(z, given["observations"][0], **drawing())],
    "gradient": lambda letf, z, given: gradient_of(letf, z, given["observations"][1]),
    "lag": lambda letf, z, given: smoothed(letf, z, given, lag=2),
    "backward": lambda letf, z, given: smoothed(letf, z, given),
    "lookback": lambda letf, z, given: smoothed(letf, z, given, lag=0, lookback=2),
}


def drawing():
    return {"generator": seeded(1)}


def gradient_of(letf, forecast, observation):
    forecast = forecast.clone().requires_grad_()
    found = letf.analyse(forecast, observation, **drawing())
    return torch.autograd.grad(found.ensemble.sin().sum() + found.log_likelihood.sum(), forecast)


def smoothed(letf, forecast, given, **keywords):
    model = given["models"]["lorenz96"]
    run = tl.smooth(letf, model, forecast, given["series"], **keywords, **drawing())
    return run.mean, run.spread, run.log_likelihood, run.ess


@pytest.mark.filterwarnings("ignore::torch_letf.DivergenceWarning", "ignore:the gradient of log_l")
@pytest.mark.parametrize("name", RESULTS["0.3.0"]["uses"])
def test_a_pickled_filter_gives_the_same_transform_gradient_and_smoothed_runs(name):
    classes, results = opened("0.3.0")
    for use, then in results["uses"][name].items():
        now = USES[use](classes["filters"][name], results["forecast"], classes)
        for pair in zip(now, then, strict=True):
            close(*pair, 1e-6)
