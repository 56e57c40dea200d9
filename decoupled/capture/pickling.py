"""Pickles of a user's objects for a process on this machine, which maps their large tensors into
memory instead of reading them."""

import io
import mmap
import os
import pickle
from typing import Any, BinaryIO

import cloudpickle
import torch
from torch import Tensor, nn

from decoupled.capture.mapping import ALIGNMENT, MappedFiles, Place
from decoupled.tensors import is_dense, packed

_MAPPED_FROM = 1 << 16  # bytes
_END = 8  # the bytes at the file's end, which say where the pickle begins


class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """It keeps a parameter's hooks, which PyTorch would drop."""

    def reducer_override(self, obj: Any) -> Any:
        if type(obj) is not nn.Parameter:
            return super().reducer_override(obj)
        hooks = obj._backward_hooks or {}, obj._post_accumulate_grad_hooks or {}
        state = vars(obj), *(list(each.values()) for each in hooks)
        return nn.Parameter, (self.data_of(obj), obj.requires_grad), state, None, None, _equip

    def data_of(self, parameter: nn.Parameter) -> Tensor:
        return parameter.data


def dump_mapped(value: object, file: BinaryIO) -> None:
    """The file holds the large tensors that lie in no other file, and then the pickle."""
    files, text = MappedFiles(), io.BytesIO()
    known: dict[Tensor, tuple[Any, ...]] = {}

    def describe(tensor: Any) -> tuple[Any, ...] | None:
        if type(tensor) is Tensor and tensor not in known and _is_mappable(tensor):
            if not (place := files.copy_in_file(tensor)):
                file.write(bytes((tensor.data_ptr() - file.tell()) % ALIGNMENT))
                place = Place("", file.tell())
                file.write(packed(tensor).view(torch.uint8).clone().numpy().data)
            known[tensor] = len(known), place, tensor.dtype, tensor.shape, tensor.stride()
        return known.get(tensor) if type(tensor) is Tensor else None

    class Describing(Pickler):
        persistent_id = staticmethod(describe)

    Describing(text).dump(value)
    start = file.tell()
    file.writelines([text.getbuffer(), start.to_bytes(_END)])


def load_mapped(file: BinaryIO) -> Any:
    """What `dump_mapped` wrote."""
    files, known = MappedFiles(), dict[int, Tensor]()
    files.opened[""] = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)

    class Mapping(pickle.Unpickler):
        def persistent_load(self, description: Any) -> Tensor:
            number, place, dtype, shape, strides = description
            data = files.read(place, shape.numel() * dtype.itemsize)
            return known.setdefault(number, data.view(dtype).as_strided(shape, strides))

    file.seek(-_END, os.SEEK_END)
    file.seek(int.from_bytes(file.read()))
    return Mapping(file).load()


def _is_mappable(tensor: Tensor) -> bool:
    is_odd = tensor.is_quantized or tensor.is_nested or tensor.is_conj() or tensor.is_neg()
    if is_odd or tensor.layout is not torch.strided or tensor.requires_grad or vars(tensor):
        return False
    return tensor.is_cpu and tensor.nbytes >= _MAPPED_FROM and is_dense(tensor)


def _equip(parameter: nn.Parameter, state: tuple[dict[str, Any], list[Any], list[Any]]) -> None:
    attributes, hooks, later_hooks = state
    vars(parameter).update(attributes)
    for hook in hooks if parameter.requires_grad else ():
        parameter.register_hook(hook)
    for hook in later_hooks if parameter.requires_grad else ():
        parameter.register_post_accumulate_grad_hook(hook)
