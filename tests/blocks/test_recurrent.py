"""`Recurrent`, in a block and on its own, against a loop over single rows."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from decoupled import InputError, Recurrent
from decoupled.batch import Packing
from decoupled.blocks.modules import ModuleBlock
from decoupled.blocks.stash import Stash
from decoupled.config import load_config
from decoupled.networks.baselines import cell_layer
from decoupled.pipeline.contexts import context_of
from tests.blocks.memories import MODULES, WIDTH, plain_loop

BEGINS = torch.tensor([[0, 1, 0], [0, 0, 0], [0, 0, 0], [1, 0, 1], [1, 1, 1], [0, 0, 0]]).bool()
ROLLOUT = (3 * BEGINS.cumsum(0) + torch.arange(3)).flatten().tolist()
ROWS = torch.tensor([2, 0]), torch.tensor([1])

# The packing of each chunk, and the episode of each row.
BATCHES = {
    "equal": ([Packing((3,) * 4)], [0, 1, 2] * 4),
    "shrinking": ([Packing((3, 3, 2)), Packing((2, 1))], [0, 1, 2, 0, 1, 2, 0, 1, 0, 1, 0]),
    "rollout": ([Packing((3,) * 6, begins=BEGINS.flatten())], ROLLOUT),
    "chunks": ([None, None, *(Packing((len(r),), (r,)) for r in ROWS)], [0, 1, 2] * 2 + [2, 0, 0]),
    "joined": ([Packing((3, 3, 2, 1), (None, None, *ROWS))], [0, 1, 2] * 2 + [2, 0, 0]),
}


def context(**settings):
    config = load_config(None, {"runtime.dtype": "float64", "task.kind": "episodes"} | settings)
    return context_of(config, "block", torch.device("cpu"), is_head=False)


def made(kind):
    """A module, a block that holds a copy of it, and that copy's prefix there."""
    torch.manual_seed(0)
    if kind.startswith("built-in"):
        block = cell_layer(context(**{"model.kind": kind.split()[1]}), WIDTH, WIDTH)
        module = (nn.GRUCell if "gru" in kind else nn.LSTMCell)(WIDTH, WIDTH).double()
        module.load_state_dict(block.weights.values)
        return module, block, ""
    module = MODULES[kind]().double()
    return module, ModuleBlock(context(), Recurrent(copy.deepcopy(module))), "module."


KINDS = [*MODULES, "built-in gru", "built-in lstm"]


@pytest.mark.parametrize("kind", KINDS)
def test_outputs_and_gradients_are_a_plain_loops(kind):
    module, block, prefix = made(kind)
    for packings, episodes in BATCHES.values():
        x, seed = torch.randn(2, len(episodes), WIDTH, dtype=torch.float64)
        stash = Stash([block], 0)
        chunks = x.split([sum(packing.sizes) if packing else 3 for packing in packings])
        for chunk, packing in zip(chunks, packings, strict=True):
            stash.forward((chunk,), packing)
        (at_input,), found = stash.gradients((seed,), own=False)

        expected = plain_loop(module, x.requires_grad_(), episodes)
        names, weights = zip(*module.named_parameters(), strict=True)
        gradients = torch.autograd.grad(expected, [x, *weights], seed)
        assert_close(stash.outputs[0], expected)
        assert_close([at_input, *(found[f"block/{prefix}{name}"] for name in names)], gradients)


@pytest.mark.parametrize("kind", KINDS)
def test_acting_and_learning_go_on_from_a_given_memory(kind):
    module, actor, _ = made(kind)
    x = torch.randn(6, 3, WIDTH, dtype=torch.float64)
    expected = plain_loop(module, x.flatten(0, 1), ROLLOUT).view_as(x)
    stash, memories = Stash([actor], 0, training=False), [{}]
    for t in range(6):
        packing = Packing((3,), begins=BEGINS[t], memory=memories[t])
        assert_close(stash.forward((x[t],), packing)[0], expected[t])
        memories.append(stash.memory())

    # A block that has never acted learns two of the sequences, from their third time step.
    rows = ROWS[0]
    memory = {"block": {name: state[rows] for name, state in memories[2]["block"].items()}}
    packing = Packing((2,) * 4, begins=BEGINS[2:, rows].flatten(), memory=memory)
    learning = Stash([made(kind)[1]], 0)
    found = learning.forward((x[2:, rows].flatten(0, 1),), packing)[0]
    assert_close(found, expected[2:, rows].flatten(0, 1))
    assert_close(learning.memory()["block"], {k: v[rows] for k, v in memories[6]["block"].items()})


@pytest.mark.parametrize("kind", ["lstm", "gru cell", "learnt", "delay"])
def test_a_direct_call_is_one_time_step_until_a_reset(kind):
    module, x = MODULES[kind](), torch.randn(6, 3, WIDTH)
    model = nn.Sequential(Recurrent(module), nn.ReLU(inplace=True))
    expected = plain_loop(module, x.flatten(0, 1), ROLLOUT).relu().view_as(x)
    for t in range(6):
        Recurrent.reset(model, BEGINS[t].numpy())
        given = x[t].clone()
        assert_close(model(given), expected[t])
        given.zero_()
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_close(twin(x[0, :2]), expected[0, :2])
    with pytest.raises(InputError, match=r"expected 3 rows, and got 2; call reset\(\)"):
        model(x[0, :2])
    with pytest.raises(InputError, match="a boolean for each of the 3 rows"):
        model[0].reset([0, 1, 2])
    model[0].reset()
    assert_close(model(x[0, :2]), expected[0, :2])


class Function(nn.Module):
    def __init__(self, function, inner=None):
        super().__init__()
        self.function, self.inner = function, inner

    def forward(self, *arguments):
        return self.function(self.inner, *arguments)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda gru, x, s: gru(x, s), r"state is \[1, 4\] for two rows.*needs x\[None\]"),
        (lambda _, x, s: (x, {"all": x.flatten()}), r"state\['all'\] is \[8\] for two rows"),
        (lambda _, x, s: (x, x @ x.T), r"is \[2, 2\] for two rows"),
        (lambda _, x, s: (x, (x, 1 if s is None else s[1] + 1)), r"int as its state\[1\]"),
        (lambda _, x, s: (x, x if s is None else torch.cat([s, x], 1)), "same form and sizes"),
        (lambda _, x, s: (x, [*(s or ()), x]), "same form and sizes"),
        (lambda _, x, s: (x, None), "returns no state"),
        (lambda _, x, s: x, r"must return \(output, state\), not this Tensor"),
        (lambda gru, x, s: gru(x[None], s), r"a row for each of 2, not \[1, 2, 4\]"),
    ],
)
def test_a_state_that_is_not_each_rows_own_is_refused(function, words):
    layer, x = Recurrent(Function(function, MODULES["gru"]())), torch.ones(2, WIDTH)
    with pytest.raises(InputError, match=f"the Function in a Recurrent .*{words}"):
        layer(layer(x))


def test_what_cannot_be_wrapped_or_taken_is_refused():
    for module, words in [
        (nn.GRU(2, 2, bidirectional=True), "bidirectional"),
        (nn.GRU, "wraps an nn.Module"),
        (nn.Sequential(Recurrent(nn.GRU(2, 2))), "cannot hold another"),
    ]:
        with pytest.raises(InputError, match=words):
            Recurrent(module)
    with pytest.raises(InputError, match=r"one time step, \[rows, 2\], not \[5, 3, 2\]"):
        Recurrent(nn.GRU(2, 2))(torch.ones(5, 3, 2))


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda layer, x: layer(layer(x)), "called twice"),
        (lambda layer, x: checkpoint(layer, x, use_reentrant=False), "activation checkpointing"),
        (lambda layer, x: layer(x.repeat(2, 1)), "expected 3 rows, and got 6"),
        (lambda layer, x: layer(x) if x.any() else x, "'inner' must be called at every time step"),
    ],
)
def test_a_call_that_would_get_the_wrong_memory_is_refused(function, words):
    stash = Stash([ModuleBlock(context(), Function(function, Recurrent(MODULES["gru"]())))], 0)
    with pytest.raises(InputError, match=words):
        for value in (1, 0):
            stash.forward((torch.full((3, WIDTH), value).double(),), Packing((3,)))
            stash.backward(stash.outputs)
