"""A block: one stage of a network, with its weights and, perhaps, a predictor at its output."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from msgspec import Struct
from torch import Tensor

from decoupled.batch import Packing
from decoupled.blocks.mixing import Ends, Mixer, Prediction
from decoupled.config.sections.model import ModelConfig
from decoupled.errors import InputError
from decoupled.optimisation.recipes import Recipe
from decoupled.optimisation.weights import Weights, WeightsState
from decoupled.seeds import generator
from decoupled.tensors import Gradients, Named, State, Tensors, join


@dataclass(frozen=True)
class BlockContext:
    """What a block is built from: its place in the network, and how its group runs."""

    name: str
    seed: int
    device: torch.device
    dtype: torch.dtype
    kernel: str  # `runtime.kernel`
    model: ModelConfig  # the sizes of a built-in network
    recipe: Recipe
    autocast: bool = False  # whether a user's modules compute in bfloat16
    overlaps: bool = False  # whether a batch may begin before an earlier one has come back
    retains: bool = True  # whether a batch may be pulled back more than once
    is_head: bool = False
    ends_group: bool = False
    passes_down: bool = True  # whether any block below wants a gradient

    def draws(self, purpose: str, *index: int) -> np.random.Generator:
        return generator(self.seed, f"{self.name} {purpose}", *index)

    def place(self, values: np.ndarray | Tensor) -> Tensor:
        return torch.as_tensor(values).to(self.device, self.dtype).contiguous()


@dataclass
class Tape:
    """One batch's way through one block.

    A batch may come in chunks, such as the time steps of episodes under way. Gradients cover all
    of them at once, joined along the samples.
    """

    step: int
    values: Named  # the weights and buffers as they were
    buffers: Named
    training: bool = True
    replayed: bool = False  # the pass is a repeat, and must leave the module's state alone
    inputs: list[Tensors] = field(default_factory=list)
    outputs: list[Tensors] = field(default_factory=list)
    saved: list[Any] = field(default_factory=list)  # the block's own notes on each chunk
    carry: Any = None  # what one chunk hands to the next
    prediction: Prediction | None = None

    @property
    def samples(self) -> int:
        return sum(len(chunk[0]) for chunk in self.outputs)

    def joined(self, chunks: list[Tensors]) -> Tensor:
        """The first tensor of each chunk, as one [samples, ...]."""
        if len(chunks) == 1:
            return chunks[0][0]
        if chunks[0][0].ndim == 2 and not chunks[0][0].is_contiguous():
            return join([chunk[0].T for chunk in chunks], 1).T
        return join([chunk[0] for chunk in chunks])


class BlockState(Struct, frozen=True):
    """What a checkpoint holds of a block."""

    weights: WeightsState
    buffers: Named
    mixer: State | None
    extra: State = {}  # whatever else a kind of block must keep


class Block(ABC):
    """The smallest piece of a network that a group can hold.

    Between blocks, tensors are [samples, ...], however they lie in memory.
    """

    def __init__(
        self, context: BlockContext, weights: Weights, buffers: Named | None = None
    ) -> None:
        self.context, self.name, self.weights = context, context.name, weights
        self.buffers = buffers or {}
        self.mixer: Mixer | None = None

    @property
    def predictor_weights(self) -> Weights | None:
        return self.mixer.weights if self.mixer else None

    def trained(self) -> Named:
        """The weights that get gradients."""
        return {} if self.weights.frozen else self.weights.values

    def begin(self, step: int, *, training: bool = True) -> Tape:
        return Tape(step, self.weights.values, self.buffers, training)

    @abstractmethod
    def forward(self, tape: Tape, inputs: Tensors, packing: Packing | None) -> Tensors:
        """One chunk. Only a block with a memory needs `packing`."""

    @abstractmethod
    def pull_back(self, tape: Tape, gradients: Gradients, *, learn: bool) -> Gradients:
        """Plain backpropagation to the inputs and, if `learn`, to the weights."""

    def memory(self, tape: Tape) -> Named:
        """Its recurrent state after the last time step so far, for a later `Packing.memory`."""
        return {}

    def close(self, tape: Tape) -> None:
        """The batch's last chunk is done: predict its gradient."""
        if self.mixer:
            tape.prediction = self.mixer.predict(self.view(tape), tape.step)

    def backward(self, tape: Tape, received: Gradients, *, own: bool, learn: bool) -> Gradients:
        """Mix one part of the received gradient, with the block's own source if `own`, and
        pull it back. A part that is zero costs nothing."""
        if tape.prediction:
            part = received[0] if received else None
            signal = None if part is None else self.as_signal(part)
            mixed = tape.prediction.mix(signal, own=own)
            if mixed is not signal:
                received = (None if mixed is None else self.from_signal(tape, mixed), *received[1:])
        learn = learn and not self.weights.frozen
        if all(part is None for part in received) or not (learn or self.context.passes_down):
            return ()
        return self.pull_back(tape, received, learn=learn)

    def side_effects(self) -> object:
        """Something that differs after a pass if the pass has changed what the next one does."""
        return None

    def view(self, tape: Tape) -> Any:
        """What the mixer gets to see of a batch."""
        return Ends(tape.joined(tape.inputs).flatten(1).T, tape.joined(tape.outputs).T)

    def as_signal(self, output: Tensor) -> Tensor:
        """From the output's shape to the mixer's [units, q, samples]."""
        return output.T[:, None]

    def from_signal(self, tape: Tape, signal: Tensor) -> Tensor:
        return signal.flatten(0, 1).T

    def state(self) -> BlockState:
        return BlockState(
            self.weights.state(), self.buffers, self.mixer.state() if self.mixer else None
        )

    def restore(self, state: BlockState) -> None:
        self.weights.restore(state.weights)
        self.load_buffers(state.buffers)
        if self.mixer and state.mixer:
            self.mixer.restore(state.mixer)

    def export(self) -> dict[str, Named]:
        """What the trained model keeps of this block."""
        return {"values": self.weights.values, "buffers": self.buffers}

    def load(self, named: Named) -> None:
        """The inverse of `export`, with the values and buffers together."""
        expected = self.weights.values | self.buffers
        if {k: v.shape for k, v in named.items()} != {k: v.shape for k, v in expected.items()}:
            raise InputError(f"the saved weights of {self.name} do not fit the config")
        self.weights.values = {name: named[name] for name in self.weights.values}
        self.load_buffers({name: named[name] for name in self.buffers})

    def load_buffers(self, buffers: Named) -> None:
        self.buffers = buffers
