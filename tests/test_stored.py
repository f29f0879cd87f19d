"""What each release saved, for every public class, against what it computed then."""

import io
import lzma
import shutil
from pathlib import Path

import pytest
import torch
from support import close, seeded

import torch_letf as tl
from torch_letf.studies.cli import main

STORED = Path(__file__).parent / "stored"
RESULTS = {release: torch.load(STORED / f"{release}-results.pt") for release in ("0.1", "0.2")}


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


def test_an_exported_program_gives_the_same_results():
    file = io.BytesIO(lzma.decompress((STORED / "0.2-exported.pt2.xz").read_bytes()))
    then = torch.load(STORED / "0.2-exported.pt")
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
