import gc
import sys
from contextlib import nullcontext

import pytest
import second_device
import torch
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")

# The problems are small, and the suite itself runs on several processes.
torch.set_num_threads(1)
gc.set_threshold(50_000, 20, 20)  # Tracing makes millions of small objects.


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        help="run only the tests that take a device, on cuda, mps, or second for the simulated one",
    )


def pytest_configure(config):
    if config.getoption("device") == "second":
        second_device.install()


def pytest_collection_modifyitems(config, items):
    """A simulated device changes torch for good, so its tests need a process of their own."""
    wanted, chosen, others = config.getoption("device") is not None, [], []
    for item in items:
        own = getattr(getattr(item, "callspec", None), "params", {})
        takes_it = "device" in item.fixturenames and "device" not in own
        (chosen if takes_it == wanted else others).append(item)
    config.hook.pytest_deselected(items=others)
    items[:] = chosen


def pytest_generate_tests(metafunc):
    if "any_device" in metafunc.fixturenames and metafunc.config.getoption("device") == "second":
        metafunc.parametrize("any_device", ["like-cuda", "like-mps"], indirect=True)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def device(request):
    """That of ``--device``. Without the flag, test_platforms.py starts the tests that take it."""
    name = request.config.getoption("device")
    return torch.empty(0, device=second_device.NAME if name == "second" else name).device


@pytest.fixture
def any_device(request, device):
    """`device`, and if that is simulated, once more with what MPS lacks taken away."""
    with second_device.like_mps() if getattr(request, "param", "") == "like-mps" else nullcontext():
        yield device


@pytest.fixture(autouse=True)
def _close_figures():
    """xarray draws on the current axes, which must not be those of an earlier test."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
