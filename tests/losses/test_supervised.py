"""Losses and scores as users write them."""

import dataclasses
import random
import threading
from collections import namedtuple
from functools import partial

import cloudpickle
import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from decoupled import InputError, Supervised
from decoupled.config import load_config
from decoupled.config.factories import lending
from decoupled.tasks.supervised import supervised_task
from decoupled.transport.zeromq.security import CurveKey
from tests import toys
from tests.helpers import command, free_port, started, train
from tests.plain import EXACT, X, Y, assert_same, epochs, loop, network, run, run_in_two

PAIRS = TensorDataset(X, Y)


class Tempered(nn.Module):
    """With a parameter, a running mean and a counter."""

    def __init__(self, learns=True):
        super().__init__()
        self.scale = nn.Parameter(torch.tensor(0.5).double(), learns)
        self.register_buffer("centre", torch.zeros(3).double())
        self.calls = 0

    def forward(self, output, target):
        self.calls += 1
        self.centre.lerp_(output.detach().mean(0), 0.5)
        return cross_entropy((output - self.centre) * self.scale.exp(), target) / self.calls


@pytest.mark.parametrize("kind", ["sim", "zmq"])
def test_a_loss_keeps_its_parameters_and_state_through_evaluations_and_a_resume(kind):
    given, plain = [], Tempered()
    settings = {"runtime.kind": kind, "task.eval_every": 2}
    result = run_in_two(
        network(), lambda: given.append(Tempered()) or Supervised(PAIRS, given[-1]), settings
    )
    assert_same(result.model, loop(network(), loss=plain, extra=[plain.scale]))
    torch.testing.assert_close(result.loss_parameters, {"scale": plain.scale.data})
    assert all(loss.scale == 0.5 and loss.scale.grad is None for loss in given)


def test_timing_the_blocks_leaves_the_loss_alone():
    result = run(network(), Supervised(PAIRS, Tempered()), {"runtime.balance": "measured"})
    assert_same(result.model, loop(network(), loss=(plain := Tempered()), extra=[plain.scale]))


def test_a_task_can_be_sent_to_a_spawned_process_whatever_its_module_holds():
    script = {"__name__": "__main__", "lock": threading.Lock(), "entropy": cross_entropy}
    loss = eval("lambda output, target: entropy(output, target)", script)
    task = supervised_task(load_config(None, {}), Supervised(PAIRS, loss))
    sent = cloudpickle.loads(cloudpickle.dumps(task))
    sent.restore({})
    assert sent.state() == {} and torch.equal(sent.batch(3)[1], task.batch(3)[1])


def test_a_closures_parameter_is_trained_and_its_counter_saved():
    def make():
        bias, calls = torch.zeros(3, dtype=torch.float64, requires_grad=True), 0

        def loss(output, target):
            nonlocal calls
            calls += 1
            return cross_entropy(output + bias, target) * calls / 4

        return loss, bias

    result = run_in_two(network(), lambda: Supervised(PAIRS, make()[0]), {"task.eval_every": 3})
    loss, bias = make()
    assert_same(result.model, loop(network(), loss=loss, extra=[bias]))
    torch.testing.assert_close(result.loss_parameters, {"bias": bias.data})


def test_a_losss_draws_follow_the_seed():
    def loss(output, target):
        noise = torch.randn_like(output) * np.random.rand() * random.random()
        return cross_entropy(output + noise, target)

    whole = run(network(), Supervised(PAIRS, loss))
    settings = {"runtime.kind": "zmq", "task.eval_every": 1}
    assert_same(run_in_two(network(), lambda: Supervised(PAIRS, loss), settings).model, whole.model)


class Router(nn.Linear):
    balance = 0.0

    def forward(self, x):
        self.balance = super().forward(x).square().mean()
        return super().forward(x)


@pytest.mark.parametrize("kind", ["sim", "zmq"])
def test_a_gradient_is_never_dropped(kind):
    model, head, routed = network(), nn.Linear(3, 3).double(), Router(4, 3).double()
    for given, loss, words in [
        (model, lambda o, y: cross_entropy(o, y) + model[0].weight.norm(), "parameter 0.weight"),
        (model, lambda o, y: cross_entropy(o * model[2].bias.detach(), y), "parameter 2.bias"),
        (model, lambda o, y: cross_entropy(head(o), y), r"parameter head\.(weight|bias)"),
        (model, lambda o, y: cross_entropy(o.detach(), y), "no gradient"),
        ([routed, nn.Tanh()], lambda o, y: cross_entropy(o, y) + routed.balance, "Router.balance"),
    ]:
        with pytest.raises(InputError, match=words):
            run(given, Supervised(PAIRS, loss), {"runtime.kind": kind})


def test_a_loss_may_mention_the_model_and_a_teacher():
    model, teacher = network(), nn.Linear(4, 3).double()

    def loss(output, x):
        with torch.no_grad():
            soft = teacher(x.to(next(model.parameters()).device)).softmax(1)
        output /= model[2].out_features
        return cross_entropy(output, soft)

    result = run(model, Supervised(TensorDataset(X, X), loss))
    assert_same(result.model, loop(model, epochs([(X, X)]), loss))


Labelled = namedtuple("Labelled", "label name nothing")


@dataclasses.dataclass
class Boxed:
    labels: np.ndarray
    names: list

    def tensor(self):
        return torch.from_numpy(self.labels)


def test_targets_keep_their_form_across_links():
    def named(output, target):
        assert target.nothing is None and target.name[0].startswith("=é")
        return cross_entropy(output, target.label)

    def boxed(items):
        return X, Boxed(Y.numpy(), [np.str_("a"), None, {1: 2.5}])

    items = [(x.numpy(), Labelled(np.int64(y), f"=é{y}", None)) for x, y in PAIRS]
    for task in (
        Supervised(items, named),
        Supervised(PAIRS, lambda output, box: cross_entropy(output, box.tensor()), collate=boxed),
    ):
        assert_same(run(network(), task, {"runtime.kind": "zmq"}).model, loop(network()))


def test_no_dtype_is_forced_where_the_plain_loop_works():
    class Recent(nn.Module):
        def forward(self, time):
            return (time - 1e9).float()

    def loss(output, time):
        return functional.mse_loss(output, (time - 1e9).float())

    model = nn.Sequential(Recent(), network(4).float())
    result = run(model, Supervised(TensorDataset(X + 1e9, X + 1e9), loss))
    assert_same(result.model, loop(model, epochs([(X + 1e9, X + 1e9)]), loss), atol=1e-6)


def test_float64_data_is_cast_where_it_would_not():
    model, loss, flags = network().float(), nn.BCELoss(), (X[:, :3] > 0).double()
    model.append(nn.Sigmoid())
    result = run(model, Supervised(TensorDataset(X, flags), loss))
    assert_same(result.model, loop(model, epochs([(X.float(), flags.float())]), loss), atol=1e-6)


def test_bf16_covers_the_loss():
    def loss(output, target):
        product = output.float() @ torch.eye(3)
        assert product.dtype is torch.bfloat16
        return cross_entropy(product, target)

    task = Supervised(TensorDataset(X.float(), Y), loss)
    metrics = run(network().float(), task, {"runtime.precision": "bf16"}).metrics
    assert metrics[-1]["loss"] < metrics[0]["loss"]


TOKENS = torch.randint(1, 5, (11, 5), generator=torch.Generator().manual_seed(0))
PADDED = TOKENS * (torch.arange(5) <= torch.arange(11)[:, None] % 5)  # with 0
CLASS_WEIGHTS = torch.tensor([1.0, 9, 1, 3, 1])


def hits(logits, labels, ignored):
    return (logits.argmax(-1) == labels)[labels != ignored].double().mean()


def flat(output, target, **options):
    return cross_entropy(output.flatten(0, -2), target.flatten(), **options)


def exact_match(output, target):
    return ((output.argmax(-1) == target) | (target == 0)).all(1).double().mean()


@pytest.mark.parametrize(
    ("labels", "loss", "score", "expected"),
    [
        (PADDED, partial(flat, ignore_index=0), None, partial(hits, ignored=0)),
        (PADDED, lambda o, y: cross_entropy(o.mT, y), None, partial(hits, ignored=-100)),
        (PADDED, partial(flat, weight=CLASS_WEIGHTS), None, partial(hits, ignored=-100)),
        (
            PADDED.where(PADDED > 0, -100),
            lambda o, y: flat(o[:, :-1], y[:, 1:]),
            None,
            lambda o, y: hits(o[:, :-1], y[:, 1:], -100),
        ),
        (PADDED, flat, partial(flat, ignore_index=0), partial(flat, ignore_index=0)),
        (PADDED, partial(flat, ignore_index=0), exact_match, exact_match),
        (
            PADDED,
            lambda o, y: (o[..., 0] - y)[y > 0].square().mean(),
            None,
            lambda o, y: -(o[..., 0] - y)[y > 0].square().mean(),
        ),
        (
            (PADDED > 2).float(),
            lambda o, y: functional.binary_cross_entropy_with_logits(o.mean(2), y),
            None,
            lambda o, y: -functional.binary_cross_entropy_with_logits(o.mean(2), y),
        ),
    ],
)
def test_a_score_is_that_of_the_whole_test_set(labels, loss, score, expected):
    """Time and classes are both 5, so shapes cannot tell them apart."""
    torch.manual_seed(0)
    model = [nn.Embedding(5, 8), nn.Linear(8, 5)]
    result = run(
        model, Supervised(TensorDataset(TOKENS, labels), loss, score=score), {"task.batch": 3}
    )
    output = result.model(TOKENS)
    assert result.summary["final_score"] == pytest.approx(expected(output, labels).item(), abs=1e-5)
    assert result.metrics[-1]["test_loss"] == pytest.approx(loss(output, labels).item(), abs=1e-5)


@pytest.mark.parametrize("per_sample", [True, False])
def test_batches_of_several_lengths_count_as_their_score_does(per_sample):
    def score(output, target):
        losses = cross_entropy(output.mT, target, ignore_index=0, reduction="none")
        return losses.sum() / (len(target) if per_sample else (target > 0).sum())

    torch.manual_seed(0)
    model, loss = [nn.Embedding(5, 8), nn.Linear(8, 5)], partial(flat, ignore_index=0)
    cuts = [(slice(0, 2), slice(2)), (slice(2, 8), slice(5)), (slice(8, 11), slice(5))]
    test = DataLoader([(TOKENS[cut], PADDED[cut]) for cut in cuts], None)
    result = run(model, Supervised(test, loss, test, score))
    output = result.model(TOKENS)
    assert result.summary["final_score"] == pytest.approx(score(output, PADDED).item(), abs=1e-5)
    assert result.metrics[-1]["test_loss"] == pytest.approx(loss(output, PADDED).item(), abs=1e-5)


@pytest.mark.parametrize("loss", [cross_entropy, nn.CrossEntropyLoss(ignore_index=-100)])
def test_a_batch_with_no_labels_counts_for_nothing(loss):
    labels = Y.where(torch.arange(12) > 4, -100)
    result = run(network(), Supervised(PAIRS, loss, DataLoader(TensorDataset(X, labels), 4)))
    assert result.summary["final_score"] == pytest.approx(
        hits(result.model(X), labels, -100).item()
    )


def test_a_score_between_the_samples_of_a_batch_stays_within_it():
    task = Supervised(PAIRS, score=lambda output, target: len(output))
    assert run(network(), task, {"task.batch": 4}).summary["final_score"] == 4


def test_a_local_head_leaves_the_losss_state_alone():
    settings = {"mixing.controller": "corrected", "schedule.lag": 2}
    whole = run(network(), Supervised(PAIRS, loss := Tempered()), settings)
    assert loss.calls == 7
    settings |= {"runtime.kind": "zmq"}
    halves = run_in_two(network(), lambda: Supervised(PAIRS, Tempered()), settings)
    assert_same(halves.model, whole.model, atol=0)


@pytest.mark.slow
def test_a_worker_needs_neither_the_tasks_code_nor_its_data(tmp_path):
    task = dataclasses.replace(toys.blobs(), loss=lambda o, y: cross_entropy(o / 2, y))
    settings = EXACT | {"model.kind": "tests.toys:conv_net", "runtime.groups": 1}
    address, key = f"tcp://127.0.0.1:{free_port()}", tmp_path / "key"
    remote = {"kind": "zmq", "remote": True, "address": address, "key_file": str(key)}
    CurveKey.read_or_create(key)
    with lending(settings | {"task.kind": lambda: task}) as named:
        here = train(load_config(None, named))
        with started(command("worker", address, "--group", 0, "--key-file", key)) as worker:
            there = train(load_config(None, named | {f"runtime.{k}": v for k, v in remote.items()}))
            assert worker.wait(60) == 0, worker.output()
    for name in ("weights_sha256", "final_score", "samples"):
        assert there[name] == here[name]
