import pytest

from decoupled.errors import InputError
from decoupled.launcher.limits import shared_memory_limit
from decoupled.studies.evaluation import Evaluator
from tests.helpers import small, train


@pytest.fixture
def one_gibibyte(monkeypatch):
    monkeypatch.setattr("decoupled.launcher.memory.shared_memory_limit", lambda: 2**30)
    monkeypatch.setattr("decoupled.launcher.memory.cores", lambda: 8)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"task__batch": 10**6}, "task.batch = 1000000"),
        ({"model__width": 10**7}, "model.width = 10000000"),
        ({"model__layers": 10**4, "model__width": 200}, "model.layers = 10000"),
        ({"model__layers": 10**4, "runtime__groups": 1000}, "runtime.groups = 1000"),
        ({"model__layers": 99, "runtime__groups": 99, "runtime__kind": "zmq"}, "groups = 99"),
        ({"model__width": 2000, "schedule__lag": 1000, "steps": 10**4}, "schedule.lag = 1000"),
        ({"task__eval_samples": 10**10}, "task.eval_samples = 10000000000"),
        ({"name": "escape", "task__workers": 500}, "task.workers = 500"),
        (
            {"name": "escape", "task__env": "tests.toys:Countdown", "task__env_kwargs": {}}
            | {"task__episode_cap": 10**8},
            "task.episode_cap = 100000000",
        ),
    ],
    ids=str,
)
def test_a_size_that_cannot_fit_is_refused_by_name(one_gibibyte, changes, words):
    with pytest.raises(InputError, match=words):
        train(small(**changes))


def test_a_dataset_bounds_its_batch_and_its_evaluation(one_gibibyte):
    huge = {"task__batch": 10**6, "task__eval_samples": 10**10, "steps": 1, "mixing__head": "none"}
    own = {"model__kind": "tests.toys:conv_net", "task__kind": "tests.toys:blobs"}
    assert train(small(**huge, **own))["samples"] == 50


def test_eval_refuses_too_many_samples(tmp_path):
    train(small(steps=1), tmp_path)
    with pytest.raises(InputError, match="--samples = 10000000000000"):
        Evaluator(tmp_path, {}).score(10**13)


@pytest.mark.parametrize(
    ("membership", "mount", "name", "unlimited"),
    [
        ("0::/job/step", "/ {} rw - cgroup2 none rw", "memory.max", "max"),
        ("4:memory:/job/step", "/ {} rw a:1 - cgroup c rw,memory", "memory.limit_in_bytes", 2**62),
        (
            "4:memory:/box/job/step",
            "/box {} rw - cgroup c rw,memory",
            "memory.limit_in_bytes",
            2**62,
        ),
    ],
)
def test_a_limit_on_an_outer_cgroup_counts(tmp_path, membership, mount, name, unlimited):
    (tmp_path / "cgroup").write_text(f"1:cpu:/other\n{membership}\n")
    (tmp_path / "mountinfo").write_text(f"3 2 0:4 {mount.format(tmp_path)}\n")
    for group, limit in {"job": 5000, "job/step": unlimited, "other": 7}.items():
        (tmp_path / group).mkdir()
        (tmp_path / group / name).write_text(f"{limit}\n")
    assert shared_memory_limit(tmp_path) == 5000
