"""The suites that sample memory, on models that take almost none. No test asserts a size."""

from functools import partial

import pytest

from decoupled.bench import large, memory
from decoupled.config import load_config
from decoupled.launcher.children import can_fork

MLP = {"model.kind": "decoupled.bench.memory:mlp", "task.kind": "decoupled.bench.memory:points"}
MLP |= {"runtime.groups": 2, "runtime.kind": "zmq", "runtime.device": "cpu", "task.batch": 8}
MLP |= {"task.eval_samples": 8, "steps": 4, "checkpoint.every": 2}


def test_large_measures_real_workers_that_lack_the_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    memory._save_mlp(256)
    usage = large._run(load_config(None, MLP), tmp_path, has_files=False)
    assert len(usage.workers) == 2 and min(usage.coordinator, *usage.workers) > 0
    assert usage.checkpoint > (tmp_path / "weights.safetensors").stat().st_size
    assert usage.forward == pytest.approx(4 * 8 * 256, rel=0.1)


@pytest.mark.skipif(not can_fork(1), reason="the suite forks its groups")
def test_memory_gives_a_forecast_and_a_measurement_for_each_group():
    subject = memory.Subject(load_config(None, MLP), partial(memory._save_mlp, 256))
    pairs = memory.measure(subject, "refreshed")
    assert len(pairs) == 2 and all(foretold > 0 and taken >= 0 for foretold, taken in pairs)
