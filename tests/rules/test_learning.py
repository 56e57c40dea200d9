"""That the mechanism works, on tasks that frozen or memoryless networks fail."""

import pytest
import torch
from msgspec.structs import replace

from decoupled.blocks.mixing import Feedback
from decoupled.blocks.stash import Stash
from decoupled.config import load_config
from decoupled.pipeline import messages as m
from decoupled.pipeline.job import make_job
from decoupled.tasks.factory import make_task
from tests.helpers import CPU, run_groups, small, train
from tests.toys import parity_bandit

PARITY = {"steps": 500, "task__batch": 64, "task__eval_every": 500, "task__eval_samples": 500}
PARITY |= {
    "optimiser__lr": 0.01,
    "optimiser__head_lr": 0.03,
    "mixing__head": "none",
    "model__neuron_dim": 4,
}


def parity_score(**changes):
    config = small(model__parents=3, **PARITY | changes)
    return run_groups(config, task=parity_bandit(config))[1][-1]["score"]


@pytest.mark.parametrize("seed", [0, 1])
def test_three_groups_at_lag_2_learn_what_frozen_layers_cannot(seed):
    assert parity_score(schedule__lag=2, seed=seed) > 0.9
    assert parity_score(schedule__lag=2, seed=seed, optimiser__lr=0) < 0.7


def test_an_upstream_group_learns_from_synthetic_messages_alone():
    """The downstream group's weights are held still, and all its true gradients are dropped."""
    layout = {"model__layers": 2, "runtime__groups": 2, "optimiser__head_lr": 0}
    synthetic = {"mixing__lambda_init": 0, "mixing__momentum": 1, "mixing__predictor_lr": 0.02}
    config = small(**PARITY | layout | synthetic)

    def prepare(blocks):
        blocks[0].mixer = None
        blocks[1].weights.step = lambda *_: blocks[1].weights.take_gradients()

    def score(*dropped):
        def tap(group, peer, message):
            return replace(message, gradients=()) if isinstance(message, dropped) else None

        task = parity_bandit(config, bits=8, order=1)
        return run_groups(config, task=task, prepare=prepare, tap=tap)[1][-1]["score"]

    assert score(m.TrueGradient) > 0.8
    assert score(m.TrueGradient, m.Synthetic) < 0.6


@pytest.mark.parametrize("controller", ["paper", "calibrated"])
def test_lambda_falls_for_a_noisy_predictable_gradient_and_rises_for_a_wrong_predictor(controller):
    def final_lambda(start, sign, noise):
        config = small(
            mixing__controller=controller, mixing__lambda_init=start, model__neuron_dim=1
        )
        block = make_job(config, make_task(config)).build(0, CPU)[0]
        block.mixer.weights.values["neurons"].normal_()
        for step in range(120):
            stash = Stash([block], step)
            stash.forward((torch.randn(16, 64),))
            stash.close()
            (run,) = stash.tapes
            p = block.mixer.predictor.predict(run.saved)
            run.prediction.received = sign * p + noise * p.std() * torch.randn_like(p)
            block.mixer.observe(block.view(run), run.prediction, Feedback(step))
        return float(block.mixer.gauges()["lambda"])

    torch.manual_seed(0)
    assert final_lambda(0.9, +1, noise=1.0) < 0.7
    assert final_lambda(0.1, -1, noise=0.0) > 0.7


def test_the_heads_lambda_leans_on_the_true_gradient_only_when_rewards_are_clean():
    def mean_lambda(p_flip):
        metrics = run_groups(
            load_config(
                "digits", {"steps": 150, "task.p_flip": p_flip, "mixing.controller": "none"}
            )
        )[1]
        return sum(line["lambda"]["head"] for line in metrics) / len(metrics)

    assert mean_lambda(0.0) > mean_lambda(0.4) + 0.1


def test_a_useless_predictor_sleeps_and_a_useful_one_wakes():
    def lambdas(**changes):
        config = small(**PARITY | {"steps": 60, "mixing__wake_at": 0.01} | changes)
        metrics = run_groups(config, task=parity_bandit(config, order=1))[1]
        return [line["lambda"]["layer2"] for line in metrics[20:]]

    assert set(lambdas(task__p_flip=0.5)) == {1.0}
    assert min(lambdas(mixing__head="linear", mixing__head_lambda=0, mixing__predictor_lr=0.03)) < 1


@pytest.mark.parametrize(
    "changes",
    [
        {"mixing.controller": "none", "mixing.head": "none", "schedule.lag": 0},
        {"mixing.controller": "none", "mixing.head": "none", "schedule.early": False},
        {"mixing.head": "softmax", "mixing.wake_at": 0, "schedule.lag": 4},
        {"model.kind": "dense", "optimiser.lr": 3e-4, "optimiser.head_lr": 0.01},
        {"mixing.head": "clusters"},
        {"task.kind": "supervised", "mixing.head": "none"},
        {"runtime.kernel": "torch", "optimiser.kind": "AdamW", "optimiser.schedule": "cosine"},
    ],
    ids=str,
)
def test_each_rule_learns_the_digits(changes):
    assert (
        train(load_config("digits", {"runtime.kind": "sim", "steps": 200} | changes))["final_score"]
        > 0.7
    )


def recall_score(kind):
    changes = {
        "steps": 150,
        "task__batch": 32,
        "task__env": "tests.toys:Recall",
        "task__env_kwargs": {},
    }
    changes |= {
        "model__width": 16,
        "model__parents": 4,
        "model__input_neurons": 8,
        "model__embedding": 16,
    }
    config = small("escape", model__kind=kind, runtime__groups=2, optimiser__lr=0.01, **changes)
    return sum(line["score"] for line in run_groups(config)[1][-20:]) / 20


def test_the_recurrent_network_learns_a_task_that_a_memoryless_one_fails():
    assert recall_score("recurrent") > 0.9
    assert recall_score("dense") < 0.78
