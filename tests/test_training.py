import csv
import dataclasses

import pytest
import torch
from support import seeded

import torch_letf as tl
from torch_letf.networks.designs import Design
from torch_letf.studies import learning, training
from torch_letf.studies.cli import main
from torch_letf.studies.setups import SET_UPS


def test_an_interrupted_training_goes_on_to_the_same_weights(tmp_path, monkeypatch):
    sizes = {"steps": 4, "batch": 2, "window": 2, "design": Design(3, 2, 1)}
    recipe, losses = dataclasses.replace(training.RECIPES["lorenz63"], **sizes), training._losses
    monkeypatch.setattr(training, "_EPISODE", 2)
    whole = training.train(recipe, tmp_path / "whole.pt", 0)[0].state_dict()
    assert whole["network.last.weight"].any()

    def interrupted(recipe, letf, generator, left):
        for loss in losses(recipe, letf, generator, left):
            yield loss
            if left == 2:
                raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(training, "_losses", interrupted)
        with pytest.raises(KeyboardInterrupt):
            training.train(recipe, tmp_path / "cut.pt", 0)
    resumed = training.train(recipe, tmp_path / "cut.pt", 0)[0].state_dict()
    assert all(torch.equal(resumed[name], whole[name]) for name in whole)


def test_the_command_trains_and_scores(tmp_path, monkeypatch, capsys):
    changes = learning._changes
    monkeypatch.setattr(learning, "_changes", lambda recipe: list(changes(recipe))[::6])
    command = "learn --only bach-unsupervised --steps 1 --repeats 2 --cycles 4 --spin-up 0"
    assert main([*command.split(), "--no-fused", "--out", str(tmp_path)]) == 0
    assert "processor seconds" in capsys.readouterr().out
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert [row["change"] for row in rows] == ["none", "members=30"]
    assert all(0.3 < float(row["rmse"]) < 2 for row in rows)


@pytest.mark.parametrize(("name", "most"), [("bach", 1.3), ("lorenz63", 1.6)])
def test_the_networks_that_come_with_the_package_still_fit_the_code(name, most):
    set_up, members = SET_UPS[name], training.RECIPES[name].members
    made = set_up.twin(32 if name == "lorenz63" else 4, members, 50, seeded())
    with torch.no_grad():
        run = tl.assimilate(tl.networks.pretrained(name), set_up.model(), *made[::2])
    assert tl.metrics.rmse(run.mean, made.truths)[20:].mean() < most
