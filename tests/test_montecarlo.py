import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from support import close, free_port, python, torchrun

import torch_letf as tl
from torch_letf.core.files import verified
from torch_letf.montecarlo import ranks, threads

SCRIPT = """
import os, signal, sys, torch, torch_letf as tl

def experiment(n, generator):
    return {"own": torch.rand(n, 2, generator=generator), "global": torch.rand(n)}

def save_half_and_die(stored, path, save=torch.save, calls=[]):
    save(stored, path)
    calls.append(path)
    if len(calls) == 3:
        os.truncate(path, 100)
        os.kill(os.getpid(), signal.SIGKILL)

if "die" in sys.argv:
    torch.save = save_half_and_die
results = tl.monte_carlo(experiment, 9, block=2, checkpoint="blocks")
torch.save(results, os.environ["RANK"] + ".pt")
"""


class Experiment:
    def __init__(self):
        self.sizes = []

    def __call__(self, n, generator):
        self.sizes.append(n)
        return {"own": torch.rand(n, 2, generator=generator), "global": torch.rand(n)}


def run(folder=None, repeats=9, **options):
    experiment = Experiment()
    results = tl.monte_carlo(experiment, repeats, **{"block": 2, "checkpoint": folder} | options)
    return table(results), experiment.sizes


def table(results):
    return torch.column_stack([results["own"], results["global"]])


def test_blocks_are_seeded_by_the_seed_and_their_index_alone():
    state, (results, sizes) = torch.get_rng_state(), run()
    assert sizes == [2, 2, 2, 2, 1]
    assert torch.equal(torch.get_rng_state(), state)
    assert len(torch.cat([results, run(seed=1)[0]]).unique()) == 54
    torch.manual_seed(5)
    close(run(repeats=4)[0], results[:4], 0)


def test_numpys_and_pythons_generators_are_seeded_too_and_put_back():
    def experiment(n, _):
        return {"x": torch.tensor([[np.random.rand(), random.random()]])}

    states = str(np.random.get_state()), random.getstate()
    first = tl.monte_carlo(experiment, 3, block=1)["x"]
    assert states == (str(np.random.get_state()), random.getstate())
    experiment(1, None)
    close(tl.monte_carlo(experiment, 3, block=1)["x"], first, 0)
    assert len(first.unique()) == 6


def test_every_rank_gets_the_result_of_one_process(tmp_path):
    (tmp_path / "sweep.py").write_text(SCRIPT)
    torchrun("sweep.py", cwd=tmp_path)
    for rank in range(2):
        close(table(torch.load(tmp_path / f"{rank}.pt")), run()[0], 0)
    assert run(tmp_path / "blocks")[1] == []


def test_a_run_killed_while_it_saves_resumes_and_repeats_no_finished_block(tmp_path):
    killed = subprocess.run([sys.executable, "-c", SCRIPT, "die"], cwd=tmp_path)
    assert killed.returncode == -signal.SIGKILL
    results, sizes = run(tmp_path / "blocks")
    assert sizes == [2, 2, 1]
    close(results, run()[0], 0)


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"block": 3}, {"repeats": 8}, {"settings": {"a": 1}}]
)
def test_a_folder_from_other_settings_is_refused_and_left_alone(tmp_path, change):
    run(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=r"other settings \(\w+ was"):
        run(tmp_path, **change)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(("first", "computed"), [(4, [2, 2, 1]), (5, [2, 2, 1]), (8, [1])])
def test_more_repeats_compute_only_the_new_blocks(tmp_path, first, computed):
    run(tmp_path, repeats=first)
    results, sizes = run(tmp_path)
    assert sizes == computed
    close(results, run()[0], 0)
    assert run(tmp_path)[1] == []
    close(run(tmp_path, repeats=first)[0], run(repeats=first)[0], 0)


def test_a_block_of_another_job_or_from_another_place_is_refused_by_name(tmp_path):
    run(own := tmp_path / "own")
    run(tmp_path / "other", settings={"a": 1})
    for stranger in (
        tmp_path / "other" / "block-000001.pt",
        own / "block-000002.pt",
        Path(__file__).parent / "stored" / "format-1" / "block-000000.pt",
    ):
        shutil.copy(stranger, own / "block-000001.pt")
        with pytest.raises(ValueError, match=r"block-000001\.pt is from other settings"):
            run(own)


def test_a_job_writes_nothing_into_a_folder_that_another_has_made_anew(tmp_path):
    def ousted(n, generator):
        shutil.rmtree(tmp_path)
        run(tmp_path, seed=1)
        return Experiment()(n, generator)

    with pytest.raises(ValueError, match="seed was 1, now 0"):
        tl.monte_carlo(ousted, 9, block=2, checkpoint=tmp_path)
    assert run(tmp_path, seed=1)[1] == []


def test_of_two_jobs_that_start_together_the_second_to_write_is_refused(tmp_path, monkeypatch):
    def overtaken(_):
        monkeypatch.undo()
        run(tmp_path, seed=1)

    monkeypatch.setattr(os, "fsync", overtaken)
    with pytest.raises(ValueError, match="seed was 1, now 0"):
        run(tmp_path)
    assert run(tmp_path, seed=1)[1] == []


@pytest.mark.parametrize(("room", "runs"), [(1000, 0), (20_000, 1)])
def test_a_block_that_cannot_be_written_names_its_path_and_the_cause(tmp_path, room, runs):
    resource, calls = pytest.importorskip("resource"), []
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def experiment(n, _):
        calls.append(n)
        return {"x": torch.zeros(n, 40_000)}

    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match=r"block-000000\.pt cannot be written \(File too large"):
            tl.monte_carlo(experiment, 4, block=1, checkpoint=tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(calls) == runs


def test_no_damage_to_a_blocks_directory_changes_its_numbers(tmp_path):
    right, path = run(tmp_path, repeats=2)[0], tmp_path / "block-000000.pt"
    whole = path.read_bytes()
    entry = whole.rindex(b"PK\1\2", 0, whole.rindex(b"/data/0"))
    for bit in range(8 * entry, 8 * (entry + 48)):
        damaged = bytearray(whole)
        damaged[bit // 8] ^= 1 << bit % 8
        path.write_bytes(damaged)
        stored = verified(path)
        assert stored is None or torch.equal(table(stored["results"]), right)


def test_calls_in_two_threads_give_the_numbers_of_their_seeds():
    def experiment(n, _):
        time.sleep(0.01)
        return {"x": torch.randn(n)}

    def call(seed):
        return tl.monte_carlo(experiment, 8, block=2, seed=seed)["x"]

    with ThreadPoolExecutor(2) as pool:
        close(torch.cat(list(pool.map(call, (0, 1)))), torch.cat([call(0), call(1)]), 0)


def test_an_experiment_that_waits_for_a_call_in_a_thread_warns_and_does_not_hang(monkeypatch):
    def outer(n, _):
        with ThreadPoolExecutor(1) as pool:
            return {"x": pool.submit(run, repeats=n).result()[0]}

    monkeypatch.setattr(threads, "_PATIENCE", 0.02)
    with pytest.warns(UserWarning, match="share the global random numbers"):
        close(tl.monte_carlo(outer, 2)["x"], run(repeats=2)[0], 0)


def flip_a_bit(path):
    data, own = bytearray(path.read_bytes()), torch.load(path)["results"]["own"]
    data[data.index(own.numpy().tobytes())] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (flip_a_bit, "damaged"),
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: torch.save({"format": 1, "results": Experiment()}, path), "not a block"),
        (lambda path: torch.save({"format": 2, "results": {}}, path), "format 2.*upgrade"),
        (lambda path: path.with_name("settings.json").unlink(), "no settings.json"),
        (lambda path: path.with_name("settings.json").write_text(json.dumps([])), "settings"),
    ],
)
def test_a_damaged_or_foreign_file_is_refused(tmp_path, damage, message):
    run(tmp_path)
    damage(tmp_path / "block-000001.pt")
    with pytest.raises(ValueError, match=message):
        run(tmp_path)


def test_a_checkpoint_of_format_1_still_resumes(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "stored" / "format-1", tmp_path / "copy")
    results, sizes = run(folder, repeats=3)
    assert sizes == [1]
    close(results, run(repeats=3)[0], 0)
    results, sizes = run(folder, repeats=5)
    assert sizes == [2, 1]
    close(results, run(repeats=5)[0], 0)


@pytest.mark.parametrize(
    ("experiment", "message"),
    [
        (lambda n, _: torch.zeros(n), "return a dict"),
        (lambda n, _: {"x": 1.0}, "map strings to tensors"),
        (lambda n, _: {"x": torch.zeros(5, n)}, "put the repeats first"),
        (lambda n, _: {"x": torch.zeros(n, n)}, "same names, shapes"),
    ],
)
def test_a_result_of_the_wrong_form_is_named(experiment, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tl.monte_carlo(experiment, 3, block=2)


IN_A_GROUP = """
import datetime, time, pytest, torch, torch.distributed as dist, torch_letf as tl

dist.init_process_group("gloo")
rank = dist.get_rank()
dist.barrier()
dist.distributed_c10d._set_pg_timeout(datetime.timedelta(seconds=0.2))

def experiment(n, generator):
    time.sleep(0.8 * rank)
    return {"rank": torch.full((n,), rank)}

assert tl.monte_carlo(experiment, 2, block=1)["rank"].tolist() == [0, 1]
if rank == 0:
    assert tl.monte_carlo(experiment, 2, block=1, distributed=False)["rank"].tolist() == [0, 0]
for name, value in (("seed", rank), ("settings", {"M": rank})):
    with pytest.raises(ValueError, match=f"{name} is .* on rank 1"):
        tl.monte_carlo(experiment, 2, **{name: value})
print("done")
"""


def test_inside_a_users_group_it_is_patient_compares_settings_and_can_run_alone(tmp_path):
    (tmp_path / "group.py").write_text(IN_A_GROUP)
    assert torchrun(tmp_path / "group.py").stdout.count("done") == 2
    assert ranks.PATIENCE.total_seconds() * 1000 < 2**31


def test_the_tasks_of_srun_share_the_blocks():
    code = (
        "import os, torch, torch_letf as tl; task = int(os.environ['SLURM_PROCID']); "
        "found = tl.monte_carlo(lambda n, _: {'x': torch.full((n,), task)}, 3, block=1); "
        "print(found['x'].tolist())"
    )
    step = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_NODELIST": "127.0.0.[1-2]"}
    step["MASTER_PORT"] = str(free_port())

    def task(number):
        return python("-c", code, env=os.environ | step | {"SLURM_PROCID": number}, timeout=120)

    with ThreadPoolExecutor(2) as pool:
        assert [x.stdout.splitlines()[-1] for x in pool.map(task, "01")] == ["[0, 1, 0]"] * 2


def test_a_python_alone_in_a_step_of_several_tasks_soon_names_the_remedy(monkeypatch):
    step = {"SLURM_STEP_NUM_TASKS": 4, "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_PROCID": 0}
    for name, value in (step | {"MASTER_PORT": free_port(), ranks.MEETING_VARIABLE: 1}).items():
        monkeypatch.setenv(name, str(value))
    with pytest.raises(RuntimeError, match=r"rank 0 of 4 did not meet(.|\n)*distributed=False"):
        run()
    assert run(distributed=False)[1] == [2, 2, 2, 2, 1]
    monkeypatch.setenv(ranks.MEETING_VARIABLE, "1 min")
    with pytest.raises(ValueError, match="a whole number"):
        run()


THREADS = """
import torch, torch_letf as tl

def experiment(n, generator):
    lines = torch.__config__.parallel_info().splitlines()
    counts = [line for line in lines if "_threads()" in line]
    assert all(line.endswith(": 1") for line in counts if "interop" not in line), counts
    return {"x": torch.zeros(n)}

before = torch.__config__.parallel_info()
tl.monte_carlo(experiment, 2)
assert torch.__config__.parallel_info() == before
a, b = torch.randn(4, 256, 256).double(), torch.randn(4, 256, 1).double()
assert (a @ torch.linalg.solve(a, b) - b).abs().max() < 1e-6
"""


def test_a_block_has_one_thread_and_the_users_solves_stay_right():
    python("-c", THREADS, env=os.environ | {"OMP_NUM_THREADS": "2"}, timeout=120)


def test_a_block_that_is_refused_leaves_the_folder_as_it_was(tmp_path):
    def study(repeats, name):
        def experiment(n, generator):
            return {name: torch.rand(n, generator=generator)}

        return tl.monte_carlo(experiment, repeats, block=2, checkpoint=tmp_path)

    first = study(2, "error")["error"]
    with pytest.raises(ValueError, match="same names"):
        study(4, "other")
    close(study(4, "error")["error"][:2], first, 0)
