"""Whether a model takes its batch's labels, when its signature does not say."""

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from decoupled import Supervised
from decoupled.config import load_config
from decoupled.config.factories import lending
from decoupled.tasks.factory import make_task
from tests.helpers import extra
from tests.plain import X, Y, assert_same, loop, network, run, run_in_two

ITEMS = [{"x": x, "labels": y} for x, y in zip(X, Y, strict=True)]


def smoothed(logits, labels):
    return cross_entropy(logits, labels, label_smoothing=0.5)


class Plain(nn.Module):
    def __init__(self):
        super().__init__()
        self.network = network()

    def forward(self, x):
        return self.network(x)


class Named(Plain):
    def forward(self, x, labels=None):
        return self.network(x) if labels is None else smoothed(self.network(x), labels)


class Unnamed(Plain):
    def forward(self, **batch):
        return smoothed(self.network(batch["x"]), batch["labels"])


class Dropping(Plain):
    def forward(self, x, **ignored):
        return self.network(nn.functional.dropout(x, 1e-12))


class Wrapper(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, *args, **kwargs):
        return self.inner(*args, **kwargs)


def twice(model):
    return Wrapper(Wrapper(model))


def compiled(model):
    return torch.compile(model, backend="eager")


def adapted(model):
    peft = pytest.importorskip("peft")
    return peft.get_peft_model(model, peft.LoraConfig(r=2, target_modules=["0"]))


def note(model, items=ITEMS):
    with lending({"model.kind": lambda: model, "task.kind": lambda: Supervised(items)}) as named:
        (text,) = make_task(load_config(None, named)).notes
    return text


@pytest.mark.parametrize("wrap", [twice, nn.DataParallel, extra(compiled)])
@pytest.mark.parametrize(
    ("kind", "takes"), [(Named, True), (Unnamed, True), (Plain, False), (Dropping, False)]
)
def test_a_wrapped_model_is_trained_as_the_bare_one_is(wrap, kind, takes):
    found = run(wrap(kind()), Supervised(ITEMS), {"runtime.groups": 1}).model
    (inner,) = (part for part in found.modules() if isinstance(part, Plain))
    assert_same(inner, loop(Plain(), loss=smoothed if takes else cross_entropy))
    words = "returns its own loss" if takes else "target of cross_entropy; the model does not take"
    assert words in note(wrap(kind()))


@pytest.mark.extra
def test_labels_pass_through_an_adapter():
    assert "own loss" in note(adapted(Named())) and "not take" in note(adapted(Plain()))


def test_the_answer_is_found_though_the_inputs_must_be_cast_or_whole():
    class Fixed(Named):
        def forward(self, x, labels=None):
            return super().forward(x.view(12, 4), labels)

    assert "own loss" in note(Wrapper(Named().float())) and "own loss" in note(Wrapper(Fixed()))


def test_a_run_that_began_without_the_labels_goes_on_without_them(monkeypatch):
    model, settings = Wrapper(Named()), {"runtime.groups": 1}
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr("decoupled.tasks.supervised.takes_unnamed", lambda *_: False)
        folder = run(model, Supervised(ITEMS), settings | {"steps": 3}).run_dir
    with pytest.warns(UserWarning, match="began without giving them"):
        found = run(model, Supervised(ITEMS), settings, run_dir=folder, resume=True).model
    assert_same(found.inner, loop(Plain()))
    halves = run_in_two(model, lambda: Supervised(ITEMS), settings).model
    assert_same(halves.inner, loop(Plain(), loss=smoothed))
