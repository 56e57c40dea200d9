"""A run's trained weights, put back into the user's model."""

from itertools import chain

import torch
from torch import Tensor, nn

from decoupled.blocks.frozen import HASH, hash_of, hashes_in, require_hash
from decoupled.blocks.modules import is_of_format_1, without_wrapper
from decoupled.capture.copying import copy_model
from decoupled.capture.mapping import MappedFiles
from decoupled.capture.python_state import MARK, load_python_state
from decoupled.errors import InputError
from decoupled.splitting.custom import ModelLike, as_model
from decoupled.tensors import Named


def trained_copy(model: nn.Module, blocks: dict[str, Named]) -> nn.Module:
    """On the CPU. Its frozen weights take no memory until they, or the model's, are written to."""
    trained, files = copy_model(model, Tensor.cpu), MappedFiles()
    for weight in load_weights(trained, blocks):
        weight.data = files.lazy_copy(weight.detach())
    return trained


def load_weights(model: ModelLike, blocks: dict[str, Named]) -> list[Tensor]:
    """Fill a model with a run's parameters, buffers and Python state, however it was cut.

    Returns the frozen weights that it keeps, having found them to be the run's.
    """
    model = as_model(model)
    saved = {k: v for name in blocks if name.startswith("block") for k, v in blocks[name].items()}
    names: dict[Tensor, list[str]] = {}  # a block may know a shared tensor by any of them
    for key, tensor in chain(
        model.named_parameters(remove_duplicate=False), model.named_buffers(remove_duplicate=False)
    ):
        names.setdefault(tensor, []).append(key)
    known = set(chain.from_iterable(names.values()))
    if is_of_format_1(saved, known):
        saved = without_wrapper(saved)
    found = {t: next((saved[k] for k in keys if k in saved), None) for t, keys in names.items()}
    hashes, kept = hashes_in(saved), []
    for tensor, keys in names.items():
        if found[tensor] is None and (name := next(filter(hashes.get, keys), "")):
            found[tensor] = _checked(name, tensor.detach(), hashes[name])
            kept.append(tensor)
    for tensor, value in found.items():
        if value is None:
            raise InputError(f"the run has no {names[tensor][0]}; did it train this model?")
        if value.shape != tensor.shape and isinstance(tensor, nn.Parameter):
            shapes = f"{list(value.shape)} in the run, but {list(tensor.shape)} in this model"
            raise InputError(f"{names[tensor][0]} is {shapes}")
    modules = dict(model.named_modules(remove_duplicate=False))
    others = {
        key: key.rpartition(".")
        for key in (key.removesuffix(HASH) for key in saved)
        if key not in known and MARK not in key
    }
    for key, (path, _, name) in others.items():
        if path not in modules or name not in modules[path]._buffers:
            raise InputError(f"this model has no {key}; is it the one that the run trained?")
    for tensor, value in found.items():
        assert value is not None
        tensor.data = value.to(tensor.device)
    for key, (path, _, name) in others.items():  # buffers that start as None
        modules[path]._buffers[name] = saved[key].to(next(iter(found), saved[key]).device)
    load_python_state(model, saved)
    return kept


def _checked(name: str, weight: Tensor, expected: str) -> Tensor:
    """In the dtype that the run had it in."""
    dtype = getattr(torch, expected.partition(" ")[0], None)
    weight = weight.to(dtype) if isinstance(dtype, torch.dtype) else weight
    require_hash(name, hash_of(weight), expected)
    return weight
