"""The embedding below a recurrent network.

Its backward pass is written out, so that all time steps go back in one product.
"""

import numpy as np
import torch
from torch import Tensor

from decoupled.batch import Packing
from decoupled.blocks.block import BlockContext, Tape
from decoupled.sparsenet.block import KernelBlock
from decoupled.sparsenet.kernels.routines import LEAK
from decoupled.tensors import Gradients, Tensors, join


def orthogonal(draws: np.random.Generator, rows: int, columns: int) -> Tensor:
    normal = draws.standard_normal((max(rows, columns), min(rows, columns)))
    q, r = torch.linalg.qr(torch.from_numpy(normal))  # NumPy's would not follow runtime.threads
    q = q * r.diagonal().sign()
    return q if rows >= columns else q.T


class Embedding(KernelBlock):
    """Linear, LayerNorm, Linear, LeakyReLU."""

    def __init__(self, context: BlockContext, inputs: int) -> None:
        width, draws, values = context.model.embedding, context.draws("weights"), {}
        for k, fan_in in enumerate([inputs, width]):
            values[f"weight{k}"] = context.place(orthogonal(draws, width, fan_in))
            values[f"bias{k}"] = context.place(np.zeros(width))
        super().__init__(context, values)

    def forward(self, tape: Tape, inputs: Tensors, packing: Packing | None) -> Tensors:
        weights = (tape.values[name] for name in ("weight0", "bias0", "weight1", "bias1"))
        output, *saved = self.kernel.routines.embed(inputs[0].flatten(1), *weights)
        if tape.training:
            tape.saved.append(saved)
        return (output,)

    def pull_back(self, tape: Tape, gradients: Gradients, *, learn: bool) -> Gradients:
        (g,) = gradients
        assert g is not None
        normed, inverse = (join(field) for field in zip(*tape.saved, strict=True))
        upper = torch.ops.aten.leaky_relu_backward(
            g.contiguous(), tape.joined(tape.outputs), LEAK, True
        )
        g = upper @ tape.values["weight1"]
        lower = inverse * (g - g.mean(1, True) - normed * (g * normed).mean(1, True))
        if learn:
            for k, (delta, x) in enumerate([(lower, tape.joined(tape.inputs)), (upper, normed)]):
                self.weights.add(f"weight{k}", delta.T @ x.flatten(1))
                self.weights.add(f"bias{k}", delta.sum(0))
        return ()
