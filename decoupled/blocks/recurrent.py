"""`Recurrent`, the layer that gives a policy memory, and how a block carries that memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import count, takewhile
from typing import Any

import torch
from torch import Tensor, nn

from decoupled.batch import Packing
from decoupled.blocks.unrolling import Unroller, unroller_for
from decoupled.errors import InputError
from decoupled.tensors import Named, Tensors

States = dict[str, Tensors]  # by the name of each `Recurrent` in a block
_IS_TRIAL = ContextVar("is_trial", default=False)


class Recurrent(nn.Module):
    """A layer with memory, from [rows, features] to [rows, features].

    In training and in `load_policy`, each row's state is carried from one time step to the next,
    and dropped where an episode begins. Called directly, it takes one time step, and keeps the
    state for the next call until `reset`. A copy of it starts with no state.

    Args:
        module: An `nn.GRU`, `nn.LSTM` or `nn.RNN`, one of their cells, or any module that maps
            `(x, state)` to `(y, state)` for one time step. Such a module gets None for the state
            at an episode's start. Its state is tensors of fixed sizes, alone or in tuples, lists
            and dicts, and each has the rows on one of its axes.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise InputError(f"Recurrent wraps an nn.Module, not a {type(module).__name__}")
        if recurrent_layers(module):
            raise InputError("a Recurrent cannot hold another; put them one after the other")
        if isinstance(module, nn.RNNBase) and module.bidirectional:
            raise InputError("Recurrent cannot be bidirectional: a policy cannot see the future")
        self.module, self._memory = module, _Memory()

    def forward(self, x: Tensor) -> Tensor:
        if not (isinstance(x, Tensor) and x.ndim):
            raise InputError(f"Recurrent takes one tensor, [rows, features], not {x!r:.40}")
        memory = self._memory
        if memory.unroller is None or memory.unroller.module is not self.module:
            memory.unroller = unroller_for(self.module)
        if _IS_TRIAL.get():
            return memory.unroller.start(x).clone()
        output, memory.state = memory.unroller.unroll(x, memory.take_packing(x), memory.state)
        # The output may be the state itself, and the next layer may work in place.
        return output if memory.is_whole_block else output.clone()

    def reset(self: nn.Module, rows: Any = None) -> None:
        """Forget, as at an episode's start. `Recurrent.reset(model)` does so all over a model.

        Args:
            rows: A boolean for each row, true if it is to forget. By default all rows do, and the
                next call may have another number of them.
        """
        for layer in recurrent_layers(self).values():
            if rows is None:
                layer._memory.state, layer._memory.packing = (), None
            elif layer._memory.state:
                layer._memory.begin(torch.as_tensor(rows))


class _Memory:
    """What a `Recurrent` holds between calls. It is no part of a copy, a pickle or a checkpoint."""

    def __init__(self) -> None:
        self.state: Tensors = ()
        self.packing: Packing | None = None  # of the next call; None is one more time step
        self.is_due: bool | None = None  # whether a block awaits its call; None outside any block
        self.is_whole_block = False
        self.unroller: Unroller | None = None

    def __reduce__(self) -> Any:
        return _Memory, ()

    def begin(self, rows: Tensor) -> None:
        first = self.state[0]
        if rows.dtype is not torch.bool or rows.shape != first.shape[:1]:
            raise InputError(f"reset takes a boolean for each of the {len(first)} rows")
        begins = rows.to(first.device, copy=True)
        if self.packing and self.packing.begins is not None:
            begins |= self.packing.begins
        self.packing = Packing((len(first),), begins=begins)

    def take_packing(self, x: Tensor) -> Packing:
        """How the rows of this call make up sequences."""
        if self.is_due is False:
            raise InputError(
                "a Recurrent is called twice for one time step, or under activation checkpointing. "
                "For two memories with the same weights, wrap the one module in two Recurrents"
            )
        packing = self.packing or Packing((len(self.state[0] if self.state else x),))
        if len(x) != (rows := sum(packing.sizes)):
            advice = "it must get the batch's own" if self.is_due else "call reset() first"
            raise InputError(f"a Recurrent expected {rows} rows, and got {len(x)}; {advice}")
        self.packing, self.is_due = None, None if self.is_due is None else False
        return packing


def recurrent_layers(model: nn.Module) -> dict[str, Recurrent]:
    return {name: part for name, part in model.named_modules() if isinstance(part, Recurrent)}


@contextmanager
def without_memory() -> Iterator[None]:
    """Meanwhile every call is an episode's first, so that a model can be tried again and again."""
    token = _IS_TRIAL.set(True)
    try:
        yield
    finally:
        _IS_TRIAL.reset(token)


class Carrier:
    """Gives the `Recurrent` layers in a block's module the states of one batch after another."""

    def __init__(self, block: str, module: nn.Module) -> None:
        self._block = block
        self._memories = {name: layer._memory for name, layer in recurrent_layers(module).items()}
        if isinstance(module, Recurrent):
            module._memory.is_whole_block = True

    def give(self, states: States, packing: Packing | None) -> None:
        """Before a forward pass. `states` are those that the batch's last chunk left."""
        named = packing.memory.get(self._block) if packing else None
        for name, memory in self._memories.items():
            memory.packing, memory.is_due = packing, True
            memory.state = states.get(name, ()) if named is None else _state_in(named, name)

    def take(self) -> States:
        """After it."""
        states = {}
        for name, memory in self._memories.items():
            if memory.is_due and memory.state:
                raise InputError(f"the Recurrent {name!r} must be called at every time step")
            states[name], memory.state, memory.is_due = memory.state, (), False
        return states


def as_memory(states: States) -> Named:
    """As `Packing.memory` has them."""
    return {_key(name, k): x.detach() for name in states for k, x in enumerate(states[name])}


def _state_in(named: Named, layer: str) -> Tensors:
    keys = takewhile(named.__contains__, (_key(layer, k) for k in count()))
    return tuple(named[key] for key in keys)


def _key(layer: str, number: int) -> str:
    return f"{layer}.state{number}".lstrip(".")
