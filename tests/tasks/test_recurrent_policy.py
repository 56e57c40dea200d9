"""A user's policy with a `Recurrent` in it, trained and played."""

import warnings
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import decoupled
from decoupled import InputError, Recurrent
from decoupled.config import load_config
from tests.blocks.memories import MODULES, WIDTH, Learnt, plain_loop
from tests.cuda import simulated_gpus
from tests.helpers import extra, train
from tests.launcher.test_workers import remote_run
from tests.plain import assert_same
from tests.tasks.test_custom_policy import SETTINGS, Function, run
from tests.toys import Countdown, blobs

ROLLOUTS, WHOLE = {"task.rollout": 3}, {}
REINFORCE = {"loss.kind": "reinforce"}
LATE = {"runtime.groups": 3, "schedule.lag": 2}


def chain(kind="gru"):
    torch.manual_seed(0)
    memory = Recurrent(MODULES[kind]())
    return nn.Sequential(nn.Linear(6, WIDTH), memory, nn.ReLU(inplace=True), nn.Linear(WIDTH, 4))


class ActorCritic(nn.Module):
    """It must be traced: a skip goes round the actor's memory, and the critic has its own."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.body = nn.Linear(6, WIDTH)
        self.acting, self.judging = Recurrent(MODULES["lstm"]()), Recurrent(Learnt())
        self.actor, self.critic = nn.Linear(WIDTH, 3), nn.Linear(WIDTH, 1)

    def forward(self, x):
        x = self.body(x).tanh()
        acting, judging = x + self.acting(x), self.judging(x)
        return {"logits": self.actor(acting), "value": self.critic(judging)}


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (chain, ROLLOUTS),
        (partial(chain, "learnt"), ROLLOUTS | {"runtime.acting": "groups"}),
        (partial(chain, "projected"), WHOLE),
        extra(ActorCritic, ROLLOUTS),
    ],
)
def test_learning_sees_the_outputs_that_acting_saw(make, settings):
    still = {"optimiser.lr": 0, "optimiser.head_lr": 0, "loss.clip": 1e-5, "steps": 4}
    result, warned = run(make(), settings | LATE | still)
    assert [row["clipped"] for row in result.metrics] == [0] * 4 and not warned


@pytest.mark.parametrize(
    ("make", "settings"),
    [(ActorCritic, ROLLOUTS), extra(ActorCritic, WHOLE), extra(ActorCritic, REINFORCE)],
)
def test_a_traced_policy_learns_in_groups_as_in_one(make, settings):
    settings = settings | {"mixing.controller": "none", "steps": 3}
    expected = run(make().double(), settings)[0].model
    assert not torch.equal(expected.acting.module.weight_hh_l0, make().acting.module.weight_hh_l0)
    assert_same(run(make().double(), settings | {"runtime.groups": 4})[0].model, expected, 1e-12)


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (partial(chain, "lstm"), ROLLOUTS | {"mixing.controller": "corrected"}),
        (partial(chain, "learnt"), ROLLOUTS | {"mixing.controller": "refreshed"}),
        (partial(chain, "stacked"), {"loss.kind": "reinforce", "mixing.controller": "none"}),
        extra(chain, ROLLOUTS | {"mixing.controller": "none", "schedule.policy_lag": 1}),
        extra(chain, WHOLE | {"mixing.controller": "refreshed"}),
        extra(chain, ROLLOUTS | {"runtime.precision": "bf16"}),
        extra(ActorCritic, ROLLOUTS | {"mixing.controller": "refreshed"}),
        extra(ActorCritic, WHOLE | {"mixing.controller": "corrected"}),
        extra(ActorCritic, REINFORCE),
    ],
)
def test_a_late_run_resumes_to_the_same_bits(make, settings, tmp_path):
    settings = settings | LATE | {"steps": 6, "checkpoint.every": 3}
    model = make()
    if settings.get("loss.kind") == "reinforce" and isinstance(model, nn.Sequential):
        model[-1] = nn.Linear(WIDTH, 3)
    expected = run(model, settings)[0].summary["weights_sha256"]

    def stop(row):
        if row["step"] == 5:
            raise RuntimeError("the power is cut")

    with pytest.raises(Exception, match="the power is cut"):
        run(model, settings, run_dir=tmp_path, callbacks=[stop])
    summary = run(model, settings, run_dir=tmp_path, resume=True)[0].summary
    assert summary["resumed_from_step"] and summary["weights_sha256"] == expected


@pytest.mark.slow
@pytest.mark.extra
@pytest.mark.parametrize("kind", ["zmq", "torch"])
def test_processes_give_the_simulations_bits(kind):
    runs = [run(ActorCritic(), ROLLOUTS | LATE | {"runtime.kind": k})[0] for k in ("sim", kind)]
    assert len({each.summary["weights_sha256"] for each in runs}) == 1


def named(**changes):
    """As the command line has it."""
    own = {"model.kind": f"{__name__}:ActorCritic", "task.env": "tests.toys:Countdown"}
    return load_config(None, SETTINGS | ROLLOUTS | LATE | own | {"task.kind": "episodes"} | changes)


@pytest.mark.slow
@pytest.mark.extra
def test_remote_workers_give_the_simulations_bits(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        found = remote_run(named(), tmp_path)["weights_sha256"]
    assert found == train(named(**{"runtime.kind": "sim"}))["weights_sha256"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lstm", extra("gru cell"), extra("learnt")])
def test_gpus_learn_as_the_cpu_does(kind):
    model, settings = chain(kind).double(), ROLLOUTS | LATE
    with simulated_gpus(1), torch.backends.cudnn.flags(enabled=False):  # they have no cuDNN
        found = run(model, settings | {"runtime.device": "cuda"})[0].model
    assert_same(found, run(model, settings)[0].model)


def test_the_trained_model_and_its_loaded_policy_remember_alike(monkeypatch):
    model = chain("learnt")
    model(torch.ones(7, 6))  # what the user's own call leaves behind must not matter
    result, _ = run(model, ROLLOUTS | LATE)
    policy = decoupled.load_policy(result.run_dir, model, Countdown, greedy=True)
    seen, forward = [], type(policy._stash).forward

    def noting(stash, inputs):
        seen.append((inputs[0], forward(stash, inputs)[0]))
        return seen[-1][1:]

    monkeypatch.setattr(type(policy._stash), "forward", noting)
    episodes, (first, memory, _, last) = [0, 0, 0, 1, 1], result.model
    for t, episode in enumerate(episodes):
        if episode not in episodes[:t]:
            policy.reset()
        policy.act(np.array([5.0 - t]))
    inputs, outputs = map(torch.cat, zip(*seen, strict=True))
    assert_close(outputs, last(plain_loop(memory.module, first(inputs), episodes).relu()))
    assert_close(outputs[:3], torch.cat([result.model(x) for x in inputs[:3].split(1)]))


class Gossip(nn.Module):
    """Its rows hear of one another only through its state."""

    def forward(self, x, state):
        return x if state is None else x + state, x.flip(0).roll(1, 0)


def test_a_memory_that_mixes_its_rows_is_named():
    model = chain()
    model[1] = Recurrent(Gossip())
    assert "mixes the rows" in run(model)[1]


def test_a_bare_recurrent_layer_is_pointed_to_recurrent():
    model = chain()
    model[1] = MODULES["gru"]()
    with pytest.raises(InputError, match=r"GRU '1' gives the next module a tuple.*Recurrent"):
        run(model)
    model[2] = Function(lambda pair: pair[0])
    with pytest.raises(InputError, match=r"GRU '1' mixes the rows.*decoupled\.Recurrent"):
        run(model)
    model[1], model[2] = MODULES["gru cell"](), nn.Identity()
    assert "GRUCell '1' is never given its state" in run(model)[1]


def test_a_misuse_is_refused_before_the_run_begins(tmp_path):
    model = chain()
    model.insert(1, model[1])
    with pytest.raises(InputError, match="called twice"):
        run(model, run_dir=tmp_path / "run")
    with pytest.raises(InputError, match="a Recurrent is one block"):
        run(Recurrent(nn.GRU(6, 4)), LATE)
    assert not list(tmp_path.glob("run/*.toml"))
    with pytest.raises(InputError, match="time steps of Episodes, and this task has none"):
        decoupled.train([nn.Flatten(), Recurrent(nn.GRU(72, 3))], blobs())
