"""Running a recurrent module over time steps, with each sequence's own state.

Here a state is a flat tuple of tensors, each [sequences, ...]. An empty tuple is no memory.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NoReturn

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.utils import _pytree as pytree

from decoupled.batch import Packing
from decoupled.capture.copying import copy_model
from decoupled.errors import InputError
from decoupled.seeds import generator, seeded
from decoupled.tensors import Tensors, call_argument, join

CELLS = (nn.GRUCell, nn.LSTMCell, nn.RNNCell)
LAYERS = (nn.GRU, nn.LSTM, nn.RNN)


class Unroller(ABC):
    """Knows how one kind of recurrent module is called, and where its state keeps the rows."""

    def __init__(self, module: Any) -> None:
        self.module = module

    def unroll(self, x: Tensor, packing: Packing, state: Tensors) -> tuple[Tensor, Tensors]:
        """The outputs for all rows, and the state after the last step."""
        stretches = list(self._stretches(x, packing))
        lengths = [sum(sizes) for sizes, _, _ in stretches]
        outputs = []
        for piece, (sizes, rows, begins) in zip(
            x.split_with_sizes(lengths) if lengths[1:] else [x], stretches, strict=True
        ):
            if rows is not None:
                state = tuple(part[rows] for part in state)
            elif state and sizes[0] < len(state[0]):
                state = tuple(part[: sizes[0]] for part in state)
            if state and begins is not None:
                output, state = self.restart(piece, sizes, state, begins)
            else:
                output, state = self.run(piece, sizes, state)
            outputs.append(output)
        return join(outputs), state

    def start(self, x: Tensor) -> Tensor:
        """The output for the first time step of an episode."""
        return self.run(x, (len(x),), ())[0]

    @abstractmethod
    def run(self, x: Tensor, sizes: Sequence[int], state: Tensors) -> tuple[Tensor, Tensors]:
        """One time step, or several if it `fuses` them."""

    def restart(
        self, x: Tensor, sizes: Sequence[int], state: Tensors, begins: Tensor
    ) -> tuple[Tensor, Tensors]:
        """As `run`, but the rows in `begins` have no memory. PyTorch's own layers take zeros."""
        cleared = (s.masked_fill(begins.view(-1, *[1] * (s.ndim - 1)), 0) for s in state)
        return self.run(x, sizes, tuple(cleared))

    def fuses(self, x: Tensor) -> bool:
        return False

    def _stretches(
        self, x: Tensor, packing: Packing
    ) -> Iterator[tuple[Sequence[int], Tensor | None, Tensor | None]]:
        """The time steps of each call, with the `rows` and `begins` of the first of them."""
        sizes, count = packing.sizes, len(packing.sizes)
        begins = None if packing.begins is None else packing.begins.view(count, -1)
        starts: Sequence[int] = range(count)
        if count > 1 and not packing.rows and self.fuses(x):
            later = [] if begins is None else begins[1:].any(1).tolist()
            starts = [0, *(t for t, is_start in enumerate(later, 1) if is_start)]
        for start, stop in pairwise([*starts, count]):
            rows = packing.rows[start] if packing.rows else None
            yield sizes[start:stop], rows, None if begins is None else begins[start]


def unroller_for(module: nn.Module) -> Unroller:
    """A subclass with a `forward` of its own is a module like any other."""
    for kinds, unroller in ((CELLS, _Cell), (LAYERS, _Layers)):
        if isinstance(module, kinds) and type(module).forward in [kind.forward for kind in kinds]:
            return unroller(module)
    return _Custom(module)


class _Cell(Unroller):
    """`nn.GRUCell`, `nn.LSTMCell` or `nn.RNNCell`."""

    def fuses(self, x: Tensor) -> bool:
        """On a GPU, the operator behind `nn.GRU` would want the weights in one flat buffer."""
        cell = self.module
        is_hooked = cell._forward_pre_hooks or cell._forward_hooks or cell._backward_hooks
        return x.is_cpu and type(cell) in (nn.GRUCell, nn.LSTMCell) and not is_hooked

    def run(self, x: Tensor, sizes: Sequence[int], state: Tensors) -> tuple[Tensor, Tensors]:
        cell = self.module
        _require_features(cell, x)
        if not sizes[1:]:
            after = cell(x, call_argument(state) if state else None)
            state = after if isinstance(after, tuple) else (after,)
            return state[0], state
        is_gru = isinstance(cell, nn.GRUCell)
        state = state or (x.new_zeros(sizes[0], cell.hidden_size),) * (1 if is_gru else 2)
        before = call_argument(tuple(part[None] for part in state))
        weights = [cell.weight_ih, cell.weight_hh, *[cell.bias_ih, cell.bias_hh] * cell.bias]
        # These options are one layer, no dropout, training mode and one direction.
        options = weights, cell.bias, 1, 0.0, True, False
        layer: Any = torch.gru if is_gru else torch.lstm
        if sizes[0] == sizes[-1]:
            output, *last = layer(x.unflatten(0, (len(sizes), -1)), before, *options, False)
        else:
            output, *last = layer(x, torch.tensor(sizes), before, *options)
        return output.flatten(0, -2), tuple(part[0, : sizes[-1]] for part in last)


class _Layers(Unroller):
    """`nn.GRU`, `nn.LSTM` or `nn.RNN`, whose own state is [layers, sequences, features]."""

    def fuses(self, x: Tensor) -> bool:
        return True

    def run(self, x: Tensor, sizes: Sequence[int], state: Tensors) -> tuple[Tensor, Tensors]:
        layers = self.module
        _require_features(layers, x)
        parts = tuple(part.transpose(0, 1).contiguous() for part in state)
        before = call_argument(parts) if state else None
        if sizes[0] == sizes[-1]:
            time = int(layers.batch_first)
            output, after = layers(x.unflatten(0, (len(sizes), -1)).transpose(0, time), before)
            output = output.transpose(0, time).flatten(0, 1)
        else:
            packed, after = layers(PackedSequence(x, torch.tensor(sizes, device="cpu")), before)
            output = packed.data
        last = after if isinstance(after, tuple) else (after,)
        return output, tuple(part.transpose(0, 1)[: sizes[-1]] for part in last)


class _Custom(Unroller):
    """Any `(x, state) -> (y, state)` module. Its state is a tree, whose layout a trial finds."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__(module)
        self._tree: Any = None
        # By place among the leaves: the axis of a tensor's rows, and its other sizes.
        self._tensors: dict[int, tuple[int, torch.Size]] = {}

    def start(self, x: Tensor) -> Tensor:
        return self._call(self.module, x, None)[0]

    def run(self, x: Tensor, sizes: Sequence[int], state: Tensors) -> tuple[Tensor, Tensors]:
        if self._tree is None:
            self._find_layout(x)
        output, after = self._call(self.module, x, self._rebuilt(state) if state else None)
        return output, self._flattened(after, len(x))

    def restart(
        self, x: Tensor, sizes: Sequence[int], state: Tensors, begins: Tensor
    ) -> tuple[Tensor, Tensors]:
        """The module may have a learnt first state, so the rows that begin get a call with None."""
        new, old = begins.nonzero()[:, 0], (~begins).nonzero()[:, 0]
        if not (len(new) and len(old)):
            return self.run(x, sizes, () if len(new) else state)
        first, first_state = self.run(x[new], sizes, ())
        later, later_state = self.run(x[old], sizes, tuple(part[old] for part in state))
        order = torch.cat([new, old]).argsort()
        pairs = zip((first, *first_state), (later, *later_state), strict=True)
        output, *after = (torch.cat(pair)[order] for pair in pairs)
        return output, tuple(after)

    def _call(self, module: nn.Module, x: Tensor, state: Any) -> tuple[Tensor, Any]:
        result = module(x, state)
        if isinstance(module, nn.LSTMCell):
            result = result[0], result
        elif isinstance(module, nn.RNNCellBase) and isinstance(result, Tensor):
            result = result, result
        if not (isinstance(result, tuple | list) and len(result) == 2):
            self._refuse(f"must return (output, state), not this {type(result).__name__}")
        if not isinstance(output := result[0], Tensor) or output.shape[:1] != x.shape[:1]:
            found = list(output.shape) if isinstance(output, Tensor) else type(output).__name__
            self._refuse(f"must give one tensor with a row for each of {len(x)}, not {found}")
        return output, result[1]

    def _find_layout(self, x: Tensor) -> None:
        """A tensor's rows are on the axis that is 2 long for two rows, and 3 long for three."""
        copy = copy_model(self.module, isolated=True).eval()
        with torch.no_grad(), seeded(generator(0, "layout"), x.device):
            states = [self._call(copy, torch.cat([x[:1]] * n), None)[1] for n in (2, 3)]
        (two, tree), (three, _) = map(pytree.tree_flatten_with_path, states)
        for place, ((path, a), (_, b)) in enumerate(zip(two, three, strict=False)):
            name = f"state{pytree.keystr(path)}"
            if isinstance(a, Tensor):
                pairs = list(zip(a.shape, b.shape, strict=False))
                if [pair for pair in pairs if pair[0] != pair[1]] != [(2, 3)]:
                    self._refuse(
                        f"must keep each row's own state, but its {name} is {list(a.shape)} for "
                        f"two rows and {list(b.shape)} for three. An nn.GRU in it needs x[None], "
                        "or it takes the rows for time steps"
                    )
                axis = pairs.index((2, 3))
                self._tensors[place] = axis, a.movedim(axis, 0).shape[1:]
            elif a is not None:
                self._refuse(
                    f"has a {type(a).__name__} as its {name}; a state is tensors with a row for "
                    "each row of x, alone or in tuples, lists and dicts"
                )
        if not self._tensors:
            self._refuse("returns no state")
        self._tree = tree

    def _rebuilt(self, state: Tensors) -> Any:
        """The module gets copies, which it may change in place."""
        leaves: list[Tensor | None] = [None] * self._tree.num_leaves
        for (place, (axis, _)), part in zip(self._tensors.items(), state, strict=True):
            leaves[place] = part.movedim(0, axis).clone(memory_format=torch.contiguous_format)
        return pytree.tree_unflatten(leaves, self._tree)

    def _flattened(self, after: Any, rows: int) -> Tensors:
        """These are copies too, since a state may be the very tensor that came in."""
        leaves, tree = pytree.tree_flatten(after)
        found = {k: getattr(x, "shape", None) for k, x in enumerate(leaves) if x is not None}
        wanted = {k: (*rest[:d], rows, *rest[d:]) for k, (d, rest) in self._tensors.items()}
        if tree != self._tree or found != wanted:
            self._refuse(
                "must give a state of the same form and sizes at every time step; for a growing "
                "history, keep a window of fixed length"
            )
        return tuple(leaves[k].movedim(d, 0).clone() for k, (d, _) in self._tensors.items())

    def _refuse(self, reason: str) -> NoReturn:
        raise InputError(f"the {type(self.module).__name__} in a Recurrent {reason}")


def _require_features(module: Any, x: Tensor) -> None:
    if x.ndim != 2 or x.shape[1] != module.input_size:
        raise InputError(
            f"Recurrent({type(module).__name__}) takes one time step, [rows, {module.input_size}], "
            f"not {list(x.shape)}"
        )
