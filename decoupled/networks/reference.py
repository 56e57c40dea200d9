"""The layers of the small networks on which staleness is studied."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from decoupled.blocks.block import Block, BlockContext
from decoupled.blocks.modules import ModuleBlock
from decoupled.seeds import seeded_torch

HEADS = 4


def build(context: BlockContext, make: Callable[[], nn.Module]) -> Block:
    with seeded_torch(context.draws("weights")):
        return ModuleBlock(context, make())


class Tokens(nn.Module):
    def __init__(self, vocabulary: int, positions: int, width: int) -> None:
        super().__init__()
        self.table = nn.Parameter(0.1 * torch.randn(vocabulary, width))
        self.positions = nn.Parameter(0.1 * torch.randn(positions, width))

    def forward(self, tokens: Tensor) -> Tensor:
        return functional.embedding(tokens, self.table) + self.positions[: tokens.shape[1]]


class Residual(nn.Sequential):
    def __init__(self, width: int, hidden: int) -> None:
        layers = nn.Linear(width, hidden), nn.GELU(), nn.Linear(hidden, width)
        super().__init__(nn.LayerNorm(width), *layers)

    def forward(self, x: Tensor) -> Tensor:
        return x + super().forward(x)


class CausalLayer(nn.Module):
    """A pre-norm transformer layer, on [batch, positions, width]."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm, self.qkv = nn.LayerNorm(width), nn.Linear(width, 3 * width)
        self.out, self.mlp = nn.Linear(width, width), Residual(width, 4 * width)

    def forward(self, x: Tensor) -> Tensor:
        q, k, v = self.qkv(self.norm(x)).unflatten(2, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
        seen = functional.scaled_dot_product_attention(q, k, v, is_causal=True)
        return self.mlp(x + self.out(seen.transpose(1, 2).flatten(2)))


class Memory(nn.Module):
    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.gru = nn.GRU(inputs, width, batch_first=True)

    def forward(self, x: Tensor) -> Tensor:
        return self.gru(x)[0]


class ReadOut(nn.Sequential):
    """Logits as [batch, classes, ...], as `cross_entropy` takes them."""

    def __init__(self, width: int, classes: int) -> None:
        super().__init__(nn.LayerNorm(width), nn.Linear(width, classes))

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x).movedim(-1, 1)


def projection(inputs: int, width: int) -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(inputs, width))


def bottleneck(inputs: int, hidden: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.GELU(), nn.Linear(hidden, outputs))


def far_memory() -> nn.Module:
    """For `recall` at 14 × 14, with two blocks before the GRU. In groups of their own, neither the
    first's linear head nor the second's can know the answer."""
    encoder = bottleneck(196, 64, 12), Residual(12, 24)
    return nn.Sequential(*encoder, Memory(12, 64), Residual(64, 64), ReadOut(64, 10))
