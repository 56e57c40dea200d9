"""What a step costs a GPU, in launches and synchronisations, counted on simulated ones."""

import pytest

from tests.cuda import simulated_gpus
from tests.helpers import small, train

SHORT_EPISODES = {"name": "escape", "task__env_kwargs": {"episode_length": 3}}


def counted(steps, **changes):
    """The launches, drained streams and waits for an event, of a run in three groups."""
    config = small(steps=steps, runtime__device="cuda", runtime__kernel="torch", **changes)
    with simulated_gpus(1) as gpus:
        train(config)
    return gpus.launches, gpus.syncs, gpus.waits


def in_steps(entries):
    between = {"Group._begin", "Group._save", "send_files", "Profiler.usage"}
    between |= {"Predicted._for_features"}  # once, when the features are first known
    return [names for names in entries if "Group.run" in names and between.isdisjoint(names)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"mixing__head": "clusters", "mixing__wake_at": 0.001, "checkpoint__every": 2},
        {"schedule__lag": 0, "mixing__controller": "paper", "optimiser__clip": 1},
        {"runtime__wire": "int8", "optimiser__kind": "NAdam"},
        SHORT_EPISODES,
        SHORT_EPISODES | {"model__kind": "gru", "loss__kind": "ppo", "loss__epochs": 1},
    ],
    ids=str,
)
def test_a_step_drains_no_stream_and_waits_only_for_the_step_before(changes):
    launches, syncs, waits = counted(3, **changes)
    assert in_steps(launches) and not in_steps(syncs)
    assert all("Readback.settle" in names for names in in_steps(waits))
    assert not [names for names in launches if "Coordinator.run" in names]


def test_with_no_predictor_a_step_waits_for_nothing():
    _, syncs, waits = counted(3, mixing__controller="none", mixing__head="none")
    assert not in_steps(syncs + waits)


def test_launches_do_not_grow_with_the_width_or_the_batch():
    narrow, wide = (len(in_steps(counted(2, model__width=n, task__batch=n)[0])) for n in (8, 32))
    assert 0 < narrow == wide
