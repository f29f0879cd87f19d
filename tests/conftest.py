import gc
import sys

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")

# The problems are small, and the suite itself runs on several processes.
torch.set_num_threads(1)
gc.set_threshold(50_000, 20, 20)  # Tracing makes millions of small objects.


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _close_figures():
    """xarray draws on the current axes, which must not be those of an earlier test."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
