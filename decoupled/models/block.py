"""A block: one stage of a network, with its weights and, perhaps, a predictor at its output."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decoupled.config import Config
from decoupled.kernels import Kernel
from decoupled.mixing.head import HeadMixer, HeadView
from decoupled.mixing.mixer import Mixer, Prediction
from decoupled.optimisation.optimisers import KernelAdam, Named, Optimiser, TorchOptimiser
from decoupled.optimisation.weights import Weights
from decoupled.seeds import generator
from decoupled.tensors import Gradients, State, Tensors, join


@dataclass(frozen=True)
class BlockContext:
    """Where a block is built: its place in the network, and its group's device."""

    name: str
    config: Config
    device: torch.device
    kernel: Kernel
    is_head: bool = False
    ends_group: bool = False
    passes_down: bool = True  # whether any block below wants a gradient

    @property
    def dtype(self) -> torch.dtype:
        return getattr(torch, self.config.runtime.dtype)

    @property
    def lr(self) -> float:
        settings = self.config.optimiser
        return settings.head_lr if self.is_head and settings.head_lr != "same" else settings.lr

    @property
    def mixes(self) -> bool:
        return self.config.mixing.controller != "none" and self.lr > 0 and not self.is_head

    def draws(self, purpose: str, *index: int) -> np.random.Generator:
        return generator(self.config.seed, f"{self.name} {purpose}", *index)

    def place(self, values: np.ndarray | Tensor) -> Tensor:
        return torch.as_tensor(values).to(self.device, self.dtype).contiguous()

    def optimiser(self, *, from_torch: bool = False) -> Optimiser | None:
        settings, in_place = self.config.optimiser, self.config.schedule.lag == 0
        if self.lr == 0:
            return None
        if from_torch or settings.kind != "Adam" or settings.options:
            return TorchOptimiser(settings, self.lr, in_place=in_place)
        return KernelAdam(self.kernel, self.lr, in_place=in_place)

    def predictor_optimiser(self) -> Optimiser:
        # A batch keeps its predictions, so the predictor's weights need no stash.
        return KernelAdam(self.kernel, self.config.mixing.predictor_lr, in_place=True)


@dataclass
class Tape:
    """One batch's way through one block.

    A batch comes in ticks: one for contexts, and one for each time step of episodes. Gradients
    cover all of them at once, joined along the samples.
    """

    step: int
    values: Named  # the weights and buffers as they were
    buffers: Named
    training: bool = True
    inputs: list[Tensors] = field(default_factory=list)
    outputs: list[Tensors] = field(default_factory=list)
    saved: list[Any] = field(default_factory=list)  # the block's own notes on each tick
    carry: Any = None  # what one tick hands to the next
    guess: Prediction | None = None

    @property
    def samples(self) -> int:
        return sum(len(tick[0]) for tick in self.outputs)

    def joined(self, ticks: list[Tensors]) -> Tensor:
        """The first tensor of each tick, as one [samples, ...]."""
        if len(ticks) == 1:
            return ticks[0][0]
        if ticks[0][0].ndim == 2 and not ticks[0][0].is_contiguous():
            return join([tick[0].T for tick in ticks], 1).T
        return join([tick[0] for tick in ticks])


class Block(ABC):
    """Between blocks, tensors are [samples, ...], however they lie in memory."""

    def __init__(
        self, context: BlockContext, weights: Weights, buffers: Named | None = None
    ) -> None:
        self.context, self.name, self.weights = context, context.name, weights
        self.buffers = buffers or {}
        self.mixer: Mixer | None = None
        if context.is_head and context.config.mixing.head != "none":
            self.mixer = HeadMixer(context.config.mixing, context.config.loss.entropy)

    @property
    def predictor_weights(self) -> Weights | None:
        return self.mixer.weights if self.mixer else None

    def begin(self, step: int, *, training: bool = True) -> Tape:
        return Tape(step, self.weights.values, self.buffers, training)

    @abstractmethod
    def forward(self, run: Tape, inputs: Tensors, survivors: Tensor | None) -> Tensors:
        """One tick. `survivors` picks the last tick's samples that go on; None is all."""

    @abstractmethod
    def pull_back(self, run: Tape, gradients: Gradients, *, learn: bool) -> Gradients:
        """Plain backpropagation to the inputs and, if `learn`, to the weights."""

    def close(self, run: Tape) -> None:
        """The batch's last tick is done: predict its gradient."""
        if self.mixer:
            run.guess = self.mixer.guess(self.view(run), run.step)

    def backward(self, run: Tape, received: Gradients, *, own: bool, learn: bool) -> Gradients:
        """Mix one part of the received gradient, with the block's own source if `own`, and
        pull it back. A part that is zero costs nothing."""
        if run.guess:
            part = received[0] if received else None
            signal = None if part is None else self.as_signal(part)
            mixed = run.guess.mix(signal, own=own)
            if mixed is not signal:
                received = (None if mixed is None else self.from_signal(run, mixed), *received[1:])
        learn = learn and not self.weights.frozen
        if all(part is None for part in received) or not (learn or self.context.passes_down):
            return ()
        return self.pull_back(run, received, learn=learn)

    def view(self, run: Tape) -> Any:
        """What the mixer gets to see of a batch."""
        return HeadView(run.joined(run.inputs).flatten(1).T, run.joined(run.outputs).T)

    def as_signal(self, output: Tensor) -> Tensor:
        """From the output's shape to the mixer's [units, q, samples]."""
        return output.T[:, None]

    def from_signal(self, run: Tape, signal: Tensor) -> Tensor:
        return signal.flatten(0, 1).T

    def state(self) -> State:
        mixer = self.mixer.state() if self.mixer else None
        return {"weights": self.weights.state(), "buffers": self.buffers, "mixer": mixer}

    def restore(self, state: State) -> None:
        self.weights.restore(state["weights"])
        self.load_buffers(state["buffers"])
        if self.mixer and state["mixer"]:
            self.mixer.restore(state["mixer"])

    def load_buffers(self, buffers: Named) -> None:
        self.buffers = buffers
