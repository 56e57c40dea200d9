"""A small language model, with enough frozen weights for a run to leave them out of its files."""

import safetensors.torch
import torch
from torch import nn
from torch.utils.data import TensorDataset

import decoupled

WORDS, WIDTH, LENGTH = 1500, 32, 4
TABLE_BYTES = 4 * WORDS * WIDTH
USUAL = {"steps": 8, "task.batch": 4, "runtime.groups": 3, "runtime.device": "cpu"}
USUAL |= {"runtime.kind": "sim", "task.eval_samples": 4}


class Language(nn.Module):
    """Its embedding is also its read-out."""

    def __init__(self):
        super().__init__()
        self.embed = nn.Embedding(WORDS, WIDTH)
        self.layers = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(3))
        self.head = nn.Linear(WIDTH, WORDS, bias=False)
        self.head.weight = self.embed.weight
        nn.init.normal_(self.embed.weight, std=0.2)

    def forward(self, tokens):
        x = self.embed(tokens)
        for layer in self.layers:
            x = x + layer(x).tanh()
        return self.head(x).mT


def language(seed=0, *, frozen=True):
    torch.manual_seed(seed)
    model = Language()
    model.embed.requires_grad_(not frozen)
    return model


def stack(seed=0, table=nn.Embedding):
    """A sequence, which needs no trace. Only its middle is trained."""
    torch.manual_seed(seed)
    first, last = table(WORDS, WIDTH), nn.Linear(LENGTH * WIDTH, 64)
    middle = [nn.Linear(WIDTH, WIDTH), nn.Tanh(), nn.Linear(WIDTH, WIDTH), nn.Flatten()]
    return nn.Sequential(first.requires_grad_(False), *middle, last.requires_grad_(False))


def mapped(model, path):
    """The model with its weights in a file, as `from_pretrained` leaves them."""
    safetensors.torch.save_file(model.state_dict(), path)
    for name, value in safetensors.torch.load_file(path).items():
        model.get_parameter(name).data = value
    return model


def _tokens():
    return torch.randint(64, (16, LENGTH), generator=torch.Generator().manual_seed(0))


def text():
    return decoupled.Supervised(TensorDataset(_tokens(), _tokens().roll(1, 1)))


def labelled():
    return decoupled.Supervised(TensorDataset(_tokens(), _tokens()[:, 0]))


def train(model, task, settings=(), **options):
    return decoupled.train(model, task, USUAL | dict(settings), progress=False, **options)
