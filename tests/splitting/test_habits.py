"""Whatever a module does, the weights are those of a plain loop, or the model is refused."""

import random
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

import decoupled
from tests.helpers import extra
from tests.splitting import habits
from tests.splitting.habits import MIDDLES, MODELS, Layer, Residual, sequence
from tests.splitting.plain import SGD, assert_same, sgd, train_plainly

pytestmark = pytest.mark.filterwarnings("ignore:.*(weight_norm|backward hook|None of the inputs)")
STEPS = 6
RUN = SGD | {"steps": STEPS}
LATE = RUN | {"schedule.lag": 2}


def task(count=37, loss=cross_entropy):
    """Every third batch is short."""
    x = torch.randn(count, 4, generator=torch.Generator().manual_seed(0))
    return decoupled.Supervised(TensorDataset(x, x[:, :3].argmax(1)), loss)


def made(make, *arguments):
    torch.manual_seed(1)
    return make(*arguments)


def check(train, make, settings, given=None, tolerance=1e-6):
    given = given or task()
    result = train(made(make), given, RUN | settings)
    assert_same(result.model, train_plainly(made(make), given, sgd, STEPS), tolerance)
    return result


@pytest.mark.parametrize("habit", MIDDLES)
def test_a_habit_in_a_sequence_and_in_a_model_left_whole(train, habit):
    check(train, partial(sequence, MIDDLES[habit]), {})
    check(train, partial(Residual, MIDDLES[habit]), {"runtime.groups": 1})


@pytest.mark.parametrize("habit", [extra(h) if k % 2 else h for k, h in enumerate(MIDDLES)])
def test_a_habit_in_a_traced_model(train, habit):
    check(train, partial(Residual, MIDDLES[habit]), {})


@pytest.mark.parametrize("name", MODELS)
def test_a_habit_of_the_traced_model_itself(train, name):
    check(train, MODELS[name], {}, task(33 if name == "BySize" else 37))


STATEFUL = "Counter ExtraState RunningMean Carry OwnGenerator Twice max_norm spectral_norm"
STATEFUL += " Renormed Decayed Scheduled"


@pytest.mark.parametrize(
    ("kind", "middle"),
    [(sequence, MIDDLES[name]) for name in STATEFUL.split()]
    + [(sequence, habits.GlobalDraws), (Residual, habits.Counter), (Residual, habits.GlobalDraws)],
)
def test_a_resume_with_batches_in_flight_and_evaluations_change_nothing(
    train, tmp_path, kind, middle
):
    np.random.seed(1)
    random.seed(1)
    whole = train(made(kind, middle), task(), LATE | {"checkpoint.every": 3, "checkpoint.keep": 9})
    for later in sorted((whole.run_dir / "checkpoints").iterdir())[1:]:
        later.rename(tmp_path / later.name)
    settings = LATE | {"task.eval_every": 2}
    resumed = train(made(kind, middle), task(), settings, whole.run_dir, resume=True)
    assert resumed.summary["resumed_from_step"] == 3
    assert_same(resumed.model, whole.model)


@pytest.mark.parametrize("groups", [1, 3])
def test_python_state_reaches_the_result_and_not_the_model_given(train, groups):
    model = Residual(lambda: nn.Sequential(habits.Counter(), habits.ExtraState()))
    counter, extra = train(model, task(), RUN | {"runtime.groups": groups}).model.middle
    assert (counter.calls, extra.seen.tolist()) == (STEPS, [STEPS])
    assert (model.middle[0].calls, model.middle[1].seen.tolist()) == (0, [0])


def test_trial_runs_leave_no_mark_on_what_a_hook_closes_over(train):
    def counting():
        calls, layer = [0], Layer()

        def hook(module, inputs, output):
            calls[0] += module.training
            return output / (1 + calls[0])

        layer.register_forward_hook(hook)
        return layer

    check(train, partial(Residual, counting), {})


@pytest.mark.parametrize("kind", [sequence, Residual])
@pytest.mark.parametrize("middle", [habits.Checkpointed, habits.Reentrant])
def test_checkpointing_at_a_lag_recomputes_with_the_stashed_weights(train, kind, middle):
    settings = LATE | {"mixing.controller": "paper"}
    expected = train(made(kind, Layer), task(), settings).model.state_dict()
    found = train(made(kind, middle), task(), settings).model.state_dict()
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=0)


def test_a_weight_that_forward_bounds_stays_bounded_at_a_lag(train):
    model = made(sequence, MIDDLES["max_norm"])
    before = model[3].table.weight.norm(dim=1)
    after = train(model, task(), LATE).model[3].table.weight.norm(dim=1)
    assert before.min() > 1 and after.min() < 0.7


@pytest.mark.parametrize("groups", [1, 3])
@pytest.mark.parametrize("kind", [sequence, Residual])
def test_bf16_is_autocast_around_the_model(train, kind, groups):
    def in_float32(output, target):
        assert output.dtype is torch.bfloat16
        return cross_entropy(output.float(), target)

    given, expected = task(loss=in_float32), made(kind, Layer)
    forward = expected.forward
    expected.forward = torch.autocast("cpu", torch.bfloat16)(forward)
    settings = RUN | {"runtime.precision": "bf16", "runtime.groups": groups}
    found = train(made(kind, Layer), given, settings).model
    assert_same(found, train_plainly(expected, given, sgd, STEPS), 1e-6)


def test_a_module_that_merges_weights_to_evaluate_is_scored_as_it_would_be(train):
    class Merging(Layer):
        is_merged = False

        def train(self, mode=True):
            if mode == self.is_merged:
                self.inner.weight.data += -0.5 if mode else 0.5
                self.is_merged = not mode
            return super().train(mode)

    given = decoupled.Supervised(task(48).data, score=lambda output, _: output.mean())
    result = check(train, partial(sequence, Merging), {"task.eval_every": 2}, given)
    expected = result.model.eval()(given.data.tensors[0]).mean().item()
    assert result.summary["final_score"] == pytest.approx(expected, abs=1e-5)


def test_a_model_in_16_bits_stays_so(train):
    x = torch.randn(16, 4).bfloat16()
    given = decoupled.Supervised(TensorDataset(x[:1].expand(16, 4), torch.zeros(16, dtype=int)))
    found = train(made(sequence).bfloat16(), given, RUN).model
    expected = made(sequence).bfloat16()
    hook = expected.register_forward_pre_hook(lambda _, inputs: inputs[0].bfloat16())
    train_plainly(expected, given, sgd, STEPS)
    hook.remove()
    assert_same(found, expected)


@pytest.mark.parametrize("kind", [sequence, Residual])
def test_a_batch_of_one_is_normalised_by_the_running_statistics(train, kind):
    def make():
        return kind(partial(nn.BatchNorm1d, habits.WIDTH))

    expected = made(make)
    (norm,) = (part for part in expected.modules() if isinstance(part, nn.BatchNorm1d))
    norm.register_forward_pre_hook(lambda module, x: module.train(len(x[0]) > 1) and None)
    found = train(made(make), task(33), RUN).model
    assert_same(found, train_plainly(expected, task(33), sgd, STEPS), 1e-6)


def test_hooks_on_a_sequence_itself_run(train):
    def make(backward=False):
        model = sequence()
        model.register_forward_hook(lambda _, inputs, output: 3 * output)
        if backward:
            model.register_full_backward_pre_hook(lambda _, gradients: (gradients[0] / 2,))
        return model

    check(train, make, {})
    check(train, partial(make, True), {"runtime.groups": 1})
    with pytest.raises(decoupled.InputError, match=r"backward hook, at .*test_habits.py:\d+"):
        train(make(True), task(), RUN)


class CountsAtTheTop(Residual):
    calls = 0

    def between(self, x):
        self.calls += 1
        return x * min(1, 100 / self.calls)


class DrawsAtTheTop(Residual):
    def forward(self, x):
        return super().forward(x) * random.choice([1, 1, 2])


class BranchesAtTheTop(Residual):
    def between(self, x):
        return x if x.sum() > 0 else -x


class HooksAtTheTop(Residual):
    def between(self, x):
        if x.requires_grad:
            x.register_hook(torch.neg)
        return x


class BufferAtTheTop(Residual):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(()))

    def between(self, x):
        self.mean = x.detach().mean()
        return x


class ReadsACounter(Residual):
    def __init__(self):
        super().__init__(habits.Counter)

    def between(self, x):
        return self.middle(x) * (self.middle.calls < 100)


DRAWS = np.random.default_rng(0)


class UsesAGlobal(Residual):
    def between(self, x):
        return x * DRAWS.uniform()


class CountsInAHook(Residual):
    def __init__(self):
        super().__init__()
        self.register_forward_pre_hook(habits.Schedule().scale)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        (CountsInAHook, r"hook that keeps a count, at .*self.step \+= 1"),
        (CountsAtTheTop, r"changes its attribute calls, at .*`self.calls \+= 1`"),
        (DrawsAtTheTop, r"draws from .*random\.choice"),
        (BranchesAtTheTop, r"test_habits.py:\d+ .*x.sum\(\) > 0.*depends on the values"),
        (HooksAtTheTop, r"hooks a tensor's gradient.*torch\.neg"),
        (BufferAtTheTop, r"changes its attribute mean.*self.mean = "),
        (ReadsACounter, r"self.middle.calls < 100"),
        (UsesAGlobal, "differs once it is traced.*global variable"),
    ],
)
def test_what_a_trace_would_lose_is_refused_with_the_line_and_the_way_out(train, kind, words):
    with pytest.raises(decoupled.InputError, match=f"{words}.*runtime.groups = 1"):
        train(kind(), task(), RUN)
    if kind not in (DrawsAtTheTop, UsesAGlobal):
        check(train, kind, {"runtime.groups": 1})


def test_a_parameter_borrowed_from_another_block_is_refused(train):
    model = sequence()
    model[2].register_forward_hook(lambda _, inputs, output: output + model[0].bias)
    with pytest.raises(decoupled.InputError, match=r"block2 uses a parameter of shape \[8\]"):
        train(model, task(), RUN)
