"""What release 0.1.0 saved, for every public class, against what it computed then."""

import shutil
from pathlib import Path

import pytest
import torch
from support import close, seeded

import torch_letf as tl
from torch_letf.studies.cli import main

STORED = Path(__file__).parent / "stored"
RESULTS = torch.load(STORED / "0.1-results.pt")


@pytest.fixture
def classes():
    return torch.load(STORED / "0.1-classes.pt", weights_only=False)


@pytest.mark.parametrize("name", RESULTS["analyses"])
def test_a_pickled_filter_gives_the_same_results_from_the_same_seed(name, classes):
    letf, forecast = classes["filters"][name], RESULTS["forecast"]
    letf.load_state_dict(RESULTS["state_dicts"][name])
    assert type(letf).__name__ in repr(letf)
    for observation, then in zip(classes["observations"], RESULTS["analyses"][name], strict=True):
        now = letf.analyse(forecast, observation, generator=seeded(1))
        for field in ("ensemble", "weights", "ess", "log_likelihood"):
            close(getattr(now, field), getattr(then, field), 1e-8)


@pytest.mark.parametrize("name", RESULTS["runs"])
def test_a_pickled_series_and_model_give_the_stored_run(name, classes):
    letf, model, then = (
        classes["filters"][name],
        classes["models"]["lorenz96"],
        RESULTS["runs"][name],
    )
    now = tl.assimilate(letf, model, RESULTS["forecast"], classes["series"], generator=seeded(1))
    close(now.ensemble, then.ensemble, 1e-7)
    close(now.log_likelihood, then.to_xarray()["log_likelihood"], 1e-7)


def test_pickled_models_give_the_same_results(classes):
    models = classes["models"]
    close(models["lorenz63"](RESULTS["forecast"][..., :3]), RESULTS["lorenz63"])
    close(models["scenewalk"].log_likelihood([[1, 1], [2, 2.5]], [0.2, 0.3]), RESULTS["scenewalk"])


def test_a_released_command_resumes_in_its_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder,) = shutil.copytree(STORED / "study-0.1", tmp_path / "results").iterdir()
    table = (folder / "results.csv").read_text().splitlines()
    (folder / "blocks/2-netf-8/block-000001.pt").unlink()
    flags = "--filters esrf netf --members 8 --repeats 3 --block 2 --cycles 6 --spin-up 2"
    assert main(["lorenz63", *flags.split()]) == 0
    assert list(folder.parent.iterdir()) == [folder]
    for now, then in zip((folder / "results.csv").read_text().splitlines(), table, strict=True):
        assert now.startswith(then)
