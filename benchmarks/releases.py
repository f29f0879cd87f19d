"""Asking the same question of this checkout and of an earlier release, in turns.

Run as a script, it is the process that answers: it reads the name of a function in another
benchmark file and its arguments, and prints the result.
"""

import importlib
import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[1]
COMMITS = {"0.2.0": "d0af0ae", "0.3.0": "4208a3e"}


@contextmanager
def release(version=None):
    """A function that calls ``module.function(*arguments)`` with that release, or this checkout."""
    with tempfile.TemporaryDirectory() as folder:
        if version is not None:
            command = ["git", "archive", COMMITS[version], "torch_letf"]
            archive = subprocess.check_output(command, cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        path = {"PYTHONPATH": folder if version else str(ROOT), "OMP_NUM_THREADS": "1"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(
            [sys.executable, __file__], env=os.environ | path, **pipes
        ) as process:

            def ask(name, *arguments):
                print(json.dumps([name, *arguments]), file=process.stdin, flush=True)
                return json.loads(process.stdout.readline())

            yield ask


if __name__ == "__main__":
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        module, function = name.split(".")
        print(
            json.dumps(getattr(importlib.import_module(module), function)(*arguments)), flush=True
        )
