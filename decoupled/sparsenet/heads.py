"""SparseNet's read-outs.

Their backward passes are written out, so that all time steps go back in one product.
"""

import numpy as np
import torch
from torch import Tensor

from decoupled.batch import Packing
from decoupled.blocks.block import BlockContext, Tape
from decoupled.sparsenet.block import KernelBlock
from decoupled.tensors import Gradients, Tensors, join


class LinearHead(KernelBlock):
    """logits = K x / sqrt(features)."""

    def __init__(self, context: BlockContext, features: int, outputs: int) -> None:
        deviation = (context.model.neuron_dim * context.model.parents) ** -0.5
        keys = context.draws("weights").normal(0, deviation, (outputs, features))
        super().__init__(context, {"keys": context.place(keys)})
        self._scale = features**-0.5

    def forward(self, tape: Tape, inputs: Tensors, packing: Packing | None) -> Tensors:
        affine = self.kernel.routines.affine
        return (affine(tape.values["keys"], inputs[0].T, self._scale).T,)

    def pull_back(self, tape: Tape, gradients: Gradients, *, learn: bool) -> Gradients:
        assert gradients[0] is not None
        at_keys, at_input = self.kernel.routines.affine_backward(
            gradients[0].T,
            tape.values["keys"] if self.context.passes_down else None,
            tape.joined(tape.inputs).T if learn else None,
            self._scale,
        )
        if at_keys is not None:
            self.weights.add("keys", at_keys)
        return () if at_input is None else (at_input.T,)


class SlotHead(KernelBlock):
    """logit_a = Σ_s softmax_s(K_a x / sqrt(features)) (A_as x + b_as)."""

    def __init__(self, context: BlockContext, features: int, outputs: int) -> None:
        slots, self._scale = context.model.head_slots, features**-0.5
        both = context.draws("weights").normal(0, self._scale, (2, outputs, slots, features))
        values = {
            "keys_and_maps": context.place(both),
            "biases": context.place(np.zeros(both.shape[1:3])),
        }
        super().__init__(context, values)
        self.weights.as_matrices = _as_matrices

    def forward(self, tape: Tape, inputs: Tensors, packing: Packing | None) -> Tensors:
        logits, *saved = self.kernel.routines.slot_logits(
            inputs[0].T, tape.values["keys_and_maps"], tape.values["biases"]
        )
        if tape.training:
            tape.saved.append(saved)
        return (logits.T,)

    def pull_back(self, tape: Tape, gradients: Gradients, *, learn: bool) -> Gradients:
        assert gradients[0] is not None
        both = tape.values["keys_and_maps"]
        alpha, values = (join(field, 2) for field in zip(*tape.saved, strict=True))
        at_maps = alpha * gradients[0].T[:, None]
        at_keys = at_maps * (values - (alpha * values).sum(1, True)) * self._scale
        delta: Tensor = torch.stack([at_keys, at_maps]).flatten(0, 2)
        if learn:
            self.weights.add("keys_and_maps", (delta @ tape.joined(tape.inputs)).view_as(both))
            self.weights.add("biases", at_maps.sum(2))
        return ((both.flatten(0, 2).T @ delta).T,) if self.context.passes_down else ()


def _as_matrices(weights: Tensor) -> list[Tensor]:
    """A `SlotHead`'s keys are one matrix and its maps another. Its biases are a row."""
    return [weights.flatten(1, 2) if weights.ndim == 4 else weights.reshape(1, 1, -1)]
