"""The rule `corrected`: its two exact ends, its costs, and that it repeats."""

import copy
from collections import Counter, defaultdict
from itertools import accumulate

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.utils.data import TensorDataset

import decoupled
from decoupled.checkpoint.folder import RunFolder
from decoupled.checkpoint.store import read_checkpoint
from decoupled.config import load_config
from decoupled.pipeline import messages as m
from decoupled.pipeline.job import make_job
from decoupled.pipeline.serialisation import unpack_state
from decoupled.rules.local_head import head_rate
from decoupled.tasks.factory import make_task
from tests.helpers import bits, run_groups, small, train

X = torch.randn(16, 4, generator=torch.Generator().manual_seed(0)).double()
Y = X[:, :3].argmax(1)
ONE_BATCH = decoupled.Supervised(TensorDataset(X, Y))
SGD = {"steps": 9, "task.batch": 16, "optimiser.kind": "SGD", "optimiser.lr": 0.3}
FOUR = {"runtime.groups": 4, "runtime.split": [1, 1, 1, 2], "mixing.controller": "corrected"}
OWN_MODEL = {"model__kind": "tests.toys:dropout_net", "task__kind": "tests.toys:blobs"}
SUPERVISED = {"task__kind": "supervised", "model__layers": 4}


def network():
    torch.manual_seed(1)
    layers = [nn.Sequential(nn.Linear(n, 6), nn.Tanh()) for n in (4, 6, 6, 6)]
    return nn.Sequential(*layers, nn.Linear(6, 3)).double()


def trained(tmp_path, settings, model=None, task=ONE_BATCH):
    model = network() if model is None else model
    return decoupled.train(model, task, SGD | FOUR | settings, run_dir=tmp_path, progress=False)


def descend(parameters, loss):
    parameters = list(parameters)
    for parameter, gradient in zip(parameters, torch.autograd.grad(loss, parameters), strict=True):
        parameter.data -= 0.3 * gradient


def corrected(**changes):
    usual = {"mixing__controller": "corrected", "mixing__head": "none", "schedule__lag": 2}
    usual |= {"runtime__groups": 4, "optimiser__head_lr": "same", "steps": 24}
    return small(**usual | changes)


def test_with_both_lambdas_1_at_lag_0_it_is_backpropagation(tmp_path):
    expected = network()
    for _ in range(9):
        descend(expected.parameters(), cross_entropy(expected(X), Y))
    ends = {"mixing.lambda_near": 1, "mixing.lambda_true": 1, "mixing.every": 1}
    found = trained(tmp_path, ends).model
    torch.testing.assert_close(found.state_dict(), expected.state_dict(), atol=1e-12, rtol=0)


@pytest.mark.parametrize("lag", [0, 3])
def test_with_both_lambdas_0_it_is_purely_local_learning(tmp_path, lag):
    expected = network()
    heads = [copy.deepcopy(nn.Sequential(expected[k + 1], expected[4])) for k in range(3)]
    for _ in range(9):
        x = X
        for block, head in zip(expected[:4], [*heads, expected[4]], strict=True):
            output = block(x)
            descend([*block.parameters(), *head.parameters()], cross_entropy(head(output), Y))
            x = output.detach()
    ends = {"mixing.lambda_near": 0, "mixing.lambda_true": 0, "schedule.lag": lag}
    found = trained(tmp_path, ends).model
    torch.testing.assert_close(found.state_dict(), expected.state_dict(), atol=1e-12, rtol=0)


def plainly_corrected(lag, every, lambdas, steps):
    """The formula of the manual, with a copy of the whole network for each batch."""
    model = network()
    groups = [*model[:3], model[3:]]
    heads = [copy.deepcopy(nn.Sequential(model[k + 1], model[4])) for k in range(3)]
    own, near, true = ({k: {} for k in range(3)} for _ in range(3))
    means = [[0, 0] for _ in range(3)]
    sums = torch.zeros(3, 2, 3).double()  # by group, of own and of near: <e, best>, |e|², |best|²
    trusted = defaultdict(dict)  # the trust with which an estimate was used

    def trust(k, which):
        product, square, _ = sums[k, which]
        return (product / square).clamp(0, 1) if square else 1.0

    def observe(k, which, estimate, best):
        batch = torch.stack([estimate @ best, estimate @ estimate, best @ best])
        sums[k, which] = 0.95 * sums[k, which] + 0.05 * batch

    def flat(loss, group):
        return parameters_to_vector(torch.autograd.grad(loss, [*group.parameters()], None, True))

    for t in range(steps):
        outputs = list(accumulate(groups, lambda x, group: group(x), initial=X))[1:]
        losses = [
            cross_entropy(f(x), Y) for f, x in zip([*heads, lambda x: x], outputs, strict=True)
        ]
        for k in range(3):
            own[k][t], near[k][t], true[k][t] = (flat(losses[j], groups[k]) for j in (k, k + 1, 3))
        learners = zip([*heads, groups[3]], losses, strict=True)
        moves = [(learner, flat(loss, learner)) for learner, loss in learners]
        for k in range(3):
            trusted[k, 0][t], delays = trust(k, 0), (lag, lag * (3 - k))
            for which, b in enumerate([t - delays[0], t - delays[1]][: 1 + (k < 2)]):
                if b < 0 or b % every:
                    continue
                if which == 0:
                    trusted[k, 1][b] = trust(k, 1)
                    residual = trusted[k, 1][b] * near[k][b] - trusted[k, 0][b] * own[k][b]
                else:
                    residual = true[k][b] - trusted[k, 1][b] * near[k][b]
                    observe(k, 1, near[k][b], true[k][b])
                if which == 1 or k == 2:
                    observe(k, 0, own[k][b], true[k][b])
                rate = min(1, (every if b else 1) / delays[which])
                means[k][which] = means[k][which] + rate * (residual - means[k][which])
            late = [lam * mean + 0 * own[k][t] for lam, mean in zip(lambdas, means[k], strict=True)]
            energies = [trust(k, 0) ** 2 * sums[k, 0, 1], *(term @ term for term in late)]
            delay = (energies[1] * delays[0] + energies[2] * delays[1]) / (sum(energies) or 1)
            moves.append((groups[k], (trusted[k, 0][t] * own[k][t] + sum(late)) / (1 + delay / 4)))
        for learner, gradient in moves:
            weights = parameters_to_vector(learner.parameters()).detach()
            vector_to_parameters(weights - 0.3 * gradient, learner.parameters())
    return model


@pytest.mark.parametrize("every", [1, 4])
def test_at_a_lag_it_is_the_plain_formula(tmp_path, every):
    expected = plainly_corrected(lag=2, every=every, lambdas=(0.7, 0.4), steps=17)
    settings = {"mixing.lambda_near": 0.7, "mixing.lambda_true": 0.4, "mixing.every": every}
    found = trained(tmp_path, settings | {"schedule.lag": 2, "steps": 17}).model
    torch.testing.assert_close(found.state_dict(), expected.state_dict(), atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    ("name", "setting", "lr", "expected"),
    [
        ("text", "auto", 1e-4, 3e-4),
        ("text", "auto", 3e-3, 6e-3),
        ("text", "auto", 0.1, 0.1),
        ("text", 0.5, 1e-4, 5e-5),
        ("popgym", "auto", 1e-3, 1e-3),
    ],
)
def test_a_head_learns_faster_than_its_group_where_that_is_safe(name, setting, lr, expected):
    config = load_config(name, {"mixing.local_lr": setting})
    assert head_rate(config.mixing, lr, is_ppo=config.loss.is_ppo) == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["zmq", "torch"])
@pytest.mark.parametrize("changes", [SUPERVISED, OWN_MODEL, {}], ids=["sparse", "own", "bandit"])
def test_a_run_in_halves_on_processes_has_the_simulations_bits(tmp_path, kind, changes):
    changes = changes | {"mixing__every": 2, "optimiser__clip": 1}
    whole = train(corrected(**changes), tmp_path / "whole")
    train(corrected(runtime__kind=kind, **changes | {"steps": 13}), tmp_path / "halves")
    halves = train(corrected(runtime__kind=kind, **changes), tmp_path / "halves", resume=True)
    assert (halves["resumed_from_step"], halves["weights_sha256"]) == (13, whole["weights_sha256"])
    rows = [RunFolder(tmp_path / name).metrics()[-1] for name in ("whole", "halves")]
    assert len(rows[0]["lambda_near"]) == 3 and len(rows[0]["lambda_true"]) == 2
    assert rows[0]["lambda_near"] == rows[1]["lambda_near"]


def test_under_another_split_the_heads_start_from_the_trained_blocks(tmp_path):
    learn = SUPERVISED | {"optimiser__lr": 0.02, "task__batch": 32, "model__width": 16}
    before = train(corrected(steps=150, **learn), tmp_path)["final_loss"]
    again = corrected(steps=151, runtime__groups=2, runtime__split=[2, 3], **learn)
    train(again, tmp_path, resume=True)
    files = read_checkpoint(tmp_path / "checkpoints/step-000000151").files
    copied = unpack_state(files["corrected-0-1"], dict)["$head"][-1]["weights"]["values"]["keys"]
    original = RunFolder(tmp_path).weights()["head"]["keys"]
    assert (copied - original).abs().max() < 0.05 < original.abs().mean() and before < 1.5


def test_an_eager_run_replays(tmp_path):
    eager = corrected(runtime__kind="zmq", schedule__order="eager", **SUPERVISED)
    record = {"schedule__order": "replay", "schedule__record": str(tmp_path / "order.jsonl")}
    assert bits(eager, folder=tmp_path) == bits(corrected(**record, **SUPERVISED))


def traffic(**changes):
    sent, held = Counter(), defaultdict(int)

    def tap(group, peer, message):
        sent[type(message), group.index] += 1
        held[group.index] = max(held[group.index], len(group.stashes))

    run_groups(corrected(**SUPERVISED | changes), tap=tap)
    back = {kind: [sent[kind, g] for g in (1, 2, 3)] for kind in (m.Synthetic, m.TrueGradient)}
    return back[m.Synthetic], back[m.TrueGradient], [held[g] for g in range(4)]


def test_a_batch_with_no_correction_has_no_stash_and_no_message_back():
    both = {"mixing__lambda_near": 0.5, "mixing__lambda_true": 0.5, "schedule__lag": 4}
    assert traffic(mixing__every=1, **both) == ([24] * 3, [24, 24, 0], [13, 9, 5, 1])
    assert traffic(mixing__every=4, **both) == ([6] * 3, [6, 6, 0], [4, 3, 2, 1])
    assert traffic(**both | {"mixing__lambda_true": 0})[:2] == ([6] * 3, [0] * 3)
    assert traffic(mixing__lambda_near=0, mixing__lambda_true=0) == ([0] * 3, [0] * 3, [1] * 4)


def test_a_source_whose_lambda_is_0_is_only_probed():
    """With one group after it, a head is an exact copy of that group, and needs no correction."""
    two = {"runtime__groups": 2, "model__layers": 2, "mixing__every": 1, "steps": 16 + 40}
    assert traffic(mixing__local_lr=1, **two)[0][0] == 16 + 40 // 4


def test_heads_copy_the_next_blocks_the_changes_of_shape_and_the_last():
    config = load_config("text", {"model.layers": 16, "runtime.split": [5, 4, 4, 5]})
    assert make_job(config, make_task(config)).local_heads == [(5, 17), (9, 17), (13, 17)]
    config = corrected(model__layers=8, task__kind="supervised")
    assert make_job(config, make_task(config)).local_heads == [(2, 3, 8), (4, 5, 8), (6, 7, 8)]


def test_any_loss_and_output_shape_and_no_head_in_the_result(tmp_path):
    def block(n):
        return nn.Sequential(nn.Linear(n, 16), nn.Tanh())

    model = nn.Sequential(block(4), block(16), block(16), nn.Linear(16, 6), nn.Unflatten(1, (2, 3)))
    targets = (X[:, :2, None] * X[:, None, 1:]).float()
    task = decoupled.Supervised(TensorDataset(X.float(), targets), mse_loss)
    settings = {"steps": 150, "schedule.lag": 8, "optimiser.kind": "Adam", "optimiser.lr": 0.02}
    result = trained(tmp_path, settings, model, task)
    assert result.model.state_dict().keys() == model.state_dict().keys()
    assert mse_loss(result.model(X.float()), targets) < 0.05 * targets.var()


def test_a_users_own_heads_are_used_and_checkpointed(tmp_path):
    made = []

    def head(group, activation):
        made.append((group, activation.shape[1]))
        return nn.LazyLinear(3)

    settings = {"mixing.local_head": head, "schedule.lag": 1}
    whole = trained(tmp_path / "whole", settings).summary["weights_sha256"]
    assert made == [(0, 6), (1, 6), (2, 6)]
    assert whole != trained(tmp_path / "copies", {"schedule.lag": 1}).summary["weights_sha256"]
    trained(tmp_path / "halves", settings | {"steps": 4})
    again = decoupled.train(
        network(), ONE_BATCH, SGD | FOUR | settings, run_dir=tmp_path / "halves", resume=True
    )
    assert again.summary["weights_sha256"] == whole


@pytest.mark.parametrize(
    ("changes", "controller"),
    [
        ({"task__kind": "supervised"}, "refreshed"),
        ({"task__kind": "supervised", "mixing__every": 2}, "corrected"),
        ({"task__kind": "supervised", "schedule__lag": 0}, "none"),
        ({"task__kind": "supervised", "mixing__predictor_lr": 0.1}, "calibrated"),
        ({"name": "escape", "loss__kind": "ppo", "runtime__groups": 3}, "corrected"),
        ({}, "calibrated"),
    ],
)
def test_what_auto_picks(changes, controller):
    config = corrected(mixing__controller="auto", mixing__wake_at=0.01, **changes)
    assert make_job(config, make_task(config)).config.mixing.controller == controller


def test_reinforce_on_episodes_is_refused_with_the_way_out():
    with pytest.raises(decoupled.InputError, match=r"loss\.kind = 'ppo'"):
        train(small("escape", mixing__controller="corrected"))


@pytest.mark.parametrize(("loss_lag", "delays"), [("auto", [8, 6, 4, 2]), (0, [6, 4, 2, 0])])
def test_a_rate_scaled_by_each_groups_delay(tmp_path, loss_lag, delays):
    """One batch in all, so each group takes one step, on the gradient at the first weights."""
    expected = network()
    cross_entropy(expected(X), Y).backward()
    for block, delay in zip(expected, [*delays, delays[-1]], strict=True):
        for parameter in block.parameters():
            parameter.data -= 0.3 / (1 + delay / 4) * parameter.grad
    late = {"mixing.controller": "none", "schedule.lag": 2, "schedule.loss_lag": loss_lag}
    found = trained(tmp_path, late | {"steps": 1, "optimiser.delay_scale": 0.25}).model
    torch.testing.assert_close(found.state_dict(), expected.state_dict(), atol=1e-12, rtol=0)
