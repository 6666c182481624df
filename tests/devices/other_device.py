"""A stand-in for two accelerators: their tensors are kept on the CPU, and mixing any two devices is refused.

Importing this changes torch for good, so it belongs in a process of its own.
"""

import torch
from torch.utils import _pytree as tree
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

aten = torch.ops.aten
TRANSFERS = (aten._to_copy, aten.copy_, aten._has_compatible_shallow_copy_type)
# As on CUDA, a tensor on the device may be indexed with one on the host.
INDEXED = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)


class Module(_DummyBackendModule):
    def device_count(self):
        return 2

    def get_amp_supported_dtype(self):
        return [torch.bfloat16]

    def get_rng_state(self, *_):
        return torch.get_rng_state()

    def set_rng_state(self, *_):
        pass


_setup_privateuseone_for_python_backend("other", Module())
OTHER, SECOND = torch.device("other", 0), torch.device("other", 1)


class OnOther(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, plain, device):
        shape = plain.size(), plain.stride(), plain.storage_offset()
        wrapper = torch.Tensor._make_wrapper_subclass(cls, *shape, dtype=plain.dtype, device=device)
        wrapper.plain = plain
        return wrapper

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _on_the_cpu(operator, args, kwargs or {})

    def tolist(self):
        return self.plain.tolist()

    def untyped_storage(self):
        return self.plain.untyped_storage()

    def data_ptr(self):
        return self.plain.data_ptr()

    def __reduce_ex__(self, protocol):
        return self.plain.detach().__reduce_ex__(protocol)


class Factories(TorchDispatchMode):
    """Catches the operations that name the device but have no operand on it."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        return _on_the_cpu(operator, args, kwargs or {})


def _on_the_cpu(operator, args, kwargs):
    tensors = [leaf for leaf in tree.tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    moved = [tensor for tensor in tensors if isinstance(tensor, OnOther)]
    if moved and operator.overloadpacket not in TRANSFERS:
        operands = [args[0], *args[2:3]] if operator.overloadpacket in INDEXED else tensors
        if (
            any(isinstance(tensor, torch.Tensor) and tensor.is_cpu and tensor.ndim for tensor in operands)
            or len({tensor.device for tensor in moved}) > 1
        ):
            raise RuntimeError(f"{operator} got tensors on two devices")
    named = kwargs.get("device")
    stays = bool(moved) if named is None else torch.device(named).type == OTHER.type
    plain_args, plain_kwargs = tree.tree_map_only(OnOther, lambda tensor: tensor.plain, (args, kwargs))
    if stays and named is not None:
        plain_kwargs["device"] = torch.device("cpu")
    result = operator(*plain_args, **plain_kwargs)
    if not stays:
        return result
    if operator.overloadpacket is aten.copy_:
        return args[0]
    device = moved[0].device if named is None else (OTHER, SECOND)[torch.device(named).index or 0]
    wrapped = tree.tree_map_only(torch.Tensor, lambda tensor: OnOther(tensor, device), result)
    if torch.Tag.inplace_view in operator.tags:
        return return_and_correct_aliasing(operator, args, kwargs, wrapped)
    return args[0] if operator._schema.is_mutable and args and result is plain_args[0] else wrapped


def _allocate(operator):
    return lambda *args, **kwargs: _on_the_cpu(operator, args, kwargs)


# `torch.tensor(data, device=...)` allocates and copies with dispatch modes turned off.
_kernels = torch.library.Library("aten", "IMPL")
_kernels.impl("empty_strided", _allocate(aten.empty_strided.default), "PrivateUse1")
_kernels.impl("empty.memory_format", _allocate(aten.empty.memory_format), "PrivateUse1")
_kernels.impl(
    "_copy_from", lambda source, target, *_: _on_the_cpu(aten.copy_.default, (target, source), {}), "PrivateUse1"
)
# Autocast casts nothing here, so half precision on this device is that of the weights alone.
_fallbacks = torch.library.Library("_", "IMPL")
_fallbacks.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
torch.autograd.set_multithreading_enabled(False)
torch.__future__.set_swap_module_params_on_conversion(True)
torch.accelerator.empty_cache = lambda: None  # the stand-in has no allocator
