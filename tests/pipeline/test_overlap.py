"""At lag 0, an update's batches go through the groups together, and nothing else changes."""

from collections import defaultdict

import pytest
import torch
from torch import nn

from decoupled.checkpoint.folder import RunFolder
from tests.helpers import bits, run_groups, small, train

PLAIN = {"mixing__controller": "none", "mixing__head": "none", "schedule__lag": 0, "steps": 14}
PLAIN |= {"optimiser__accumulate": 4, "optimiser__clip": 0.5, "runtime__groups": 3}
PLAIN |= {"task__eval_every": 5, "task__kind": "tests.toys:blobs"}
HERE = "tests.pipeline.test_overlap"
MODELS = {
    "sparse": {"task__kind": "supervised"},
    "stock": {"model__kind": "tests.toys:dropout_net"},
    "own": {"model__kind": f"{HERE}:stateless", "runtime__split": [2, 2, 1]},
    "stateful": {"model__kind": f"{HERE}:stateful", "runtime__split": [2, 2, 1]},
}


class Doubled(nn.Module):
    def forward(self, x):
        return 2 * x


class Fading(nn.Module):
    """Its backward pass reads a counter that its forward pass moves."""

    calls = 0

    def forward(self, x):
        if self.training and x.requires_grad:
            self.calls += 1
            x = x.clone()
            x.register_hook(lambda g: g / self.calls)
        return x


def stateless(middle=Doubled):
    return [nn.Flatten(), nn.Linear(72, 5), middle(), nn.Linear(5, 5), nn.Linear(5, 3)]


def stateful():
    return stateless(Fading)


@pytest.mark.parametrize(
    ("model", "held"),
    [("sparse", [4, 4, 1]), ("stock", [4, 4, 1]), ("own", [4, 4, 1]), ("stateful", [4, 1, 1])],
)
def test_batches_overlap_where_their_order_cannot_matter(model, held):
    most = defaultdict(int)

    def tap(group, peer, message):
        most[group.index] = max(most[group.index], len(group.stashes))

    found, rows = run_groups(small(**PLAIN | MODELS[model]), tap=tap)
    expected, plain_rows = run_groups(small(**PLAIN | MODELS[model], schedule__overlap=False))
    assert [most[k] for k in range(3)] == held
    values = [[b.weights.values for g in groups for b in g.blocks] for groups in (found, expected)]
    torch.testing.assert_close(*values, atol=0, rtol=0)
    assert [row | {"seconds": 0} for row in rows] == [row | {"seconds": 0} for row in plain_rows]


def test_a_resume_in_the_middle_of_an_update_on_processes(tmp_path):
    settings = PLAIN | MODELS["stock"] | {"runtime__kind": "zmq"}
    train(small(**settings | {"steps": 6}), tmp_path)
    resumed = bits(small(**settings), folder=tmp_path, resume=True)
    assert resumed == bits(small(**PLAIN | MODELS["stock"], schedule__overlap=False))
    assert RunFolder(tmp_path).summary()["resumed_from_step"] == 6
