"""A run with remote workers is the local run. The workers are forked before it has any objects."""

import importlib
import os
import threading
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import decoupled
from decoupled.checkpoint.migrations import from_format_2
from decoupled.config import load_config
from decoupled.errors import FatalError
from decoupled.launcher.children import Child, can_fork
from decoupled.launcher.launch import work
from decoupled.metrics.callbacks import Callback
from decoupled.optimisation.weights import WeightsState
from decoupled.pipeline.serialisation import pack_state, unpack_state
from decoupled.pipeline.topology import Topology
from decoupled.transport.zeromq.addresses import Doorway
from decoupled.transport.zeromq.security import CurveKey
from tests import helpers
from tests.large.models import USUAL, labelled, language, mapped, stack, text, train
from tests.launcher.test_workers import Log
from tests.network import HOST, free_ports
from tests.splitting.plain import assert_same

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not can_fork(1), reason="workers are forked")]
PRIVATE = """
import torch

class Tempered(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = torch.nn.Parameter(torch.ones(()))

    def forward(self, output, target):
        return torch.nn.functional.cross_entropy(output * self.scale, target)

def optimiser(parameters, lr):
    return torch.optim.SGD(parameters, lr, momentum=0.5)
"""


@contextmanager
def workers(folder, count):
    """Each works in a folder of its own. Gives the settings that a coordinator needs."""
    address = f"tcp://{HOST}:{free_ports(1)[0]}"
    CurveKey.read_or_create(key := folder / "key")

    def worker(group):
        (folder / str(group)).mkdir(exist_ok=True)
        os.chdir(folder / str(group))
        work(address, group, key, 60, Callback(), Doorway())

    with ExitStack() as children:
        for group in range(count):
            children.callback(Child(str(group), partial(worker, group), fork=True).end)
        remote = {"kind": "zmq", "remote": True, "address": address, "key_file": str(key)}
        yield {f"runtime.{name}": value for name, value in (remote | {"groups": count}).items()}


@pytest.mark.parametrize(
    ("make", "data", "rule"),
    [(stack, labelled, "corrected"), helpers.extra(language, text, "auto")],
)
def test_workers_need_no_code_no_data_and_no_weights(make, data, rule, tmp_path, monkeypatch):
    with workers(tmp_path, 2) as remote:
        (tmp_path / f"only_{rule}.py").write_text(PRIVATE)
        monkeypatch.syspath_prepend(tmp_path)
        private = importlib.import_module(f"only_{rule}")
        settings = {"schedule.lag": 1, "mixing.controller": rule, "runtime.groups": 2}
        settings |= {"optimiser.kind": private.optimiser, "optimiser.lr": 0.1}
        model, task = make(), decoupled.Supervised(data().data, private.Tempered())
        model.get_parameter("1.bias" if make is stack else "layers.0.bias").register_hook(torch.neg)
        far = train(model, task, settings | remote)
    here = train(model, task, settings)
    assert_same(far.model, here.model)
    assert far.loss_parameters == here.loss_parameters != {"scale": 1}


def pretrained():
    model = stack()
    for name, value in safetensors.torch.load_file("pretrained").items():
        model.get_parameter(name).data = value
    return model


def named(model):
    kinds = {"model.kind": f"{__name__}:{model}", "task.kind": "tests.large.models:labelled"}
    return USUAL | kinds | {"task.batch": 1, "runtime.split": [2, 2, 2]}


def test_a_worker_is_sent_only_the_weights_that_it_lacks_or_has_otherwise(tmp_path, monkeypatch):
    """Group 0 has the coordinator's file, group 1 has none, and group 2 has another."""
    for folder, seed in [(tmp_path, 1), (tmp_path / "0", 1), (tmp_path / "2", 2)]:
        folder.mkdir(exist_ok=True)
        mapped(stack(seed), folder / "pretrained")
    monkeypatch.chdir(tmp_path)
    with workers(tmp_path, 3) as remote:
        config = load_config(None, named("pretrained") | remote)
        far = helpers.bits(config, callback=Log(tmp_path / "log"))
    assert far == helpers.bits(load_config(None, named("pretrained")))
    said = (tmp_path / "log").read_text()
    assert [f"sending group{group} " in said for group in range(3)] == [False, True, True]


class Locked(nn.Linear):
    """It cannot be pickled, and can be copied."""

    def __reduce_ex__(self, protocol):
        if protocol == 5:  # `copy.deepcopy` asks for 4
            raise TypeError("it holds a handle")
        return super().__reduce_ex__(protocol)


def locked():
    """Its weights, and perhaps its parameters, depend on where it is made."""
    place = Path.cwd().name
    model = stack(int(place) + 1 if place.isdigit() else 0)
    model[1] = Locked(32, 32, bias=not Path("odd").exists())
    return model


def test_workers_make_a_model_that_cannot_be_sent_and_get_its_weights(tmp_path):
    with workers(tmp_path, 3) as remote:
        far = helpers.bits(load_config(None, named("locked") | remote))
    assert far == helpers.bits(load_config(None, named("locked")))


@pytest.mark.extra
def test_a_worker_that_makes_another_model_is_refused(tmp_path):
    (tmp_path / "2").mkdir()
    (tmp_path / "2" / "odd").touch()
    with (
        workers(tmp_path, 3) as remote,
        pytest.raises(FatalError, match=r"group2 has another model.*1\.bias is absent"),
    ):
        helpers.bits(load_config(None, named("locked") | remote))


def test_what_cannot_be_sent_is_refused_before_any_worker_is_waited_for(tmp_path):
    def loss(output, target, lock=threading.Lock()):  # noqa: B008
        return cross_entropy(output, target)

    remote = {"kind": "zmq", "remote": True, "address": f"tcp://{HOST}:{free_ports(1)[0]}"}
    for model, task, words in [
        (locked(), labelled(), "the model cannot be sent"),
        (stack(), decoupled.Supervised(labelled().data, loss), "loss or score cannot.*lock"),
    ]:
        with pytest.raises(decoupled.InputError, match=words):
            train(
                model,
                task,
                {f"runtime.{k}": v for k, v in remote.items()},
                run_dir=tmp_path / "run",
            )
        assert not (tmp_path / "run").exists()


def test_the_state_of_a_loss_that_ran_in_the_coordinator_goes_to_the_last_group():
    memory = [["", "calls", 7]]
    files = {"task": pack_state({"epoch": 2, "loss": memory}, "task", 7)}
    from_format_2(files, Topology((1,)), 7)
    assert unpack_state(files["task"], dict) == {"epoch": 2}
    assert unpack_state(files["loss"], WeightsState).optimiser["memory"] == (("", "calls", 7),)


SCRIPT = """
import os, decoupled
from tests.large.models import labelled, stack, train
from tests.splitting.plain import assert_same

settings = {"runtime.groups": 2}
found = train(stack(int(os.environ["RANK"])), labelled(), settings, run_dir=os.environ["RUN"])
del os.environ["TORCHELASTIC_RUN_ID"]
assert_same(found.model, train(stack(), labelled(), settings).model)
"""


@pytest.mark.extra
def test_under_torchrun_all_ranks_start_from_the_first_ones_weights(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"RUN": str(tmp_path / "run"), "PYTHONPATH": str(helpers.ROOT)}
    words = [*helpers.command(ranks=3)[:5], tmp_path / "script.py"]
    done = helpers.finish(words, env=environment)
    assert done.returncode == 0, done.stderr
