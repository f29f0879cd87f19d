"""torch may rename what is private. That must break neither the import nor an eager call."""

import re
from pathlib import Path

from support import python

import torch_letf as tl

PRIVATE = re.compile(
    r"\btorch(\.\w+)*\._[A-Za-z]|from torch(\.\S+)? import _|_current_level|_orig_mod"
)

WITHOUT_THEM = """
import warnings, torch
from torch.autograd import forward_ad
from torch.utils import _python_dispatch, _pytree

hidden = [
    (torch._C, "_are_functorch_transforms_active _AutoDispatchBelowADInplaceOrView"),
    (torch._C, "_len_torch_dispatch_stack _get_dispatch_mode _TorchDispatchModeKey"),
    (torch._C._functorch, "is_functorch_wrapped_tensor"),
    (_pytree, "tree_map register_pytree_node"),
    (_python_dispatch, "TorchDispatchMode"),
]
kept = [(owner, name, getattr(owner, name)) for owner, names in hidden for name in names.split()]
for owner, name, _ in kept:
    delattr(owner, name)
import torch_letf as tl
for owner, name, value in kept:  # torch itself would use their new names.
    setattr(owner, name, value)
del forward_ad._current_level

torch.manual_seed(0)
prior = torch.randn(50, 1, dtype=torch.float64, requires_grad=True)
series = tl.Observation.series(torch.ones(2, 1), 1.0, operator=[0])
letf = tl.Hybrid(alpha=0.0, localization=tl.Localization(1), replace_failed=True, fused=True)
run = tl.assimilate(letf, lambda z, u: z + u["u"], prior, series, inputs={"u": torch.zeros(2)})
run.detach().to(torch.float32)
run.mean.sum().backward()
assert torch.allclose(run.spread[-1] ** -2, 1 / prior.var() + 2)

tl.core.private.COMPILER["compile"] += "_renamed"
with warnings.catch_warnings(record=True, action="always") as said:
    again = tl.assimilate(tl.ESRF(), lambda z: z, prior, series, compile=True)
assert "the run is eager" in str(said[0].message) and torch.allclose(again.mean, run.mean)
"""


def test_one_file_holds_them_all():
    files = Path(tl.__file__).parent.rglob("*.py")
    assert [path.name for path in files if PRIVATE.search(path.read_text())] == ["private.py"]


def test_a_run_is_right_without_them():
    python("-c", WITHOUT_THEM)
