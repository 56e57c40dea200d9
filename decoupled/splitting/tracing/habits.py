"""What a model does that a trace would bake in or drop, found by watching it run."""

import pickle
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from types import FrameType, FunctionType, MethodType, ModuleType
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor, nn

from decoupled.blocks.modes import evaluating, has_own_switch
from decoupled.blocks.recurrent import Recurrent
from decoupled.splitting.tracing.chance import CoinMode
from decoupled.splitting.tracing.source import current_line, definition, is_users, quote

_BOOKKEEPING = vars(nn.Module()).keys() - {"training"}
_HOOKS = ("_forward_pre_hooks", "_forward_hooks")
_UNSEEN_BY_A_TRACE = {
    Tensor.register_hook: "hooks a tensor's gradient",
    Tensor.backward: "runs a backward pass",
    torch.autograd.grad: "runs a backward pass",
}
_READS_LAYOUT = (Tensor.is_contiguous, Tensor.stride, Tensor.storage_offset, Tensor.dim_order)
TOSSES = "reads a random number"


@dataclass(frozen=True)
class Habit:
    """One thing that a module does in Python."""

    module: str
    what: str
    line: str
    needs_python: bool  # otherwise a trace may well be right, and the check will tell
    attribute: str = ""  # the one that it changes
    method: str = ""  # the one that draws, if that is not `forward` itself


def find_habits(model: nn.Module, run: Callable[[], object]) -> list[Habit]:
    """`run` calls the model, which is changed by that."""
    habits = [habit for name, part in model.named_modules() for habit in _declared(name, part)]
    states = [_attributes(model)]
    for _ in range(2):
        with _Watcher(habits).watching(model):
            run()
        states.append(_attributes(model))
    first, second, third = states
    for name, attribute in sorted(first.keys() | second.keys() | third.keys()):
        a, b, c = (state.get((name, attribute)) for state in states)
        if a != b or b != c:
            module = model.get_submodule(name)
            # A tensor that is replaced on each call is most often only a note for this same call.
            is_note = attribute not in module._buffers and _replaced(b, c)
            needs_python = attribute in module._buffers or (b != c and not is_note)
            fingerprint = partial(_attribute, module, attribute)
            line = "" if name else _line_that_changes(fingerprint, run)[0]
            what = f"changes its attribute {attribute}"
            if attribute in _HOOKS:
                what, attribute = "has a hook that keeps a count", ""
            habits.append(Habit(name, what, line or definition(module), needs_python, attribute))
    for k, habit in enumerate(habits):
        if not habit.line:
            module = model.get_submodule(habit.module)
            line, function = _line_that_changes(generator_states, run, module)
            is_method = function != "forward" and hasattr(type(module), function)
            habits[k] = replace(habit, line=line or definition(module), method=function * is_method)
    return habits


def find_switching_habits(model: nn.Module) -> list[Habit]:
    """Of the modules that work on tensors in `train` or `eval`, as adapters that merge do."""
    habits: list[Habit] = []
    with _SwitchWatcher(habits).watching(model), evaluating(model):
        pass
    return habits


@contextmanager
def intercepting(modules: dict[str, nn.Module], handler: Callable[..., Any]) -> Iterator[None]:
    """Meanwhile, calling one of the modules calls `handler(name, module's own call, *a, **k)`."""
    for name, module in modules.items():
        vars(module)["_call_impl"] = partial(handler, name, module._call_impl)
    try:
        yield
    finally:
        for module in modules.values():
            del vars(module)["_call_impl"]


def _declared(name: str, module: nn.Module) -> Iterator[Habit]:
    for hook in (*module._backward_hooks.values(), *module._backward_pre_hooks.values()):
        yield Habit(name, "has a backward hook", definition(hook), True)
    for hook in (*module._forward_pre_hooks.values(), *module._forward_hooks.values()):
        yield Habit(name, "has a forward hook", definition(hook), False)
    if type(module).get_extra_state is not nn.Module.get_extra_state:
        yield Habit(name, "has extra state", definition(module.get_extra_state), False)
    if isinstance(module, Recurrent):
        yield Habit(name, "carries a state between time steps", definition(module), True)
    if isinstance(module, nn.RNNBase):  # a trace would fix the length of the sequence
        yield Habit(name, "is recurrent", definition(module), False)


class _Watcher(CoinMode):
    """Notes each habit against the module that is running."""

    def __init__(self, habits: list[Habit]) -> None:
        super().__init__()
        self._habits, self._running, self._generators = habits, [""], generator_states()

    @contextmanager
    def watching(self, model: nn.Module) -> Iterator[None]:
        with intercepting(dict(model.named_modules()), self._call), self.following(model):
            yield
        self._look_for_draws()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _UNSEEN_BY_A_TRACE:
            self._note(_UNSEEN_BY_A_TRACE[func], current_line())
        elif getattr(func, "__self__", None) is Tensor.data:
            is_set = func.__name__ == "__set__"
            self._note("uses a tensor's .data", current_line(), needs_python=is_set)
        elif func in _READS_LAYOUT:
            self._note("reads a tensor's strides", current_line(), needs_python=False)
        return super().__torch_function__(func, types, args, kwargs)

    def read(self, function: Callable[[Tensor], Any], coin: Tensor) -> Any:
        self._note(TOSSES, current_line(), needs_python=False)
        return function(coin)

    def draw(self, function: Callable[..., float], *bounds: float) -> Any:
        self._look_for_draws()
        self._note(TOSSES, current_line(), needs_python=False)
        number, self._generators = function(*bounds), generator_states()
        return number

    def _call(self, name: str, call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        self._look_for_draws()
        self._running.append(name)
        try:
            return call(*args, **kwargs)
        finally:
            self._look_for_draws()
            self._running.pop()

    def _look_for_draws(self) -> None:
        if (now := generator_states()) != self._generators:
            self._generators = now
            self._note("draws from NumPy's or Python's generator", "")

    def _note(self, what: str, line: str, *, needs_python: bool = True) -> None:
        if (habit := Habit(self._running[-1], what, line, needs_python)) not in self._habits:
            self._habits.append(habit)


class _SwitchWatcher(_Watcher):
    """Notes each new tensor against the module whose mode is being switched."""

    @contextmanager
    def watching(self, model: nn.Module) -> Iterator[None]:
        with ExitStack() as stack:
            for name, part in model.named_modules():
                if has_own_switch(part):
                    switch = partial(self._call, name, part.train)
                    stack.enter_context(patch.object(part, "train", switch))
            stack.enter_context(self)
            yield

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if isinstance(result, Tensor) and func is not Tensor.requires_grad_:
            self._note("works on tensors when its mode is switched", current_line())
        return result


def generator_states() -> object:
    state: Any = np.random.get_state()
    return random.getstate(), state[1].tobytes(), state[2:]


def _attributes(model: nn.Module) -> dict[tuple[str, str], object]:
    return {
        (name, attribute): _attribute(module, attribute)
        for name, module in model.named_modules()
        for attribute in (*vars(module), *module._buffers)
        if attribute not in _BOOKKEEPING or attribute in _HOOKS
    }


def _attribute(module: nn.Module, name: str) -> object:
    if name in module._buffers:  # a trace sees a change in place, but not a new tensor
        return _Held(module._buffers[name], 0)
    return _fingerprint(vars(module).get(name))


@dataclass(frozen=True, eq=False)
class _Held:
    """Equal for the same object at the same version. Holding it keeps its id from being reused."""

    value: object
    version: int

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, _Held) and self.value is other.value
        return same and self.version == other.version  # type: ignore[attr-defined]


def _fingerprint(value: Any) -> object:
    if isinstance(value, nn.Parameter | nn.Module):
        return None
    if callable(value):
        return tuple(_numbers(value))
    if isinstance(value, Tensor):
        return _Held(value, value._version)
    if isinstance(value, dict):
        return tuple((key, _fingerprint(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(_fingerprint, value))
    if isinstance(value, torch.Generator):
        return value.get_state().numpy().tobytes()
    with suppress(Exception):
        return None if value is None else pickle.dumps(value)
    return _Held(value, 0)


def _numbers(value: Any, depth: int = 4) -> Iterator[object]:
    """Those that a function closes over, or a callable object keeps: its counters."""
    if isinstance(value, int | float):
        yield repr(value)
    elif depth and not isinstance(value, nn.Module | Tensor | type | ModuleType):
        inner: Any = value if isinstance(value, list | tuple) else ()
        if isinstance(value, FunctionType):
            with suppress(ValueError):  # an empty cell
                inner = [cell.cell_contents for cell in value.__closure__ or ()]
        elif isinstance(value, MethodType):
            inner = [value.__self__]
        elif isinstance(value, dict) or hasattr(value, "__dict__"):
            inner = (value if isinstance(value, dict) else vars(value)).values()
        for item in inner:
            yield from _numbers(item, depth - 1)


def _replaced(old: object, new: object) -> bool:
    """Whether two fingerprints differ only by other tensors in the same places."""
    if isinstance(old, tuple) and isinstance(new, tuple) and len(old) == len(new):
        return all(a == b or _replaced(a, b) for a, b in zip(old, new, strict=True))
    return isinstance(old, _Held) and isinstance(new, _Held) and old.value is not new.value


def _line_that_changes(
    fingerprint: Callable[[], object], run: Callable[[], object], within: nn.Module | None = None
) -> tuple[str, str]:
    """Step through a run until the fingerprint changes. Gives the line and its function's name."""
    found: list[tuple[str, str]] = []
    before: dict[FrameType, tuple[int, object]] = {}

    def step(frame: FrameType, event: str, _: object) -> Any:
        if found or not is_users(frame):
            return None
        if within is not None and frame.f_locals.get("self") is not within:
            return None
        now = fingerprint()
        if frame in before and before[frame][1] != now:
            found.append((quote(frame.f_code.co_filename, before[frame][0]), frame.f_code.co_name))
        before[frame] = frame.f_lineno, now
        return step

    previous = sys.gettrace()
    sys.settrace(step)
    try:
        run()
    finally:
        sys.settrace(previous)
    return found[0] if found else ("", "")
