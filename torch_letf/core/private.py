"""Every private name of torch's that the package uses.

A release of torch may rename any of them. Those that an eager call needs have a fallback here, so
neither the import nor such a call breaks. The compiler's are looked up when they are used.
"""

import pkgutil
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

F = TypeVar("F", bound=Callable[..., Any])


def find(name: str, fallback: Any = None) -> Any:
    """What torch has under a dotted name. Without a ``fallback``, a missing one is an error."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        if fallback is None:
            raise NotImplementedError(
                f"this needs {name}, which torch {torch.__version__} does not have; call the "
                "filter eagerly, or install torch 2.13"
            ) from None
        return fallback


def _map_containers(change: Callable[[Any], Any], tree: Any, is_leaf: Any = None) -> Any:
    """`tree_map` for tuples, lists and dicts alone."""
    if not isinstance(tree, tuple | list | dict) or (is_leaf is not None and is_leaf(tree)):
        return change(tree)
    if isinstance(tree, dict):
        return {key: _map_containers(change, part, is_leaf) for key, part in tree.items()}
    parts = [_map_containers(change, part, is_leaf) for part in tree]
    return getattr(type(tree), "_make", type(tree))(parts)


tree_map = find("torch.utils._pytree.tree_map", _map_containers)
register_pytree = find("torch.utils._pytree.register_pytree_node", lambda *_, **__: None)
_attribute_key = find("torch.utils._pytree.GetAttrKey", str)
collators = find("torch.utils.data._utils.collate.default_collate_fn_map", {})
DispatchMode: Any = find("torch.utils._python_dispatch.TorchDispatchMode", nullcontext)
below_autograd = find("torch._C._AutoDispatchBelowADInplaceOrView", nullcontext)

transformed = find("torch._C._are_functorch_transforms_active", lambda: False)
"""Whether the code runs inside ``vmap`` or another transform of ``torch.func``."""

is_transformed = find("torch._C._functorch.is_functorch_wrapped_tensor", lambda _: transformed())
"""Whether a tensor belongs to such a transform."""

is_vectorized = find("torch._C._functorch.is_legacy_batchedtensor", lambda _: False)
"""Whether a gradient is one of many, as with ``vectorize=True`` or ``is_grads_batched=True``."""

count_dispatch_modes = find("torch._C._len_torch_dispatch_stack", lambda: 1)
"""How many modes watch torch's operators. In doubt there is one, so that no kernel evades it."""

_dispatch_mode = find("torch._C._get_dispatch_mode", lambda _: True)
_FAKE = find("torch._C._TorchDispatchModeKey.FAKE", False)
_HOOKS = "_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks"


def tree_map_only(kind: Any, change: Callable[[Any], Any], tree: Any) -> Any:
    return tree_map(lambda leaf: change(leaf) if isinstance(leaf, kind) else leaf, tree)


def tree_leaves(tree: Any) -> list[Any]:
    leaves: list[Any] = []
    tree_map(leaves.append, tree)
    return leaves


def register_keyed_pytree(kind: type, flatten: Any, unflatten: Any) -> None:
    """``flatten`` gives the children by name, which export needs of its inputs, and a context."""

    def with_keys(tree: Any) -> Any:
        children, context = flatten(tree)
        return [(_attribute_key(name), x) for name, x in children.items()], context

    def plain(tree: Any) -> Any:
        children, context = flatten(tree)
        return list(children.values()), context

    register_pytree(kind, plain, unflatten, flatten_with_keys_fn=with_keys)


def has_fake_tensors() -> bool:
    """Whether this thread's tensors have no numbers, as in an export. In doubt they have none."""
    return _FAKE is False or _dispatch_mode(_FAKE) is not None


def in_forward_mode() -> bool:
    """Whether tensors may carry a tangent."""
    if hasattr(forward_ad, "_current_level"):
        return forward_ad._current_level >= 0
    try:
        forward_ad.make_dual(torch.zeros(()), torch.zeros(()))
    except (RuntimeError, NameError):
        return False
    return True


def has_hooks(module: nn.Module) -> bool:
    """In doubt it has some, so that it is called as a module."""
    for name in _HOOKS:  # noqa: SIM110, since a generator would double the cost of this check.
        if getattr(module, name, True):
            return True
    return False


def uncompiled(module: Any) -> Any:
    """The module inside one that ``torch.compile`` returned, or else the argument itself."""
    return getattr(module, "_orig_mod", module)


def static(function: F) -> F:
    """Let the compiler call ``function`` while it traces, and keep the result as a constant.

    This is ``torch.compiler.assume_constant_result``, which would load the compiler on import.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def scan(step: Callable[..., Any], start: Tensor, series: Any) -> Any:
    """A loop along a series that the compiler does not unroll."""
    return torch._higher_order_ops.scan(step, start, series)


COMPILER = {
    "config": "torch._dynamo.config",
    "stance": "torch._dynamo.eval_frame._stance",
    "mark_dynamic": "torch._dynamo.mark_dynamic",
    "failure": "torch._dynamo.exc.TorchDynamoException",
    "too_many_programs": "torch._dynamo.exc.FailOnRecompileLimitHit",
    "compile": "torch._inductor.compile",
    "list_options": "torch._inductor.list_options",
    "operator": "torch._ops.OpOverload",
    "operators": "torch._ops.OpOverloadPacket",
}
"""What a compiled run needs."""

COMPILER_LOG = "torch._inductor.ir"


def of_compiler(name: str) -> Any:
    return find(COMPILER[name])


def vector_probe() -> Callable[[], object]:
    """The function by which the compiler tries out the processor's vector instructions."""
    find("torch._inductor.compile_fx", False)  # Imported now, so that two threads do not both.
    return find("torch._inductor.cpu_vec_isa.valid_vec_isa_list", list)


def extension_path() -> str:
    """The file of torch's own C++ extension."""
    return torch._C.__file__
