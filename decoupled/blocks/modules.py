"""Any `nn.Module` as a block."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from msgspec.structs import replace
from torch import Tensor, nn

from decoupled.batch import Packing
from decoupled.blocks.block import Block, BlockContext, BlockState, Tape
from decoupled.blocks.frozen import HASH, Frozen, hashes_in
from decoupled.blocks.graphs import backward, needs_backward
from decoupled.blocks.mixing import Mixer
from decoupled.blocks.modes import (
    evaluating,
    evaluating_layers,
    has_own_switch,
    precision,
    sparing_lone_samples,
)
from decoupled.blocks.recurrent import Carrier, States, as_memory
from decoupled.blocks.slots import Slots
from decoupled.capture.python_state import MARK, PythonState
from decoupled.errors import InputError
from decoupled.optimisation.optimisers import make_optimiser
from decoupled.optimisation.torch_optimiser import TorchOptimiser
from decoupled.optimisation.weights import Weights
from decoupled.seeds import seeded, seeded_torch
from decoupled.tensors import (
    Gradients,
    Named,
    Tensors,
    as_tensors,
    call_argument,
    features_first,
    join,
)

Run = Callable[[nn.Module, Tensors], Tensors]
_STOCK = ("torch.nn.modules.", "decoupled.blocks.recurrent", "decoupled.networks.reference")


@dataclass
class _Pass:
    """What autograd differentiates against, and what the module changes, during one batch."""

    parameters: Named
    buffers: Named
    python: Named | None  # the batch's own Python state, if it must leave the module's alone
    chunks: int = 0
    has_lone_sample: bool = False
    states: States = field(default_factory=dict)  # after the last time step so far


class ModuleBlock(Block):
    """A block that runs an `nn.Module` under autograd.

    A batch's weights and buffers are in the module for each of its passes, forward and back.
    So a late backward pass never sees newer ones, even if it computes activations again.
    """

    def __init__(
        self,
        context: BlockContext,
        module: nn.Module,
        run: Run | None = None,
        *,
        spares_inputs: bool = False,
        is_program: bool = False,
        autocasts: bool = False,
        frozen: Frozen | None = None,
    ) -> None:
        """A user's module comes with `run`, and keeps its dtypes. One that `spares_inputs` does
        not change them in place. One that `is_program` calls only PyTorch's operators and its own
        submodules. One that `autocasts` follows `runtime.precision`. The `frozen` weights are left
        out of what is saved."""
        self.frozen = frozen or Frozen({}, ())
        self._module = module.to(context.device, None if run else context.dtype)
        self._run, self._spares_inputs = run, spares_inputs
        self._autocast, self._has_versions = context.autocast and autocasts, context.overlaps
        # A rule may set this. It is called with the output's features, once they are known.
        self.make_mixer: Callable[[int], Mixer] | None = None
        self._is_stock = _is_stock(module)
        self._draws = not self._is_stock or any(map(_may_draw, module.modules()))
        # Seeding every generator and switching modes take longer than a small layer does. Only a
        # user's own code needs that much care.
        self._seeded, self._evaluating = seeded, partial(evaluating, module)
        if _is_stock(module, trusts_root=is_program):
            self._seeded, layers = seeded_torch, list(module.modules())
            if not any(map(has_own_switch, layers)):
                self._evaluating = partial(evaluating_layers, layers)
        self._python = None if self._is_stock else PythonState(module)
        self._scanned: set[bool] = set()  # the modes in which it has run
        self._needs_backward = self._changes_weights = False
        self._evaluation: tuple[Named, _Pass] | None = None
        if not context.recipe.lr:
            module.requires_grad_(False)
        self._slots, self._carrier = Slots(module), Carrier(context.name, module)
        values = {k: v.detach() for k, v in module.named_parameters()}
        self._trained = [k for k, v in module.named_parameters() if v.requires_grad]
        kind = partial(TorchOptimiser, frozen=values.keys() - self._trained)
        optimiser = make_optimiser(context.recipe, kind) if self._trained else None
        super().__init__(context, Weights(values, optimiser), self._slots.buffers())

    def trained(self) -> Named:
        return {name: self.weights.values[name] for name in self._trained}

    def begin(self, step: int, *, training: bool = True) -> Tape:
        tape = super().begin(step, training=training)
        if training and self._python and self._has_versions:
            tape.buffers = tape.buffers | self._python.capture()  # for a replay
        return tape

    def forward(self, tape: Tape, inputs: Tensors, packing: Packing | None) -> Tensors:
        own = tape.carry = tape.carry or self._start(tape)
        wanted = tape.training and self.context.passes_down
        leaves = [x.detach().requires_grad_(wanted and _is_continuous(x)) for x in inputs]
        own.has_lone_sample |= tape.training and any(x.shape[:1] == (1,) for x in inputs)
        is_watched = tape.training and not self._is_stock
        before = _versions(own.parameters) if is_watched else None
        with (
            self._running(own, "forward", tape.step, own.chunks),
            nullcontext() if tape.training else self._evaluating(),
            torch.set_grad_enabled(tape.training),
            precision(self.context.device.type, self._autocast),
        ):
            given = leaves if self._spares_inputs else [x.clone() for x in leaves]
            self._carrier.give(own.states, packing)
            outputs = self._call(tuple(given))
            own.states = self._carrier.take()
            if tape.training not in self._scanned:
                self._inspect(tape, outputs, [*leaves, *own.parameters.values()])
        own.chunks += 1
        if tape.training or not self._is_stock:  # PyTorch's own layers replace no buffer
            own.buffers = self._slots.buffers()
        if is_watched and _versions(own.parameters) != before:
            self._changes_weights = True
            if tape.values is self.weights.values:
                self.weights.values = {k: v.detach() for k, v in own.parameters.items()}
        if tape.training:
            tape.saved.append((leaves, outputs))
        return tuple(output.detach() for output in outputs)

    def memory(self, tape: Tape) -> Named:
        return as_memory(tape.carry.states) if tape.carry else {}

    def close(self, tape: Tape) -> None:
        buffers = {name: buffer.detach() for name, buffer in tape.carry.buffers.items()}
        # A backward pass that computes activations again would change them.
        self.buffers = _cloned(buffers) if self._has_versions and not self._is_stock else buffers
        first = tape.outputs[0][0]
        if self.make_mixer and not self.mixer and first.is_floating_point() and first.ndim:
            self.mixer = self.make_mixer(len(self.as_signal(first)))
        super().close(tape)

    def pull_back(self, tape: Tape, gradients: Gradients, *, learn: bool) -> Gradients:
        own: _Pass = tape.carry
        roots: list[Tensor] = []
        seeds: list[Tensor] = []
        for k, gradient in enumerate(gradients):
            chunks = [outputs[k] for _, outputs in tape.saved]
            if gradient is not None and chunks[0].requires_grad:
                roots += chunks
                seeds += gradient.split([len(t) for t in chunks]) if chunks[1:] else [gradient]
        inputs = [leaf for leaves, _ in tape.saved for leaf in leaves if leaf.requires_grad]
        wanted = own.parameters.items() if learn or self._needs_backward else ()
        trained = {name: parameter for name, parameter in wanted if parameter.requires_grad}
        if not roots or not (inputs or trained):
            return ()
        leaves, retain = [*inputs, *trained.values()], self.context.retains
        with nullcontext() if self._is_stock else self._running(own, "backward", tape.step):
            if self._needs_backward:
                found = backward(roots, leaves, seeds, retain=retain)
            else:
                found = [*torch.autograd.grad(roots, leaves, seeds, retain, allow_unused=True)]
        if not (self._is_stock or self._has_versions):
            self.buffers = {name: buffer.detach() for name, buffer in self._slots.buffers().items()}
        for name, gradient in zip(trained if learn else (), found[len(inputs) :], strict=False):
            if gradient is not None:
                self.weights.add(name, gradient)
        gradient_of = dict(zip(inputs, found, strict=False))
        by_input = zip(*(map(gradient_of.get, leaves) for leaves, _ in tape.saved), strict=True)
        return tuple(None if chunks[0] is None else join(chunks) for chunks in by_input)

    def side_effects(self) -> object:
        if self._python is None:  # no training pass reads a stock layer's running statistics
            return None
        self._python.scan()
        return [_versions(self.buffers), self._changes_weights, self._python.capture()]

    def view(self, tape: Tape) -> Any:
        return (
            super().view(tape)
            if self.context.is_head
            else self.as_signal(tape.joined(tape.outputs))
        )

    def as_signal(self, output: Tensor) -> Tensor:
        moved = features_first(output.to(self.context.dtype))
        return moved.reshape(len(moved), -1, moved.shape[-1])

    def from_signal(self, tape: Tape, signal: Tensor) -> Tensor:
        like = tape.outputs[0][0]
        gradient = signal.new_empty(signal.shape[-1], *like.shape[1:])
        moved = features_first(gradient)
        moved.copy_(signal.reshape(moved.shape))
        return gradient.to(like.dtype)

    def state(self) -> BlockState:
        state, extra = super().state(), self._extra()
        weights = replace(state.weights, values=self.frozen.without(state.weights.values))
        return replace(state, weights=weights, extra=extra)

    def restore(self, state: BlockState) -> None:
        if self.make_mixer and state.mixer and not self.mixer:
            self.mixer = self.make_mixer(len(state.mixer["controller"]["lambda"]))
        values, buffers = self._renamed(state.weights.values, state.buffers)
        values = self._completed(values, state.extra)
        super().restore(
            replace(state, weights=replace(state.weights, values=values), buffers=buffers)
        )
        if self._python:
            self._python.restore(state.extra)

    def export(self) -> dict[str, Named]:
        extra, values = self._extra(), self.frozen.without(self.weights.values)
        return super().export() | {"values": values, "extra": extra}

    def load(self, named: Named) -> None:
        """What `export` gave."""
        named = self._renamed(named, {})[0]
        values = {key: named[key] for key in self.weights.values if key in named}
        self.weights.values = self._completed(values, named)
        others = {k: v for k, v in named.items() if MARK not in k and not k.endswith(HASH)}
        self.buffers = {key: value for key, value in others.items() if key not in values}
        if self._python:
            self._python.restore(named)

    def _start(self, tape: Tape) -> _Pass:
        values, saved = tape.values, tape.buffers
        if tape.replayed:
            values, saved = self._renamed(values, saved)
        buffers = {key: value for key, value in saved.items() if MARK not in key}
        if tape.training:
            self._evaluation = None
            buffers = _cloned(buffers) if self._has_versions else buffers
            if self._has_versions and self._changes_weights:  # other batches hold these values too
                parameters = self._slots.copies(values, self.frozen.shared)
            else:
                parameters = self._slots.leaves(values)
            return _Pass(parameters, buffers, saved if tape.replayed else None)
        if self._python is None:
            return _Pass(self._slots.leaves(values), _cloned(buffers), None)
        # An evaluation must change nothing, not even the weights that a module keeps in bounds.
        # Its batches share one copy of it all.
        if self._evaluation and self._evaluation[0] is values:
            earlier = self._evaluation[1]
            own = _Pass(earlier.parameters, earlier.buffers, earlier.python)
        else:
            self._slots.leaves(values)  # which lets go of the weights from before the last step
            parameters = self._slots.copies(values, self.frozen.shared)
            own = _Pass(parameters, _cloned(buffers), self._python.capture())
        self._evaluation = values, own
        return own

    @contextmanager
    def _running(self, own: _Pass, purpose: str, *index: int) -> Iterator[None]:
        self._slots.put(own.parameters, own.buffers)
        with ExitStack() as stack:
            if self._draws:
                draws = self.context.draws(purpose, *index)
                stack.enter_context(self._seeded(draws, self.context.device))
            if own.has_lone_sample:
                stack.enter_context(sparing_lone_samples(self._module))
            if self._python and own.python is not None and purpose == "forward":
                stack.callback(self._python.restore, self._python.capture())
                self._python.restore(own.python)
                yield
                own.python = self._python.capture()
            else:
                yield

    def _call(self, inputs: Tensors) -> Tensors:
        if self._run:
            return self._run(self._module, inputs)
        return as_tensors(self._module(call_argument(inputs)), f"block {self.name}")

    def _inspect(self, tape: Tape, outputs: Tensors, leaves: list[Tensor]) -> None:
        """After the first pass in each mode."""
        self._scanned.add(tape.training)
        if self._python:
            self._python.scan()
            self._needs_backward |= needs_backward(self.name, outputs, leaves)

    def _extra(self) -> Named:
        """The frozen weights' hashes, and the Python state."""
        hashes = self.frozen.hashes(self.weights.values)
        if self._python is None:
            return hashes
        self._python.scan()
        return hashes | self._python.capture()

    def _renamed(self, values: Named, buffers: Named) -> tuple[Named, Named]:
        known = self.weights.values.keys() | self.buffers.keys()
        if is_of_format_1(values | buffers, known):
            return without_wrapper(values), without_wrapper(buffers)
        return values, buffers

    def _completed(self, saved: Named, extra: Named) -> Named:
        """All of the block's weights, from those that were saved and the others' hashes."""
        values = self.frozen.completed(saved, hashes_in(extra), self.weights.values)
        shapes = {key: value.shape for key, value in self.weights.values.items()}
        if {key: value.shape for key, value in values.items()} != shapes:
            raise InputError(f"the saved weights of {self.name} do not fit this model")
        return values


def is_of_format_1(saved: Iterable[str], known: Collection[str]) -> bool:
    """There, a model that is no sequence was stored as the first module of one."""
    keys = set(saved)
    return (
        not keys <= set(known)
        and all(key.startswith("0.") for key in keys)
        and bool({key.removeprefix("0.") for key in keys} & set(known))
    )


def without_wrapper(named: Named) -> Named:
    return {key.removeprefix("0."): tensor for key, tensor in named.items()}


def _is_stock(module: nn.Module, trusts_root: bool = False) -> bool:
    """Whether it runs only PyTorch's own layers, none of which changes its weights."""
    return not any(
        not (type(part).__module__.startswith(_STOCK) or (trusts_root and part is module))
        or "forward" in vars(part)
        or getattr(part, "max_norm", None)
        or any(hooks for name, hooks in vars(part).items() if name.endswith("_hooks"))
        for part in module.modules()
    ) and not any(p._backward_hooks or p._post_accumulate_grad_hooks for p in module.parameters())


def _may_draw(layer: nn.Module) -> bool:
    kinds = ("Dropout", "RReLU", "Fractional")
    return bool(getattr(layer, "dropout", 0)) or any(k in type(layer).__name__ for k in kinds)


def _is_continuous(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def _versions(parameters: Named) -> list[tuple[int, int]]:
    """They differ after a change in place, and after `.data` is replaced."""
    return [(parameter._version, parameter.data_ptr()) for parameter in parameters.values()]


def _cloned(named: Named) -> Named:
    return {key: tensor.clone() for key, tensor in named.items()}
