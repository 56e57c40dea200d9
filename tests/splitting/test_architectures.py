"""Well-known models, passed as they are, in three groups over ZeroMQ."""

import pytest
import torch
from torch.utils.data import DataLoader

import decoupled
from decoupled.capture.copying import copy_model
from decoupled.splitting import custom
from decoupled.tensors import map_tensors
from tests.helpers import extra
from tests.splitting import zoo
from tests.splitting.plain import SGD, assert_same

SPREAD = {"runtime.kind": "zmq", "runtime.groups": 3, "checkpoint.every": 0}
LATE = {"schedule.lag": 4, "mixing.controller": "corrected", "optimiser.lr": 3e-3}


def loss(case, model, inputs, targets):
    return case.loss(model(**inputs) if isinstance(inputs, dict) else model(inputs), targets)


def draw(case, sizes):
    batches = [case.draw(*size) for size in sizes]
    return map_tensors(lambda x: x.double() if x.is_floating_point() else x, batches)


def task(case, batches):
    data, test = (DataLoader(part, batch_size=None) for part in (batches, batches[:1]))
    return decoupled.Supervised(data, case.loss, test=test)


@pytest.fixture
def traced_once(monkeypatch):
    """A trace holds for all sizes, and takes longer than these runs."""

    def remembered(*arguments):
        cuttings[:] = cuttings or [cut_model(*arguments)]
        return cuttings[0]

    cuttings, cut_model = [], custom.cut_model
    monkeypatch.setattr(custom, "cut_model", remembered)


@pytest.mark.slow
@pytest.mark.usefixtures("traced_once")
@pytest.mark.parametrize("make", [extra(m) if m is zoo.resnet else m for m in zoo.ZOO])
def test_lag_0_is_the_plain_loop_and_lag_4_learns(train, make):
    torch.manual_seed(0)
    case = make()
    model = case.model.double()

    batches = draw(case, [(6, 8), (8, 12), (5, 8)])
    result = train(model, task(case, batches), SGD | SPREAD | {"steps": 3, "optimiser.lr": 0.01})
    expected = copy_model(model)
    optimiser = torch.optim.SGD(expected.parameters(), lr=0.01)
    for batch in batches:
        optimiser.zero_grad()
        loss(case, expected, *batch).backward()
        optimiser.step()
    assert_same(result.model, expected, 1e-9)
    assert len(result.summary["split"]) == 3
    pairs = zip(model.parameters(), result.model.parameters(), strict=True)
    assert max((before - after).abs().max() for before, after in pairs) > 1e-4

    *batches, unseen = draw(case, [(12, 8)] * case.steps + [(48, 8)])
    trained = train(model, task(case, batches), SPREAD | LATE | {"steps": case.steps}).model
    with torch.no_grad():
        assert loss(case, trained, *unseen) < 0.6 * loss(case, model, *unseen)
