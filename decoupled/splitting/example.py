"""How a user's model is called on a batch."""

import inspect
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import torch
from torch import nn

from decoupled.batch import Nest
from decoupled.tensors import Tensors, call_argument

Caller = Callable[[nn.Module, Tensors], Any]  # calls a model on a batch's flattened inputs


def call_on(layout: Any, dtype: torch.dtype | None, model: nn.Module, tensors: Tensors) -> Any:
    """A dict is passed as keyword arguments, and a tuple as one argument, unless the model's
    `forward` takes them only the other way."""
    if dtype is not None:
        tensors = tuple(x.to(dtype) if x.is_floating_point() else x for x in tensors)
    inputs = call_argument(tensors) if layout is None else Nest(tensors, layout).tree()
    if isinstance(inputs, dict | tuple | list):
        first = model
        while type(first).forward is nn.Sequential.forward and not first._forward_pre_hooks:
            first = next(first.children())
        forward = type(getattr(first, "_orig_mod", first)).forward  # inside torch.compile
        if isinstance(inputs, dict) and _takes(forward, 0, tuple(inputs)):
            return model(**inputs) if first is model else _enter(model, (), inputs)
        if not isinstance(inputs, dict) and not _takes(forward, 1, ()):
            return model(*inputs) if first is model else _enter(model, inputs, {})
    return model(inputs)


def _enter(module: nn.Module, args: Any, kwargs: Any) -> Any:
    """`nn.Sequential` itself cannot hand its first module several arguments."""
    if type(module).forward is not nn.Sequential.forward:
        return module(*args, **kwargs)
    first, *rest = module._modules.values()
    assert first is not None
    output = _enter(first, args, kwargs)
    return nn.Sequential(*rest)(output)  # type: ignore[arg-type]


@lru_cache(maxsize=64)
def _takes(forward: Callable[..., Any], count: int, names: tuple[str, ...]) -> bool:
    try:
        inspect.signature(forward).bind(*[None] * (1 + count), **dict.fromkeys(names))
    except TypeError:
        return False
    return True
