"""A user's rule: what it is told, and that it runs wherever a shipped one does."""

import copy
import runpy

import pytest
import torch
from torch.nn.functional import cross_entropy

import decoupled
from tests.helpers import ROOT, bits, extra, small, train
from tests.rules.test_corrected import X, Y, network, trained
from tests.studies.helpers import rows_of, run

EXAMPLE = ROOT / "docs" / "examples" / "custom_rule.py"
DelayCompensated = runpy.run_path(str(EXAMPLE))["DelayCompensated"]
OWN = {"mixing__controller": "tests.rules.test_own_rule:Remembering", "mixing__head": "none"}
OWN |= {"schedule__lag": 2, "runtime__groups": 3, "task__kind": "supervised"}


class Remembering(DelayCompensated):
    """Its rate depends on all that it has seen, so a resume must bring its state back."""

    def start(self):
        self.state = {"seen": [], "sum": torch.zeros(())}

    def conclude(self):
        self.state["seen"].append(self.step)
        self.state["sum"] += sum(w.sum() for w in self.weights().values()).tanh()
        self.metrics["sum"] = self.state["sum"].clone()
        return 1 / (1 + len(self.state["seen"]) + float(self.state["sum"].abs()))


def test_the_example_is_dc_asgd(tmp_path):
    expected, history, ages = network(), [], [6, 4, 2, 0, 0]
    for step in range(9 + 6):
        if step < 9:
            history.append(copy.deepcopy(expected))
            cross_entropy(history[-1](X), Y).backward()
        for number, age in enumerate(ages):
            if 0 <= step - age < 9:
                old = history[step - age][number].parameters()
                for now, then in zip(expected[number].parameters(), old, strict=True):
                    now.data -= 0.3 * (then.grad + 5 * then.grad**2 * (now.data - then.data))
    rule = {"mixing.controller": DelayCompensated, "mixing.options": {"strength": 5}}
    result = trained(tmp_path, rule | {"schedule.lag": 2, "schedule.loss_lag": 0})
    torch.testing.assert_close(result.model.state_dict(), expected.state_dict(), atol=1e-12, rtol=0)
    assert list(result.metrics[-1]["age"].values()) == [6, 4, 2, 0]
    assert len(EXAMPLE.read_text().splitlines()) < 40


@pytest.mark.parametrize("kind", ["zmq", extra("torch")])
def test_it_has_the_same_bits_on_processes_and_across_a_resume(tmp_path, kind):
    train(small(runtime__kind=kind, steps=7, **OWN), tmp_path)
    resumed = bits(small(runtime__kind=kind, **OWN), folder=tmp_path, resume=True)
    assert resumed == bits(small(**OWN)) != bits(small(**OWN, mixing__options={"strength": 1e3}))


def test_a_study_sweeps_its_option(tmp_path):
    run(
        tmp_path,
        """
        config = "digits"
        seeds = [0]
        [set]
        steps = 12
        task = { kind = "supervised", eval_samples = 50 }
        model = { kind = "dense", width = 8, layers = 2 }
        schedule.lag = 2
        runtime.groups = 2
        mixing = { controller = "tests.rules.test_own_rule:Remembering", head = "none" }
        [grid]
        "mixing.options.strength" = [0, 1e4]
        """,
    )
    rows = rows_of(tmp_path / "out")
    assert [row["staleness"] for row in rows] == ["4", "4"]
    assert rows[0]["final_loss"] != rows[1]["final_loss"]


def test_a_controller_gets_the_options_too(tmp_path):
    class Held(decoupled.Controller):
        def __init__(self, initial, settings, level):
            super().__init__(torch.full_like(initial, level), settings)

    result = trained(tmp_path, {"mixing.controller": Held, "mixing.options.level": 0.25})
    assert set(result.metrics[-1]["lambda"].values()) == {0.25}


@pytest.mark.parametrize("rule", [DelayCompensated, "none", "paper"])
def test_an_unknown_option_is_refused_by_name(tmp_path, rule):
    with pytest.raises(decoupled.InputError, match=r"mixing\.options do not fit .*'strenght'"):
        trained(tmp_path, {"mixing.controller": rule, "mixing.options.strenght": 1})


def test_a_metric_may_not_take_another_ones_name(tmp_path):
    class Clashing(decoupled.Rule):
        def conclude(self):
            self.metrics["loss"] = 1
            return 1

    with pytest.raises(decoupled.InputError, match="metric 'loss'"):
        trained(tmp_path, {"mixing.controller": Clashing})
