"""What costs time on a GPU: launches, waits of the host, and uploads. Nothing here is timed.

They are counted on the tests' simulated device, or with ``--device`` on a real one.
"""

import argparse
import subprocess
import sys
from pathlib import Path
from statistics import median

import torch
from timing import RING, VARIANCE, lorenz63, lorenz96, row, table

import torch_letf as tl

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import second_device

BATCHES = 5  # A batch's hardest filter sets its counts, so they are taken on several.
FILTERS = {
    "`ESRF`": tl.ESRF,
    "`ESRF`, localized": lambda **options: tl.ESRF(localization=RING, **options),
    "`NETF`": tl.NETF,
    "`SecondOrderETPF`, λ = 10": lambda **options: tl.SecondOrderETPF(tl.Sinkhorn(10), **options),
    "`Hybrid`": tl.Hybrid,
}


def counts():
    """In a process of its own, since the simulated device changes torch for good."""
    subprocess.run([sys.executable, __file__], check=True)


def report(device):
    table("One analysis after a first call", "filter", "capturable", "launches", "waits", "uploads")
    for name, make in FILTERS.items():
        for capturable in (False, True):
            letf = make(capturable=capturable)
            forecast = lorenz96(BATCHES * 8) if letf.localization else lorenz63(BATCHES * 128)
            found = list(_count_batches(letf, *forecast, device))
            medians = [median(column) for column in zip(*found, strict=True)]
            row(name, "yes" if capturable else "no", *(f"{x:,}" for x in medians))


def _count_batches(letf, ensembles, observation, device):
    parts = (x.to(device, torch.float32).chunk(BATCHES) for x in (ensembles, observation.value))
    for ensemble, value in zip(*parts, strict=True):
        seen = tl.Observation(value, VARIANCE, operator=observation.operator)
        letf(ensemble, seen)
        with second_device.counted(device) as counted:
            letf(ensemble, seen)
        yield counted.launches, counted.waits, counted.uploads


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", help="cuda or mps")
    if (name := parser.parse_args().device) is None:
        second_device.install()
    report(name or second_device.NAME)
