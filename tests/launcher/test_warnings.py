"""A warning from any of a run's processes reaches the caller, once."""

import re
import warnings

import psutil
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import decoupled
from decoupled.cli.main import _show_warning
from decoupled.errors import PACKAGE
from decoupled.launcher.children import Child
from tests.helpers import extra


class OddWarning(RuntimeWarning):
    pass


class Noisy(nn.Linear):
    def forward(self, x):
        if len(x) == 5:  # in training, and not in the trial before it
            warnings.warn("from a module", OddWarning, stacklevel=1)
        return super().forward(x)


def train(settings):
    data = TensorDataset(torch.randn(20, 3), torch.arange(20) % 3)
    settings |= {"runtime.groups": 2, "steps": 3, "task.batch": 5, "mixing.controller": "none"}
    settings |= {"runtime.device": "cpu"}
    decoupled.train(
        [Noisy(3, 3), Noisy(3, 3)], decoupled.Supervised(data), settings, progress=False
    )


@pytest.mark.parametrize(("kind", "threads"), [("sim", 1), ("zmq", 1), extra("torch", 2)])
def test_each_run_gives_a_warning_once_with_its_class_and_place(capfd, kind, threads):
    for _ in range(2):
        with warnings.catch_warnings(record=True, action="always") as caught:
            train({"runtime.kind": kind, "runtime.threads": threads})
        (only,) = (each for each in caught if "from a module" in str(each.message))
        assert (only.category, only.filename) == (OddWarning, __file__)
    assert "from a module" not in capfd.readouterr().err


def test_a_warning_that_is_made_an_error_is_raised_by_the_caller():
    before = psutil.Process().children()
    with warnings.catch_warnings(), pytest.raises(OddWarning):
        warnings.filterwarnings("error", module=re.escape(__name__))
        train({"runtime.kind": "zmq"})
    assert set(psutil.Process().children()) <= set(before)


def test_a_class_that_the_parent_cannot_make_gives_way_to_its_base():
    class LocalWarning(OddWarning):
        pass

    child = Child("child", lambda: warnings.warn("odd \udc80", LocalWarning, 1), fork=True)
    with pytest.warns(OddWarning, match="odd"):
        child.ended(wait=True)
    assert child.error() is None


def test_the_command_names_a_place_only_in_the_users_code(capsys):
    _show_warning("ours", UserWarning, str(PACKAGE / "api.py"), 3)
    _show_warning("theirs", UserWarning, "model.py", 7)
    lines = ["decoupled: warning: ours", "decoupled: warning: theirs (model.py, line 7)"]
    assert capsys.readouterr().err.splitlines() == lines
