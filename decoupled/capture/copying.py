"""Copies of a user's model that behave as the model does."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import chain
from types import CellType, FunctionType
from typing import Any, TypeVar

from torch import Tensor, nn

Module = TypeVar("Module", bound=nn.Module)


def copy_model(
    model: Module,
    convert: Callable[[Tensor], Tensor] = Tensor.clone,
    *,
    isolated: bool = False,
    given: Mapping[Tensor, Tensor] | None = None,
) -> Module:
    """A deep copy, whose parameters and buffers are what `convert` makes of the model's, unless
    their values are `given`.

    `copy.deepcopy` alone would drop the parameters' hooks and attributes, refuse a module that
    keeps an activation, and leave a lambda that closes over `self` working on the original.
    Running an `isolated` copy leaves no mark even on the counters and lists that hooks close over.
    """
    memo: dict[int, Any] = {}
    for tensor in chain(model.parameters(), model.buffers()):
        twin = given[tensor] if given and tensor in given else convert(tensor.detach())
        memo[id(tensor)] = twin
        if isinstance(tensor, nn.Parameter):
            twin = memo[id(tensor)] = nn.Parameter(twin, tensor.requires_grad)
            vars(twin).update(vars(tensor))
    for holder, key in _slots(model):
        if isinstance(value := holder[key], Tensor) and not value.is_leaf:
            memo.setdefault(id(value), value.detach().clone())
    result = copy.deepcopy(model, memo)
    rebind = partial(_rebound, twins=memo, isolated=isolated)
    for holder, key in _slots(result):
        holder[key] = rebind(holder[key])
    for parameter in model.parameters():
        copy_hooks(parameter, memo[id(parameter)], rebind)
    return result


def trial_copy(model: Module) -> Module:
    """A copy on the CPU, which can be run with no effect on the model."""
    return copy_model(model, lambda tensor: tensor.to("cpu", copy=True), isolated=True)


def copy_hooks(source: Tensor, target: Tensor, adapt: Callable[[Any], Any] = lambda h: h) -> None:
    if target.requires_grad:
        for hook in (source._backward_hooks or {}).values():
            target.register_hook(adapt(hook))
        for hook in (source._post_accumulate_grad_hooks or {}).values():
            target.register_post_accumulate_grad_hook(adapt(hook))


def _slots(model: nn.Module) -> Iterator[tuple[Any, Any]]:
    """Each attribute, and each item of one that is a list or a dict (as the hooks are)."""
    for module in model.modules():
        for name, value in list(vars(module).items()):
            yield vars(module), name
            if isinstance(value, dict | list):
                keys = list(value) if isinstance(value, dict) else range(len(value))
                yield from ((value, key) for key in keys)


def _rebound(function: Any, twins: dict[int, Any], isolated: bool) -> Any:
    """The function, closed over the copy's parts where it was closed over the model's."""
    if not isinstance(function, FunctionType):
        return function

    def twin_of(value: Any) -> Any:
        if isolated and type(value) in (list, dict, set):
            return twins.setdefault(id(value), copy.copy(value))
        return twins.get(id(value), value)

    cells = list(function.__closure__ or ())
    for k, cell in enumerate(cells):
        with suppress(ValueError):  # it is empty
            if (value := twin_of(cell.cell_contents)) is not cell.cell_contents or isolated:
                cells[k] = twins.setdefault(id(cell), CellType(value))
    twins.setdefault(id(twins), []).append(function)  # as deepcopy does, so that no id is reused
    defaults = tuple(map(twin_of, function.__defaults__ or ()))
    twin = FunctionType(
        function.__code__, function.__globals__, function.__name__, defaults, tuple(cells)
    )
    twin.__kwdefaults__ = function.__kwdefaults__
    vars(twin).update(vars(function))
    return twin
