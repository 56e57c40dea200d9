"""The blocks at SparseNet's two ends: the embedding and the heads.

Their backward passes are written out, so that the ticks of a batch of episodes go back in one
product. Autograd would take them one tick at a time.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from decoupled.models.block import Block, BlockContext, Tape
from decoupled.optimisation.weights import Weights
from decoupled.tensors import Gradients, Tensors, join

LEAK = 0.01


def orthogonal(draws: np.random.Generator, rows: int, columns: int) -> Tensor:
    normal = draws.standard_normal((max(rows, columns), min(rows, columns)))
    q, r = torch.linalg.qr(torch.from_numpy(normal))  # NumPy's would not follow runtime.threads
    q = q * r.diagonal().sign()
    return q if rows >= columns else q.T


class Embedding(Block):
    """Linear, LayerNorm, Linear, LeakyReLU."""

    def __init__(self, context: BlockContext, inputs: int) -> None:
        width, draws, values = context.config.model.embedding, context.draws("weights"), {}
        for k, fan_in in enumerate([inputs, width]):
            values[f"weight{k}"] = context.place(orthogonal(draws, width, fan_in))
            values[f"bias{k}"] = context.place(np.zeros(width))
        super().__init__(context, Weights(values, context.optimiser()))

    def forward(self, run: Tape, inputs: Tensors, survivors: Tensor | None) -> Tensors:
        values = run.values
        hidden = functional.linear(inputs[0].flatten(1), values["weight0"], values["bias0"])
        normed, _, inverse = torch.native_layer_norm(hidden, hidden.shape[1:], None, None, 1e-5)
        run.saved.append((normed, inverse))
        output = functional.linear(normed, values["weight1"], values["bias1"])
        return (functional.leaky_relu_(output, LEAK),)

    def pull_back(self, run: Tape, gradients: Gradients, *, learn: bool) -> Gradients:
        (g,) = gradients
        assert g is not None
        normed, inverse = (join(field) for field in zip(*run.saved, strict=True))
        upper = torch.where(run.joined(run.outputs) > 0, g, LEAK * g)
        g = upper @ run.values["weight1"]
        lower = inverse * (g - g.mean(1, True) - normed * (g * normed).mean(1, True))
        if learn:
            for k, (delta, x) in enumerate([(lower, run.joined(run.inputs)), (upper, normed)]):
                self.weights.add(f"weight{k}", delta.T @ x.flatten(1))
                self.weights.add(f"bias{k}", delta.sum(0))
        return ()


class LinearHead(Block):
    """logits = K x / sqrt(features)."""

    def __init__(self, context: BlockContext, features: int, outputs: int) -> None:
        deviation = (context.config.model.neuron_dim * context.config.model.parents) ** -0.5
        keys = context.draws("weights").normal(0, deviation, (outputs, features))
        super().__init__(context, Weights({"keys": context.place(keys)}, context.optimiser()))
        self._scale = features**-0.5

    def forward(self, run: Tape, inputs: Tensors, survivors: Tensor | None) -> Tensors:
        return ((run.values["keys"] @ inputs[0].T).mul_(self._scale).T,)

    def pull_back(self, run: Tape, gradients: Gradients, *, learn: bool) -> Gradients:
        assert gradients[0] is not None
        g = gradients[0].T * self._scale  # [outputs, samples]
        if learn:
            self.weights.add("keys", g @ run.joined(run.inputs))
        return ((run.values["keys"].T @ g).T,) if self.context.passes_down else ()


class SlotHead(Block):
    """logit_a = Σ_s softmax_s(K_a x / sqrt(features)) (A_as x + b_as)."""

    def __init__(self, context: BlockContext, features: int, outputs: int) -> None:
        slots, self._scale = context.config.model.head_slots, features**-0.5
        both = context.draws("weights").normal(0, self._scale, (2, outputs, slots, features))
        values = {
            "keys_and_maps": context.place(both),
            "biases": context.place(np.zeros(both.shape[1:3])),
        }
        super().__init__(context, Weights(values, context.optimiser()))

    def forward(self, run: Tape, inputs: Tensors, survivors: Tensor | None) -> Tensors:
        both = run.values["keys_and_maps"]
        keys, maps = (both.flatten(0, 2) @ inputs[0].T).unflatten(0, both.shape[:3])
        alpha = (keys * self._scale).softmax(1)  # [outputs, slots, samples]
        values = maps + run.values["biases"][:, :, None]
        run.saved.append((alpha, values))
        return ((alpha * values).sum(1).T,)

    def pull_back(self, run: Tape, gradients: Gradients, *, learn: bool) -> Gradients:
        assert gradients[0] is not None
        both = run.values["keys_and_maps"]
        alpha, values = (join(field, 2) for field in zip(*run.saved, strict=True))
        at_maps = alpha * gradients[0].T[:, None]
        at_keys = at_maps * (values - (alpha * values).sum(1, True)) * self._scale
        delta: Tensor = torch.stack([at_keys, at_maps]).flatten(0, 2)
        if learn:
            self.weights.add("keys_and_maps", (delta @ run.joined(run.inputs)).view_as(both))
            self.weights.add("biases", at_maps.sum(2))
        return ((both.flatten(0, 2).T @ delta).T,) if self.context.passes_down else ()
