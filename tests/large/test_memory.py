"""The forecast of a group's memory, and checkpoints that pass through no process whole."""

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.utils.data import TensorDataset

import decoupled
from decoupled.checkpoint import spool, store
from decoupled.config import load_config
from decoupled.config.factories import lending
from decoupled.launcher.forecast import forecast
from decoupled.launcher.split import describe_split
from decoupled.pipeline import messages as m
from decoupled.pipeline import saving
from decoupled.pipeline.job import make_job
from decoupled.pipeline.node import Node
from decoupled.pipeline.profiler import Profiler
from decoupled.pipeline.serialisation import (
    as_bytes,
    pack_state,
    safetensors_pieces,
    state_pieces,
    unpack_state,
)
from decoupled.tasks.factory import make_task
from tests.large.models import USUAL, labelled, stack, train
from tests.splitting.plain import assert_same

WIDTH, ROWS = 256, 100
MATRIX, ACTIVATION = 4 * WIDTH * WIDTH, 4 * ROWS * WIDTH


def layers():
    """Each keeps its input and its result. Of each group's two, the first is frozen."""
    parts = [nn.Sequential(nn.Linear(WIDTH, WIDTH, bias=False), nn.Tanh()) for _ in range(6)]
    return nn.Sequential(*(part.requires_grad_(k % 2 == 1) for k, part in enumerate(parts)))


def points():
    return decoupled.Supervised(TensorDataset(torch.ones(ROWS, WIDTH), torch.ones(ROWS).long()))


def expected(show=lambda config: forecast(make_job(config, t := make_task(config)), t, 1), **given):
    settings = USUAL | {"task.batch": ROWS, "steps": 99, "runtime.split": [2, 2, 2]}
    settings |= {key.replace("__", "."): value for key, value in given.items()}
    with lending(settings | {"model.kind": layers, "task.kind": points}) as named:
        return show(load_config(None, named))


def test_the_forecast_tells_frozen_from_trained_and_knows_the_optimiser():
    assert expected()[:2] == (MATRIX, 4 * MATRIX)
    assert expected(optimiser__kind="SGD")[:2] == (MATRIX, 2 * MATRIX)
    row = expected(describe_split).splitlines()[6].split()
    assert row[3:7] == ["256.0", "KiB", "1.0", "MiB"]


def test_the_forecast_follows_what_each_rule_keeps_of_a_batch_in_flight():
    def growth(rule):
        short, long = (
            expected(mixing__controller=rule, schedule__lag=lag, schedule__loss_lag=0)
            for lag in (1, 2)
        )
        return long.total - short.total, long.head > 0

    graph = 3 * ACTIVATION  # the frozen layer keeps only its result
    assert growth("none") == (MATRIX + graph + ACTIVATION, False)
    assert growth("refreshed") == (2 * ACTIVATION, True)
    assert growth("corrected") == (2 * MATRIX + graph + 3 * ACTIVATION, True)


class Attention(nn.Module):
    """It keeps its whole matrix of weights, and little else."""

    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(2))

    def forward(self, x):
        return (x * self.scale @ x.mT).softmax(-1) @ x


class Attending(nn.Module):
    """Large enough to be tried on shortened sequences."""

    def __init__(self):
        super().__init__()
        self.embed = nn.Embedding(500_000, 2)
        self.layers = nn.ModuleList(Attention() for _ in range(4))

    def forward(self, tokens):
        x = self.embed(tokens)
        for layer in self.layers:
            x = layer(x)
        return x.mT


def test_the_forecast_knows_that_attention_grows_with_the_square_of_the_length():
    tokens = torch.zeros(4, 400, dtype=torch.long)
    task = decoupled.Supervised(TensorDataset(tokens, tokens))
    with lending(USUAL | {"model.kind": Attending, "task.kind": lambda: task}) as named:
        job = make_job(config := load_config(None, named), make_task(config))
    assert job.plans()[2].footprint.graph == pytest.approx(4 * 4 * 400**2, rel=0.02)


def test_a_group_sends_its_files_no_faster_than_they_are_put_away(monkeypatch):
    monkeypatch.setattr(saving, "_PIECE", 1000)
    sent, state = [], {"w": torch.randn(WIDTH, 16)}
    node = Waiter(lambda _, message: sent.append(message), Profiler(load_config(None, {})))
    receipted = 0
    for _ in saving.send_files(node, 0, 0, {"block": state}):
        receipts = [message for message in sent if isinstance(message, m.Receipt)]
        assert 0 < len(receipts) - receipted <= 4
        node.deliver(receipts[receipted])
        receipted += 1
    file = torch.cat([message.data for message in sent if isinstance(message, m.File)])
    assert receipted == 16 and isinstance(sent[-1], m.Done)
    torch.testing.assert_close(unpack_state(file, dict[str, torch.Tensor]), state)


class Waiter(Node):
    def run(self):
        yield from ()


def test_a_run_whose_stashes_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr("decoupled.launcher.memory.shared_memory_limit", lambda: 30 << 20)
    settings = {"task.batch": ROWS, "steps": 99, "schedule.lag": 16, "mixing.controller": "none"}
    with pytest.raises(decoupled.InputError, match=r"schedule\.lag = 16"):
        train(layers(), points(), settings)


def test_a_state_is_sent_from_its_own_memory_as_a_true_safetensors_file():
    weight = torch.randn(WIDTH, WIDTH)
    assert weight.data_ptr() in [x.data_ptr() for x in state_pieces({"w": weight}, "block", 0)]
    odd = {"flag": torch.tensor([True]), "none": torch.ones(0, 2), "w": weight.bfloat16()}
    odd |= {"one": torch.tensor(2.0).double()}
    file = as_bytes(torch.cat(safetensors_pieces(odd, {"step": "3"})))
    torch.testing.assert_close(safetensors.torch.load(file), odd, atol=0, rtol=0)


@pytest.mark.parametrize("is_transposed", [False, True])
def test_a_nearly_symmetric_matrix_is_stored_shorter_and_comes_back_bit_for_bit(is_transposed):
    g = torch.randn(40, WIDTH, generator=torch.Generator().manual_seed(0))
    matrix = (0.3 * g).T @ g
    matrix[3, 9], matrix[9, 3], matrix[5, 70], matrix[70, 6] = 0.0, -0.0, -torch.inf, 3e38
    matrix = matrix.T if is_transposed else matrix
    file = pack_state({"first": matrix, "again": matrix}, "rule", 0)
    assert not torch.equal(matrix, matrix.T) and len(file) < 0.7 * MATRIX
    found = unpack_state(file, dict[str, torch.Tensor])
    assert found["first"].data_ptr() != found["again"].data_ptr()
    for each in found.values():
        assert each.stride() == matrix.stride()
        assert torch.equal(each.view(torch.int32), matrix.view(torch.int32))


def test_files_that_go_by_way_of_the_disk_give_the_same_run(tmp_path, monkeypatch):
    settings = {"schedule.lag": 1, "mixing.controller": "none"}
    whole = train(stack(), labelled(), settings)
    monkeypatch.setattr(saving, "_PIECE", 1000)
    monkeypatch.setattr(spool, "_IN_MEMORY", 10_000)
    monkeypatch.setattr(store, "_MAPPED_FROM", 10_000)
    train(stack(), labelled(), settings | {"steps": 4}, run_dir=tmp_path)
    resumed = train(stack(), labelled(), settings, run_dir=tmp_path, resume=True)
    assert_same(resumed.model, whole.model)
