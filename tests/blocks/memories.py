"""Recurrent modules as users write them, and the plain loop that `Recurrent` must agree with."""

from functools import partial

import torch
from torch import nn

WIDTH = 4


class Learnt(nn.Module):
    """It has a learnt first state, and counts its time steps in place."""

    def __init__(self):
        super().__init__()
        self.cell, self.first = nn.GRUCell(WIDTH, WIDTH), nn.Parameter(torch.randn(WIDTH))

    def forward(self, x, state):
        if state is None:
            state = {"hidden": [self.first.expand_as(x)], "age": x.new_zeros(len(x)).long()}
        age, hidden = state["age"].add_(1), self.cell(x, state["hidden"][0])
        return hidden + x / age[:, None].to(x.dtype), {"hidden": [hidden], "age": age}


class Stacked(nn.Module):
    """Its state has the rows on axis 1, and as many layers as a trial or a test has rows."""

    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(WIDTH, WIDTH, num_layers=3)

    def forward(self, x, state):
        output, state = self.lstm(x[None], state)
        return output[0], state


class Delay(nn.Module):
    """Its state is its very input."""

    def __init__(self):
        super().__init__()
        self.mix = nn.Linear(WIDTH, WIDTH)

    def forward(self, x, state):
        return self.mix(x if state is None else x - state), x


class Scaled(nn.LSTMCell):
    def forward(self, x, state):
        return super().forward(2 * x, state)


MODULES = {
    "gru": partial(nn.GRU, WIDTH, WIDTH),
    "deep gru": partial(nn.GRU, WIDTH, WIDTH, num_layers=3, batch_first=True),
    "lstm": partial(nn.LSTM, WIDTH, WIDTH, batch_first=True),
    "projected": partial(nn.LSTM, WIDTH, 6, num_layers=2, proj_size=WIDTH),
    "rnn": partial(nn.RNN, WIDTH, WIDTH, bias=False),
    "gru cell": partial(nn.GRUCell, WIDTH, WIDTH, bias=False),
    "lstm cell": partial(nn.LSTMCell, WIDTH, WIDTH),
    "rnn cell": partial(nn.RNNCell, WIDTH, WIDTH),
    "own cell": partial(Scaled, WIDTH, WIDTH),
    "learnt": Learnt,
    "stacked": Stacked,
    "delay": Delay,
}


def step_alone(module, x, state):
    """One time step of one sequence: `x` is [1, features]."""
    if isinstance(module, nn.RNNBase):
        output, state = module(x[None], state)
        return output[0], state
    if isinstance(module, nn.RNNCellBase):
        state = module(x, state)
        return state[0] if isinstance(state, tuple) else state, state
    return module(x, state)


def plain_loop(module, x, episodes):
    """Each row on its own, after the earlier rows of its episode."""
    states, outputs = {}, []
    for row, episode in zip(x.split(1), episodes, strict=True):
        output, states[episode] = step_alone(module, row, states.get(episode))
        outputs.append(output)
    return torch.cat(outputs)
