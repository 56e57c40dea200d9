"""The paper's baselines, as ordinary modules: a dense network, a GRU and an LSTM."""

from collections.abc import Callable
from functools import partial

from torch import Tensor, nn

from decoupled.blocks.block import Block, BlockContext
from decoupled.blocks.modules import ModuleBlock
from decoupled.blocks.recurrent import Recurrent
from decoupled.seeds import seeded_torch
from decoupled.sparsenet.embedding import LEAK

ACTOR_WIDTH = 128


def dense_layer(context: BlockContext, inputs: int, outputs: int) -> Block:
    with seeded_torch(context.draws("weights")):
        linear = _initialised(nn.Linear(inputs, outputs), nn.init.xavier_normal_)
    return ModuleBlock(
        context, nn.Sequential(nn.Flatten(), linear, *[nn.Tanh()] * (not context.is_head))
    )


def cell_layer(context: BlockContext, inputs: int, outputs: int) -> Block:
    cell = nn.GRUCell if context.model.kind == "gru" else nn.LSTMCell
    with seeded_torch(context.draws("weights")):
        layer = Recurrent(_initialised(cell(inputs, outputs), nn.init.orthogonal_))
    layer._parameters = layer.module._parameters  # so that they are stored under the cell's names
    return ModuleBlock(context, layer)


def actor(context: BlockContext, inputs: int, outputs: int) -> Block:
    layers: list[nn.Module] = []
    with seeded_torch(context.draws("weights")):
        for fan_in in (inputs, ACTOR_WIDTH):
            layers.append(_initialised(nn.Linear(fan_in, ACTOR_WIDTH), nn.init.orthogonal_))
            layers.append(nn.LeakyReLU(LEAK))
        small = partial(nn.init.normal_, std=0.01)
        layers.append(_initialised(nn.Linear(ACTOR_WIDTH, outputs), small))
    return ModuleBlock(context, nn.Sequential(*layers))


def _initialised(module: nn.Module, matrix: Callable[[Tensor], object]) -> nn.Module:
    for parameter in module.parameters():
        (matrix if parameter.ndim == 2 else nn.init.zeros_)(parameter)
    return module
