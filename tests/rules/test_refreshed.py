"""The rule `refreshed`: against a plain implementation, and wherever it must run."""

import copy
from collections import defaultdict

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

import decoupled
from decoupled.pipeline.messages import Activation
from decoupled.rules.refreshed import curvature
from decoupled.rules.refreshed.rule import Refreshed
from decoupled.seeds import generator
from tests.helpers import bits, extra, run_groups, small, train
from tests.rules.test_corrected import OWN_MODEL, SUPERVISED, X, Y, network, trained

REFRESHED = {"mixing.controller": "refreshed", "schedule.lag": 2}
TRACED = {"model__kind": "tests.toys:Skip", "task__kind": "tests.toys:blobs", "runtime__groups": 3}


def refreshed(name="digits", **changes):
    usual = {"mixing__controller": "refreshed", "mixing__head": "none", "schedule__lag": 2}
    usual |= {"runtime__groups": 4, "optimiser__head_lr": "same", "steps": 24}
    return small(name, **usual | changes)


def plainly_refreshed(lag, lam, steps):
    """The manual's formula in one loop, for three late groups. Within a step, all of them compute
    on the weights that the step began with."""
    model = network()
    groups = [*model[:3], model[3:]]
    heads = [copy.deepcopy(nn.Sequential(model[k + 1], model[4])) for k in range(3)]
    history, flow, back, asked = [], {}, defaultdict(dict), defaultdict(dict)
    fisher, sums = [0, 0, 0], [torch.zeros(2).double() for _ in range(3)]

    def gradient_at(h, k, batch):
        """Forward as that batch went, and back on the weights of each group's late part."""
        x = h.detach().requires_grad_()
        if k == 2:
            return torch.autograd.grad(cross_entropy(history[batch][3](x), Y), x)[0]
        above = gradient_at(history[batch][k + 1](x), k + 1, batch)
        return torch.autograd.grad(history[batch + lag * (2 - k)][k + 1](x), x, above)[0]

    for t in range(steps + 3 * lag):
        history.append(copy.deepcopy(groups))
        if t < steps:
            flow[t] = [X]
            for group in groups[:3]:
                flow[t].append(group(flow[t][-1]).detach())
            cross_entropy(groups[3](x := flow[t][3].clone().requires_grad_()), Y).backward()
            back[2][t] = x.grad
            for k, h in enumerate(flow[0][1:] if t == 0 else ()):
                signs = torch.from_numpy(generator(0, "nudge").choice([-1.0, 1.0], h.shape))
                asked[k][1] = h, h + 0.02 * h.abs().mean() * signs
            for k in range(3 * (lam < 1)):
                h = flow[t][k + 1].clone().requires_grad_()
                cross_entropy(heads[k](h), Y).backward()
                groups[k](flow[t][k]).backward((1 - lam) * h.grad)
        for k in range(3):
            if not 0 <= (b := t - lag * (3 - k)) < steps:
                continue
            if b in asked[k]:
                then, now = asked[k][b]
                bend = ((now - then) @ fisher[k] * (now - then)).sum()
                rise = ((gradient_at(now, k, b) - gradient_at(then, k, b)) * (now - then)).sum()
                sums[k] = 0.8 * sums[k] + torch.stack([rise, bend])
            x, h, g = flow[b][k].clone().requires_grad_(), flow[b][k + 1], back[k][b]
            now = groups[k](x)
            fisher[k] = fisher[k] + max(0.05, 1 / (b + 1)) * (g.T @ g - fisher[k])
            curved = (now.detach() - h) @ fisher[k]
            if (b - k) % 16 == 1:
                asked[k][t + 1] = h, now.detach()
            whole = (g.norm() / curved.norm()).nan_to_num(0, 0)
            factor = 2.5 * (sums[k][0] / sums[k][1]).clamp(min=0) if sums[k][1] else 0
            now.backward(lam * (g + min(factor, whole) * curved))
            back[k - 1][b] = x.grad / lam
        for parameter in nn.ModuleList([model, *heads]).parameters():
            if parameter.grad is not None:
                parameter.data -= 0.3 * parameter.grad
                parameter.grad = None
    return model


@pytest.mark.parametrize("lam", [1, 0.5])
def test_it_is_the_plain_formula(tmp_path, lam):
    in_order = decoupled.Supervised(DataLoader(TensorDataset(X, Y), 16))
    settings = REFRESHED | {"mixing.lambda_true": lam, "steps": 40}
    found = trained(tmp_path, settings, task=in_order).model
    expected = plainly_refreshed(lag=2, lam=lam, steps=40)
    torch.testing.assert_close(found.state_dict(), expected.state_dict(), atol=1e-9, rtol=0)


def test_at_lag_0_with_no_heads_it_is_backpropagation():
    plain = {"schedule__lag": 0, **OWN_MODEL}
    expected = bits(refreshed(mixing__controller="none", **plain))
    assert bits(refreshed(mixing__lambda_true=1, **plain)) == expected


PPO = {"name": "escape", "loss__kind": "ppo", "runtime__groups": 3, "steps": 4}
PPO |= {"loss__epochs": 2, "loss__minibatches": 3, "schedule__lag": 1}
REINFORCE = {"name": "escape", "runtime__groups": 3, "schedule__lag": 1, "steps": 12}
KINDS = {"sparse": SUPERVISED, "own": OWN_MODEL | {"runtime__wire": "int4"}, "traced": TRACED}
KINDS |= {"bandit": {"mixing__head": "softmax"}, "ppo": PPO, "reinforce": REINFORCE}


@pytest.mark.parametrize("runtime", ["zmq", extra("torch")])
@pytest.mark.parametrize("kind", KINDS)
def test_a_run_in_halves_on_processes_has_the_simulations_bits(tmp_path, kind, runtime):
    """The break falls where some questions are on their way, and others not yet sent."""
    whole = train(config := refreshed(**KINDS[kind]), tmp_path / "whole")
    half = {"runtime__kind": runtime, "steps": config.steps // 3}
    train(refreshed(**KINDS[kind] | half), tmp_path / "halves")
    halves = refreshed(**KINDS[kind], runtime__kind=runtime)
    assert bits(halves, folder=tmp_path / "halves", resume=True) == whole["weights_sha256"]


@pytest.mark.parametrize("kind", KINDS)
def test_every_late_group_fits_its_factor(kind):
    groups, rows = run_groups(refreshed(**KINDS[kind], mixing__lambda_true=1))
    assert all(group.rule.state["sums"][1] > 0 for group in groups[:-1])
    assert all(0 <= share <= 1 for share in rows[-1]["correction"].values())


class Counting(nn.Module):
    """Draws, counts its batches in Python, and normalises them."""

    def __init__(self):
        super().__init__()
        self.calls, self.norm, self.drop = 0, nn.BatchNorm1d(6), nn.Dropout(0.5)

    def forward(self, x):
        self.calls += self.training
        return self.drop(self.norm(x)) + self.calls


def test_a_second_pass_repeats_the_first_and_moves_no_counter(tmp_path):
    """The rate is too small to move a weight, so nothing may need correcting."""
    model = network()
    for k in range(3):
        model[k].append(Counting().double())
    still = {"optimiser.lr": 1e-300, "optimiser.options": {}, "steps": 24, "mixing.lambda_true": 1}
    for parameter in model.parameters():
        parameter.data += 1
    result = trained(tmp_path, REFRESHED | still, model)
    assert {share for row in result.metrics for share in row.get("correction", {}).values()} == {0}
    for k in range(3):
        assert result.model[k][2].calls == result.model[k][2].norm.num_batches_tracked == 24


def test_a_batch_in_flight_holds_only_its_inputs_and_outputs():
    held = []

    def tap(group, peer, message):
        if group.index == 0 and group.step - 1 in group.stashes:
            held.append(group.stashes[group.step - 1])

    run_groups(refreshed(**SUPERVISED), tap=tap)
    assert held and all(list(stash.notes) == ["output 0"] for stash in held)
    tapes = [tape for stash in held for tape in stash.tapes]
    assert not any(tape.values or tape.saved or tape.carry or tape.outputs for tape in tapes)


@pytest.mark.parametrize("wire", ["float32", "int4"])
def test_a_question_does_not_send_again_what_the_next_group_was_sent(monkeypatch, wire):
    def run():
        sizes = []

        def tap(group, peer, message):
            if group.index == 2 and isinstance(message, Activation):
                sizes.extend(len(each.batch.inputs.tensors[0]) for each in message.questions)

        settings = SUPERVISED | {"mixing__lambda_true": 1, "steps": 16, "runtime__wire": wire}
        groups, _ = run_groups(refreshed(**settings), tap=tap)
        return sum(map(bool, sizes)), [group.rule.weights() for group in groups]

    few, weights = run()
    monkeypatch.setattr(Refreshed, "may_ask", lambda *_: False)
    many, expected = run()
    # Each of three groups asks two pairs. No weight has moved by the first three.
    assert (few, many) == (8, 12)
    torch.testing.assert_close(weights, expected, atol=0, rtol=0)


@pytest.mark.parametrize("loss", [cross_entropy, lambda x, y: (x - X[:, :3][y]).square().mean()])
def test_the_scale_of_the_loss_changes_nothing(tmp_path, loss):
    settings = REFRESHED | {"steps": 40, "optimiser.kind": "Adam", "optimiser.lr": 0.01}
    settings |= {"optimiser.options.eps": 0}
    found = []
    for scale in (1, 100):
        task = decoupled.Supervised(TensorDataset(X, Y), lambda x, y, c=scale: c * loss(x, y))
        found.append(trained(tmp_path / str(scale), settings, task=task).model.state_dict())
    torch.testing.assert_close(*found, atol=1e-7, rtol=0)


def test_only_late_groups_have_less_momentum(tmp_path):
    seen = []

    def adam(parameters, lr):
        optimiser = torch.optim.Adam(parameters, lr)
        optimiser.register_step_pre_hook(lambda o, *_: seen.append(dict(o.param_groups[0])))
        return optimiser

    trained(tmp_path, REFRESHED | {"optimiser.kind": adam, "mixing.lambda_true": 1, "steps": 1})
    betas = [group["betas"][0] for group in seen if group["params"][0].shape[-1] > 2]
    assert sorted(betas) == [0.5, 0.5, 0.5, 0.9, 0.9]


def test_a_wide_cuts_sketch_is_close_to_the_whole_matrix():
    draws = torch.Generator().manual_seed(0)
    basis, state, mean = torch.randn(4, 1100, generator=draws), {}, 0
    for step in range(20):
        g = torch.randn(300, 4, generator=draws) @ basis
        curvature.observe(state, g, step)
        mean += g.T @ g / 20
    found, expected = curvature.times(state, basis) * state["unit"] ** 2, basis @ mean
    assert len(state["matrix"]) == 256 and (found - expected).norm() < 0.2 * expected.norm()


def language_model(words):
    layers = [nn.Sequential(nn.Linear(8, 8), nn.Tanh()) for _ in range(4)]
    return nn.Sequential(nn.Linear(4, 8), *layers, nn.Linear(8, words)).double()


@pytest.mark.parametrize(("words", "lam"), [(3, 0.5), (30, 1)])
def test_there_are_heads_unless_the_read_out_is_dear(tmp_path, words, lam):
    settings = {"mixing.controller": "auto", "schedule.lag": 1, "runtime.split": [2, 1, 1, 2]}
    result = trained(tmp_path, settings, language_model(words))
    assert set(result.metrics[-1]["lambda_true"].values()) == {lam}
