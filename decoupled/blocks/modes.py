"""The modes that a user's module runs in."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Evaluation mode, and afterwards each submodule's own mode again. Both switches go through
    `train`, in which a module may merge its weights and part them again."""
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for part, mode in modes.items():  # a module comes before its parts
            if part.training != mode and has_own_switch(part):
                part.train(mode)
            part.training = mode


@contextmanager
def evaluating_layers(layers: Sequence[nn.Module]) -> Iterator[None]:
    """The same for PyTorch's own layers, whose mode is only a flag. It is many times faster."""
    switched = [vars(layer) for layer in layers if layer.training]
    for attributes in switched:
        attributes["training"] = False
    try:
        yield
    finally:
        for attributes in switched:
            attributes["training"] = True


def has_own_switch(module: nn.Module) -> bool:
    return type(module).train is not nn.Module.train or "train" in vars(module)


def precision(device_type: str, autocast: bool) -> AbstractContextManager[Any]:
    return torch.autocast(device_type, torch.bfloat16) if autocast else nullcontext()


@contextmanager
def sparing_lone_samples(module: nn.Module) -> Iterator[None]:
    """Batch normalisation of one value per channel, which PyTorch refuses, uses the running
    statistics. An epoch may end in a batch of one, and so does the longest of some episodes."""

    def before(norm: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        norm.training = not inputs or bool(inputs[0].numel() != inputs[0].shape[1])

    with ExitStack() as stack:
        for norm in module.modules():
            if isinstance(norm, _BatchNorm) and norm.training:
                stack.enter_context(norm.register_forward_pre_hook(before))
                stack.callback(setattr, norm, "training", True)
        yield
