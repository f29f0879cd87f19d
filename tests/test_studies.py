import csv
import math
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from support import close, torchrun

import torch_letf as tl
from torch_letf.studies import learning, lorenz, recordings, scenewalk, scoreboard
from torch_letf.studies.cli import main
from torch_letf.studies.names import named_filter
from torch_letf.studies.setups import SET_UPS
from torch_letf.studies.twin import Method

SMALL = "lorenz63 --filters esrf netf --members 8 --repeats 5 --block 2 --cycles 6 --spin-up 2"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def results(command, out="out"):
    assert main([*command.split(), "--out", out]) == 0
    return list(csv.DictReader(Path(out, "results.csv").read_text().splitlines()))


def test_a_study_prints_a_table_and_writes_its_results_and_figure(capsys):
    rows = results(f"{SMALL} --sir-baseline 50")
    assert list(rows[0])[:7] == ["filter", "members", "alpha", "rmse", "rmse_se", "crps", "crps_se"]
    assert [list(row.values())[:3] for row in rows] == [
        ["esrf", "8", "0"],
        ["netf", "8", "1"],
        ["sir", "50", "1"],
    ]
    assert f"{float(rows[1]['rmse']):.3f} +/- " in capsys.readouterr().out
    assert Path("out/scores.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("study", ["lorenz63", "lorenz96"])
def test_all_filters_see_the_same_truths(study):
    flags = "--filters esrf etpf second-order:10 --alpha 0 --members 8 --repeats 2 --cycles 3"
    scores = [float(row["rmse"]) for row in results(f"{study} {flags} --spin-up 0")]
    close(scores[1:], [scores[0]] * 2, 1e-5)


def test_the_esrf_scores_as_published_in_an_alpha_sweep():
    flags = "--filters netf --alpha 0 0.4 --members 35 --cycles 200 --spin-up 30 --dtype float32"
    kalman, hybrid = (
        float(row["rmse"]) for row in results(f"lorenz63 {flags} --repeats 96 --block 96")
    )
    assert 2.3 < kalman < 2.65  # The paper's figure shows 2.5.
    assert hybrid < kalman - 0.2


def test_looking_back_and_smoothing_beat_the_plain_filter():
    command = "lorenz63 --filters enkf-n --members 12 --repeats 16 --cycles 60 --spin-up 10"
    plain, back, smoothed = (
        float(results(f"{command} {flags}", f"out{number}")[0]["rmse"])
        for number, flags in enumerate(
            ["", "--lookback 2 --steps 2 --rejuvenation 0 --jitter 0.1 --inflation 1.01", "--lag 4"]
        )
    )
    assert max(back, smoothed) < 0.85 * plain


def test_the_scoreboard_meets_published_scores_and_resumes():
    command = "scoreboard --repeats 2 --cycles 60 --spin-up 30 --only raanes2016"
    first = results(command)
    close([float(row["rmse"]) / float(row["published"]) for row in first], 1, 0.15)
    close(*([float(row[name]) for row in first] for name in ("rmse_median", "rmse")), 1e-5)  # Of 2.
    finished = {path: path.stat().st_mtime_ns for path in Path().glob("out/blocks/*/*.pt")}
    assert results(command) == first
    assert [path.stat().st_mtime_ns for path in finished] == list(finished.values()) != []


def test_bachs_lorenz63_gives_their_score_and_looking_back_lowers_it():
    plain, *back = results("scoreboard --only bach-lorenz63 --repeats 32 --cycles 50 --spin-up 15")
    close(float(plain["rmse_median"]), float(plain["published"]), 0.15)
    assert [float(row["rmse_median"]) < 0.6 for row in back] == [True, True]


@pytest.mark.parametrize(("name", "dapper"), [("bocquet2015loc", 0.42), ("sakov2008-slow", 0.46)])
def test_long_intervals_are_tracked_about_as_well_as_published(name, dapper):
    rows = results(f"scoreboard --only {name} --repeats 2 --cycles 10 --spin-up 4")
    close([float(row["rmse"]) / dapper for row in rows], 1, 0.15)


def test_step_inflation_acts_after_each_share_and_inflation_once():
    method = Method("esrf", steps=3, inflation=0.5, step_inflation=2.0)
    forecast = torch.randn(6, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    analysis = method.build(SET_UPS["lorenz63"])(forecast, tl.Observation([0.0] * 3, 1e12))
    close(analysis.std(0), 0.5 * 2**3 * forecast.std(0), 1e-6)


def test_two_ranks_give_the_scores_of_one_process_and_print_once():
    results(SMALL)
    printed = torchrun("-m", "torch_letf", *SMALL.split(), "--out", "two").stdout
    assert Path("two/results.csv").read_text() == Path("out/results.csv").read_text()
    assert printed.count("Lorenz-63") == 1


def test_ctrl_c_says_how_to_resume_and_the_same_command_does():
    command = f"{SMALL} --repeats 8 --cycles 40"
    process = subprocess.Popen(
        [sys.executable, "-m", "torch_letf", *command.split(), "--out", "cut"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    while process.poll() is None and not list(Path().glob("cut/blocks/*/*.pt")):
        time.sleep(0.01)
    process.send_signal(signal.SIGINT)
    (line,) = process.communicate()[1].splitlines()
    assert process.returncode == 130
    assert "same command again to resume" in line
    finished = {path: path.stat().st_mtime_ns for path in Path().glob("cut/blocks/*/*.pt")}
    assert results(command, "cut") == results(command)
    assert all(path.stat().st_mtime_ns == then for path, then in finished.items())


@pytest.mark.parametrize(
    ("command", "first", "kept"),
    [
        (SMALL, 3, 2),
        ("scoreboard --only raanes2016 --cycles 2 --spin-up 0 --no-fused", 16, 3),
    ],
)
def test_a_study_is_given_more_repeats_in_its_own_folder(command, first, kept, monkeypatch):
    board = scoreboard.BOARDS["raanes2016"]._replace(block=16)
    monkeypatch.setitem(scoreboard.BOARDS, "raanes2016", board)
    assert main([*command.split(), "--repeats", str(first)]) == 0
    finished = {path: path.stat().st_mtime_ns for path in Path().glob("results/*/*/*/*0.pt")}
    more = f"{command} --repeats {first + 2}"
    assert main(more.split()) == 0
    (folder,) = Path("results").iterdir()
    assert [path.stat().st_mtime_ns == then for path, then in finished.items()] == [True] * kept
    assert len(list(folder.glob("blocks/*"))) == kept
    results(more)
    assert (folder / "results.csv").read_text() == Path("out/results.csv").read_text()
    assert main([*command.split(), "--repeats", "2"]) == 0
    assert len(list(Path("results").iterdir())) == 2


def test_a_released_study_is_given_more_repeats():
    (folder,) = shutil.copytree(
        Path(__file__).parent / "stored/study-0.1", Path("results")
    ).iterdir()
    assert main(SMALL.split()) == 0
    grown = csv.DictReader((folder / "results.csv").read_text().splitlines())
    close(*[[float(row["rmse"]) for row in rows] for rows in (grown, results(SMALL))], 1e-4)


def test_the_second_order_names_say_and_choose_their_solvers(capsys):
    for name, transport, riccati in [
        ("second-order", tl.Exact(), tl.Riccati()),
        ("second-order:40", None, None),
        ("second-order-euler", tl.Exact(), tl.EulerRiccati()),
        ("second-order-euler:10", tl.Sinkhorn(10), tl.EulerRiccati()),
    ]:
        assert repr(named_filter(name)) == repr(tl.SecondOrderETPF(transport, riccati))
    results(f"{SMALL} --repeats 1 --filters second-order second-order-euler:10")
    assert "second-order has exact transport" in capsys.readouterr().out


def test_a_folder_from_other_settings_is_not_overwritten(capsys):
    results(SMALL)
    before = Path("out/results.csv").read_text()
    assert main([*SMALL.split(), "--cycles", "7", "--out", "out"]) == 2
    assert "cycles was 6, now 7" in capsys.readouterr().err
    Path("out/settings.json").unlink()
    assert main([*SMALL.split(), "--out", "out"]) == 2
    assert Path("out/results.csv").read_text() == before


def test_repeats_that_lose_track_or_blow_up_are_counted_and_kept():
    rmse = torch.tensor([[1.0, 1.0], [2.0, 9.0], [9.0, math.nan]])
    found = {"rmse": rmse, "crps": rmse / 2, "unconverged": torch.ones(3, 2), "alarmed": rmse > 1}
    lost, blown = lorenz.summarise(lorenz.Point("netf", 5, (0.5, 1.0)), found, 5.0)
    assert (lost.rmse, lost.lost, lost.blown_up, lost.unconverged) == (4, 1, 0, 3)
    assert (lost.diverged, blown.diverged) == (2, 1)
    close(lost.rmse_se, (19 / 3) ** 0.5, 1e-6)
    alone = dict.fromkeys(["rmse", "crps", "variance", "squared_error"], torch.ones(1))
    assert math.isnan(learning._summary(alone, SET_UPS["lorenz63"])["rmse_se"])
    assert (blown.rmse, blown.rmse_median, blown.lost, blown.blown_up) == (math.inf, 9, 1, 1)
    study = lorenz.Study("lorenz63", ["netf"], [5], [0.5, 1], None, 3, 1, 0, 3, 0, "float64", "cpu")
    lorenz.report(study, [lost, blown], Path())
    assert "netf,5,1,inf" in Path("results.csv").read_text()


def test_without_matplotlib_the_table_is_written_and_the_extra_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert len(results(SMALL)) == 2
    assert "'plot' extra" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("", "required: study"),
        ("lorenz64", "invalid choice"),
        ("lorenz63 --filters ukf", "--filters has 'ukf'; choose from"),
        ("lorenz63 --filters second-order:-1", "positive LAM"),
        ("lorenz63 --members 1", "--members: found '1'"),
        ("lorenz63 --alpha 2", "from 0 to 1"),
        ("lorenz63 --alpha nan", "from 0 to 1"),
        ("lorenz63 --cycles 1e3", "a whole number"),
        ("lorenz63 --repeat 3", "unrecognized"),
        ("lorenz63 --device cuda:99", "device is 'cuda:99'"),
        ("lorenz96 --filters sir", "SIR cannot"),
        ("scenewalk --filters esrf", "particle filters"),
        ("scenewalk --members 10 20", "one size"),
        ("scenewalk --fixations a", "--saliency 0"),
        ("scenewalk --prior 5 1 8 16", "rising"),
        ("scenewalk --fixations a --saliency b --extent 0 1 0 1", "No such file"),
    ],
)
def test_a_mistake_is_one_line_and_status_2_and_leaves_no_folder(command, cause, capsys):
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not list(Path().iterdir())


def test_scenewalk_finds_its_constants_and_bounds_keep_the_moments():
    weighted, *rows = results("scenewalk --members 150")
    assert abs(float(weighted["sigma_f"]) - 2) < 3 * float(weighted["sigma_f_sd"]) < 1.5
    for row in rows:
        names = ["sigma_f", "omega_f"] + ["sigma_f_sd", "omega_f_sd"] * (row["filter"] != "etpf")
        close([float(row[n]) / float(weighted[n]) for n in names], 1, 0.005)
        assert row["outside"] == "0" or (row["bounded"] == "False" and row["filter"] != "etpf")
    assert int(rows[-2]["outside"]) > 0
    assert len(list(Path("out").glob("*.png"))) == 3


def test_scenewalk_on_files_notices_a_changed_one(capsys):
    np.savetxt("map", np.random.default_rng(0).random((5, 6)))
    Path("eyes").write_text("subj trial xpos ypos fdur\n1 1 1 1 200\n1 1 4 2 300\n1 1 2 3 90\n")
    command = (
        "scenewalk --filters netf --members 9 --fixations eyes --saliency map --extent 0 6 0 5"
    )
    assert len(results(command)) == 3
    assert "2 scored fixations" in capsys.readouterr().out
    np.savetxt("map", np.ones((5, 6)))
    assert main([*command.split(), "--out", "out"]) == 2


def test_recorded_scan_paths_score_1_876_bits():
    if "TORCH_LETF_SCENEWALK" not in os.environ:
        pytest.skip(
            "TORCH_LETF_SCENEWALK does not name a folder of recordings; see docs/monte-carlo.md"
        )
    folder, extent = Path(os.environ["TORCH_LETF_SCENEWALK"]), (1.0359, 32.1116, 0.8287, 25.6893)
    images = [
        scenewalk.Image(
            recordings.read_saliency(folder / f"fx_{n}.dat"),
            recordings.read_scan_paths(folder / f"fixloc_{n}.dat", extent),
        )
        for n in (1, 11, 21)
    ]
    bits, count = scenewalk.bits_per_fixation(images, extent)
    assert count == 2714
    close(bits, 1.876, 5e-4)
