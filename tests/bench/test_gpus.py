"""`launch/gpus` with no arguments."""

import json

import pytest
import torch

from decoupled.bench import gpus
from decoupled.errors import RunError
from decoupled.sparsenet.kernels import Sizes
from decoupled.sparsenet.kernels.batched import BatchedKernel
from decoupled.transport import compression
from tests.cuda import simulated_gpus
from tests.helpers import small


@pytest.fixture
def named(monkeypatch):
    monkeypatch.setattr(gpus.getpass, "getuser", lambda: "ada")
    monkeypatch.setattr(gpus.socket, "gethostname", lambda: "node7.lab.example")


def test_no_name_folder_or_address_is_kept(named):
    text = "ada@node7 (node7.lab.example, 10.1.2.3, fe80::1:2): '/home/ada/x/k.py' is adaptive"
    assert gpus.anonymous(text) == "USER@HOST (HOST, ADDRESS, ADDRESS): '.../k.py' is adaptive"


@pytest.mark.skipif(torch.cuda.device_count() > 0, reason="there is a GPU")
def test_a_failure_costs_one_line_and_the_rest_runs(named, monkeypatch, tmp_path, capsys):
    def broken():
        raise RunError("no /home/ada/libcuda.so")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(gpus, "CASES", {})
    checks = list(gpus._checks(0))
    monkeypatch.setattr(gpus, "_checks", lambda count: [("first", broken), *checks])
    assert gpus.main() == 1 and "No GPU can be used" in capsys.readouterr().out
    (file,) = tmp_path.iterdir()
    results = json.loads(file.read_text())["results"]
    assert results["first"] == {"ok": False, "result": "no .../libcuda.so"}
    assert [outcome["ok"] for outcome in results.values()] == [True, False, *[True] * 4]


def test_a_kernel_that_is_wrong_only_on_the_gpu_is_caught(monkeypatch):
    right, sizes = BatchedKernel.predict, Sizes(8, 3, 2, 2, batch=5)

    def wrong(*arguments):
        return (p := right(*arguments)) * (1.01 if p.is_cuda else 1)

    with simulated_gpus(1):
        assert "within" in gpus._check_kernel("torch", torch.device("cuda", 0), sizes)
        assert "within" in gpus._check_against_cpu(lambda: small(steps=2, runtime__device="cuda"))
        monkeypatch.setattr(BatchedKernel, "predict", wrong)
        with pytest.raises(RunError, match="prediction is off"):
            gpus._check_kernel("torch", torch.device("cuda", 0), sizes)


def test_a_wire_that_is_wrong_only_on_the_gpu_is_caught(monkeypatch):
    right = compression.dequantise
    with simulated_gpus(1):
        assert "as on the CPU" in gpus._check_wire("int4", torch.device("cuda", 0))
        monkeypatch.setattr(
            compression, "dequantise", lambda x, *rest: right(x, *rest) * (1.2 if x.is_cuda else 1)
        )
        with pytest.raises(RunError, match="and on the CPU by"):
            gpus._check_wire("int4", torch.device("cuda", 0))


@pytest.mark.extra
@pytest.mark.parametrize("name", ["rollouts on the acting copy", "text under refreshed"])
def test_a_case_agrees_with_the_cpu_on_simulated_gpus(name):
    tiny = {"model.width": 16, "model.input_neurons": 4, "task.batch": 2, "task.eval_samples": 2}
    with simulated_gpus(2):
        config = gpus._config(gpus.CASES[name], 2, gpus._SHORT | tiny)
        assert "within" in gpus._check_against_cpu(lambda: config)
