"""Print benchmarks as Markdown tables: the medians of separate runs, with their ranges."""

import argparse
import re
import subprocess
import sys

import alarms
import analyses
import calibration
import capturable
import compiled
import correlations
import cycles
import differentiable
import fused
import gradients
import launches
import networks
import overhead
import scaling
import training
from timing import machine

BENCHMARKS = {
    "training": training.steps,
    "fused": fused.against_tensors,
    "build": fused.first_call,
    "nedas": fused.against_nedas,
    "jax": compiled.against_jax,
    "jax-compiled": compiled.compiled_against_jax,
    "new-process": compiled.in_a_new_process,
    "compile": compiled.first_call,
    "overhead": overhead.of_a_cycle,
    "numpy": analyses.against_numpy,
    "etkf": analyses.against_etkf,
    "pot": analyses.against_pot,
    "dapper": cycles.against_dapper,
    "calibration": calibration.against_esmda,
    "correlations": correlations.speed,
    "correlations-accuracy": correlations.accuracy,
    "correlations-memory": correlations.memory,
    "gradients": gradients.backward,
    "pydpf": differentiable.against_pydpf,
    "transports": analyses.transports,
    "grids": scaling.grids,
    "likelihood": scaling.local_likelihood,
    "levels": networks.levels,
    "rows": networks.rows,
    "capturable": capturable.accuracy,
    "launches": launches.counts,
    "alarms": alarms.measure,
}
UNTIMED = ("capturable", "launches", "alarms", "correlations-accuracy", "correlations-memory")
NUMBER = re.compile(r"(\d[\d,]*\d(?:\.\d+)?(?:e-\d+)?|\d(?:\.\d+)?(?:e-\d+)?)(×| s\b|)")


def merged(lines):
    """One line of several runs. Its words are the first run's, and each number is the median."""
    parts = [NUMBER.split(line) for line in lines]
    for index in range(1, len(parts[0]), 3):
        found = sorted((x[index] for x in parts), key=lambda x: float(x.replace(",", "")))
        parts[0][index] = found[len(found) // 2]
        if parts[0][index + 1]:  # A unit asks for the range.
            parts[0][index + 1] += f" ({found[0]}–{found[-1]})"
    return "".join(parts[0])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(BENCHMARKS))
    parser.add_argument("--runs", type=int, default=5)
    given = parser.parse_args()
    if not set(given.names) <= set(BENCHMARKS):
        parser.error(f"choose from {', '.join(BENCHMARKS)}")
    print(machine())
    for name in given.names or BENCHMARKS:
        if given.runs == 1 or name in UNTIMED:
            BENCHMARKS[name]()
            continue
        command = [sys.executable, __file__, "--runs", "1", name]
        runs = [subprocess.check_output(command, text=True) for _ in range(given.runs)]
        for lines in zip(*(run.splitlines()[1:] for run in runs), strict=True):
            print(merged(lines), flush=True)
