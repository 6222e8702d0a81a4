"""A stand-in for a GPU: tensors that keep their values, but refuse to mix with the CPU's or to become NumPy arrays."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")
# What CUDA allows across devices.
_MAY_MIX = ("index", "index_put_", "copy_")


class Elsewhere(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        made = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, values.stride(), values.storage_offset(), dtype=values.dtype, device=DEVICE
        )
        made.held = values
        return made

    def __getitem__(self, index):
        # torch would make a list of indices on the meta device, without its values.
        parts = index if isinstance(index, tuple) else (index,)
        return super().__getitem__(tuple(torch.tensor(part) if isinstance(part, list) else part for part in parts))

    def tolist(self):
        return self.held.tolist()

    @classmethod
    def __torch_dispatch__(cls, *_):
        raise AssertionError("use it inside OtherDevice()")


class OtherDevice(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        is_elsewhere = any(isinstance(tensor, Elsewhere) for tensor in tensors)
        on_cpu = any(not isinstance(tensor, Elsewhere) and tensor.ndim for tensor in tensors)
        may_mix = operation.overloadpacket.__name__ in _MAY_MIX and isinstance(args[0], Elsewhere)
        if is_elsewhere and on_cpu and not may_mix:
            raise RuntimeError(f"{operation} was given tensors on two devices")
        if kwargs.get("device") is not None:
            is_elsewhere, kwargs["device"] = kwargs["device"] == DEVICE, torch.device("cpu")
        args, kwargs = tree_map_only(Elsewhere, lambda tensor: tensor.held, (args, kwargs))
        result = operation(*args, **kwargs)
        return tree_map_only(torch.Tensor, Elsewhere, result) if is_elsewhere else result
