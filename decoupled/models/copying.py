"""Copies of a user's model that behave as the model does."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from types import CellType, FunctionType
from typing import Any, TypeVar

from torch import Tensor, nn

Module = TypeVar("Module", bound=nn.Module)


def copy_model(model: Module, convert: Callable[[Tensor], Tensor] = Tensor.clone) -> Module:
    """A deep copy, whose parameters and buffers are what `convert` makes of the model's.

    `copy.deepcopy` alone would drop the parameters' hooks and attributes, refuse a module that
    keeps an activation, and leave a lambda that closes over `self` working on the original.
    """
    memo: dict[int, Any] = {}
    for tensor in chain(model.parameters(), model.buffers()):
        twin = memo[id(tensor)] = convert(tensor.detach())
        if isinstance(tensor, nn.Parameter):
            twin = memo[id(tensor)] = nn.Parameter(twin, tensor.requires_grad)
            vars(twin).update(vars(tensor))
    for holder, key in _slots(model):
        if isinstance(value := holder[key], Tensor) and not value.is_leaf:
            memo.setdefault(id(value), value.detach().clone())
    result = copy.deepcopy(model, memo)
    parts = chain(model.modules(), model.parameters(), model.buffers())
    twins = {id(part): memo[id(part)] for part in parts if id(part) in memo}
    for holder, key in _slots(result):
        holder[key] = _rebound(holder[key], twins)
    for parameter in model.parameters():
        copy_hooks(parameter, twins[id(parameter)], lambda hook: _rebound(hook, twins))
    return result


def copy_hooks(source: Tensor, target: Tensor, adapt: Callable[[Any], Any] = lambda h: h) -> None:
    if target.requires_grad:
        for hook in (source._backward_hooks or {}).values():
            target.register_hook(adapt(hook))
        for hook in (source._post_accumulate_grad_hooks or {}).values():
            target.register_post_accumulate_grad_hook(adapt(hook))


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Evaluation mode, and afterwards each submodule's own mode again."""
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode


def _slots(model: nn.Module) -> Iterator[tuple[Any, Any]]:
    """Each attribute, and each item of one that is a list or a dict (as the hooks are)."""
    for module in model.modules():
        for name, value in list(vars(module).items()):
            yield vars(module), name
            if isinstance(value, dict | list):
                keys = list(value) if isinstance(value, dict) else range(len(value))
                yield from ((value, key) for key in keys)


def _rebound(function: Any, twins: dict[int, Any]) -> Any:
    """The function, closed over the copy's parts where it was closed over the model's."""
    if not isinstance(function, FunctionType):
        return function
    cells, changed = list(function.__closure__ or ()), False
    for k, cell in enumerate(cells):
        with suppress(ValueError, KeyError):  # an empty cell, or one that holds something else
            cells[k], changed = CellType(twins[id(cell.cell_contents)]), True
    defaults = function.__defaults__ or ()
    if not changed and not any(id(value) in twins for value in defaults):
        return function
    defaults = tuple(twins.get(id(value), value) for value in defaults)
    twin = FunctionType(
        function.__code__, function.__globals__, function.__name__, defaults, tuple(cells)
    )
    twin.__kwdefaults__ = function.__kwdefaults__
    vars(twin).update(vars(function))
    return twin
