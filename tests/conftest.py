import gc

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
