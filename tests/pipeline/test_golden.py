"""Recorded steps of the authors' implementation, fed through the real coordinator and groups."""

import json
from contextlib import nullcontext
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch

from decoupled.batch import Batch, Nest
from decoupled.config import load_config
from decoupled.pipeline.messages import LossReport, Output, Report
from decoupled.sparsenet.layer import SparseLayer, rows_of
from decoupled.tasks.bandit import Bandit
from decoupled.tasks.data.images import Images
from decoupled.tasks.envs.vector import Stepped
from decoupled.tasks.episodes import ReinforceTask
from decoupled.tasks.factory import episode_task
from decoupled.tasks.task import Predict
from tests.helpers import SHARED, run_groups
from tests.sparsenet.interpreter import interpreted, needs_triton

CASES = sorted((SHARED / "golden").glob("*.json")) or [
    pytest.param(None, marks=pytest.mark.skip(reason=f"no recorded steps in {SHARED}"))
]
NAMES = {
    "steps": "steps",
    "batch": "task.batch",
    "lr": "optimiser.lr",
    "clip": "optimiser.clip",
    "gamma": "loss.discount",
    "entropy": "loss.entropy",
    "predictor_lr": "mixing.predictor_lr",
    "lambda_init": "mixing.lambda_init",
    "lambda_momentum": "mixing.momentum",
} | {
    key: f"model.{key}"
    for key in "layers width neuron_dim slots parents embedding input_neurons head_slots".split()  # noqa: SIM905
}


class RecordedBandit(Bandit):
    @classmethod
    def recorded(cls, config, case, data):
        blank = Images(np.zeros((1, case["inputs"])), np.array([case["actions"] - 1]), 0, 1)
        task = cls.of(config, (blank, blank))
        task.data = data
        return task

    def draw(self, step):
        return self.data[f"step{step}/context"], None

    def pull(self, step, logits, labels):
        return self.data[f"step{step}/action"], self.data[f"step{step}/reward"].to(self.dtype)


class Blank(gym.Env):
    """It has the record's actions, and is never stepped."""

    def __init__(self, actions):
        self.observation_space = self.action_space = gym.spaces.Discrete(actions)

    def reset(self, *, seed=None, options=None):
        return 0, {}


class RecordedEpisodes(ReinforceTask):
    """It stands in for its own environments, and reads them and its actions from the record."""

    environments = property(lambda self: self)

    def __init__(self, config, case, data):
        self.data, self.inputs = data, case["inputs"]
        make = partial(Blank, case["actions"])
        settings = episode_task(config, make).settings
        self.dtype = settings.dtype
        super().__init__(settings, make, None)

    def example(self):
        return Nest((torch.zeros(2, self.inputs, dtype=self.dtype),))

    def play(self, step):
        play, outputs = super().play(step), None
        for observation in self.data[f"step{step}/observation"]:  # padded steps have their own
            play.send(outputs)
            outputs = yield Predict(Batch(Nest((observation.to(self.dtype),))))
        yield play.send(outputs)
        with pytest.raises(StopIteration) as end:
            play.send(())
        return end.value.value

    def choose(self, outputs, draws):
        return self.data[self.prefix + "action"][self.tick, :, None].numpy()

    def reset(self, batch, seeds, *_):
        self.prefix, self.tick = f"step{batch}/", 0
        return np.zeros((len(seeds), self.inputs))

    def step(self, batch, live, sampled):
        reward = self.data[self.prefix + "reward"][self.tick].numpy()[live]
        self.tick += 1
        done = self.data[self.prefix + "length"].numpy()[live] == self.tick
        return Stepped(np.zeros((len(live), self.inputs)), reward, done, done)

    def release(self, batch):
        return []


def views(block, values, prefix=""):
    """(recorded name, which neurons, a view of ours) for a block's tensors."""
    if not isinstance(block, SparseLayer):
        named = dict(values)
        if "keys_and_maps" in values:
            named = dict(
                zip(("keys", "A"), values["keys_and_maps"], strict=True), b=values["biases"]
            )
        return [(f"{block.name}/{name}", slice(None), view) for name, view in named.items()]
    found, start, slots = [], 0, block.wiring.slots
    for matrix in block.wiring.matrices(values["neurons"]):
        maps = matrix[:, 0 if prefix else slots :].unflatten(1, (slots, -1))
        neurons, inputs = slice(start, start := start + len(matrix)), slice(matrix.shape[2] - 1)
        found += [(f"{block.name}/{prefix}A", (neurons, ..., inputs), maps[..., :-1])]
        found += [(f"{block.name}/{prefix}b", neurons, maps[..., -1])]
        if not prefix:
            found += [(f"{block.name}/keys", (neurons, ..., inputs), matrix[:, :slots, :-1])]
    return found


def all_views(block):
    found = views(block, block.weights.values)
    if block.mixer:
        found += views(block, block.mixer.weights.values, "predictor_")
        found += [(f"{block.name}/lambda", slice(None), block.mixer.controller.state["lambda"])]
    return found


@pytest.mark.golden
@pytest.mark.parametrize("path", CASES, ids=lambda path: path and path.stem)
@pytest.mark.parametrize(
    ("kernel", "dtype", "tolerance", "groups"),
    [
        *(("torch", "float64", 1e-7, groups) for groups in (1, 2)),
        *(("native", "float32", 1e-5, groups) for groups in (1, 2)),
        pytest.param("triton", "float32", 1e-5, 1, marks=[needs_triton, pytest.mark.slow]),
    ],
)
def test_recorded_steps(path, groups, kernel, dtype, tolerance):
    case = json.loads(path.read_text())
    data = {
        key: torch.from_numpy(value) for key, value in np.load(path.with_suffix(".npz")).items()
    }
    if kernel == "triton":  # the interpreter takes seconds for each step
        case["steps"], data = 2, {k: v for k, v in data.items() if not k.startswith("step2/")}
    recurrent = case["kind"] == "recurrent"
    settings = {NAMES[key]: value for key, value in case.items() if key in NAMES}
    settings |= {"runtime.kernel": kernel, "runtime.dtype": dtype, "runtime.groups": groups}
    settings |= {"mixing.padded": recurrent, "runtime.device": "cpu"}
    config = load_config("paper-escape" if recurrent else "paper-mnist", settings)
    task = (RecordedEpisodes if recurrent else RecordedBandit.recorded)(config, case, data)
    task.trials = lambda *_: iter(())
    unchecked = {
        k for k in data if any(w in k for w in ("/grad/", "/after/", "logits", "schedule"))
    }
    moments, logits = {}, []

    def compare(key, ours, where=slice(None)):
        unchecked.discard(key)
        torch.testing.assert_close(
            ours.double(), data[key][where], atol=tolerance, rtol=0, msg=lambda m: f"{key}: {m}"
        )

    def prepare(blocks):
        for block in blocks:
            if isinstance(block, SparseLayer):
                rows = data[f"wiring/{block.name}"]
                if recurrent or block.name != "layer0":
                    rows = rows_of(rows, case["neuron_dim"])
                banks = [bank.clone() for bank in block.wiring.banks]
                for bank, own in zip(banks, rows.split([len(b) for b in banks]), strict=True):
                    bank[:, : own.shape[1]] = own
                block.load_buffers({f"wiring{k}": bank for k, bank in enumerate(banks)})
            for name, where, view in all_views(block):
                view.copy_(data[f"init/{name}"][where])

    def tap(group, peer, message):
        step = f"step{message.step}"
        logits.extend(message.tensors if isinstance(message, Output) else ())
        if isinstance(message, LossReport):
            compare(f"{step}/logits", torch.stack(logits) if recurrent else logits[0])
            logits.clear()
            for block in group.blocks if recurrent else ():
                if block.name == "layer0":
                    schedule = block.lambda_schedule(
                        block.mixer.controller.state["lambda"], case["time"]
                    )
                    compare(f"{step}/lambda_schedule", torch.stack(schedule))
        for block in group.blocks if isinstance(message, Report) else ():
            for name, where, view in all_views(block):
                compare(f"{step}/after/{name}", view, where)
            given = {}  # Adam's first moment shows the gradient that it was given
            for name, entry in block.weights.state().optimiser.items():
                first = entry["first"].double().clone()
                given[name] = (first - 0.9 * moments.get((block.name, name), 0)) / 0.1
                moments[block.name, name] = first
            for name, where, view in views(block, given):
                compare(f"{step}/grad/{name}", view, where)

    with interpreted() if kernel == "triton" else nullcontext():
        run_groups(config, task=task, prepare=prepare, tap=tap)
    assert not unchecked
