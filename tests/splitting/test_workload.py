"""A split counts all that a group does."""

from collections import Counter
from itertools import combinations, pairwise

import numpy as np
import pytest

from decoupled.blocks.modules import ModuleBlock
from decoupled.config import changed, load_config
from decoupled.pipeline import job as jobs
from decoupled.splitting.partition import most_even
from decoupled.splitting.workload import Workload
from decoupled.tasks.factory import make_task
from tests.helpers import run_groups, train

TINY = {"model.layers": 8, "model.width": 8, "task.batch": 2, "task.eval_samples": 2, "steps": 6}
TINY |= {"runtime.kind": "sim", "runtime.groups": 2, "schedule.lag": 1}


def job_of(name, changes):
    config = load_config(name, changes)
    return jobs.make_job(config, make_task(config))


@pytest.mark.parametrize("seed", range(20))
def test_no_other_split_is_more_even(seed):
    draws = np.random.default_rng(seed)
    groups, blocks = draws.integers(2, 5), draws.integers(6, 10)
    work = Workload(*(draws.uniform(0.1, 3, n).tolist() for n in (blocks, groups, blocks + 1)))
    cuts = combinations(range(1, blocks - 1), groups - 1)
    splits = [tuple(b - a for a, b in pairwise([0, *each, blocks])) for each in cuts]
    assert most_even(*work) == min(splits, key=lambda split: sum(w**8 for w in work.of(split)))


@pytest.mark.parametrize(
    ("changes", "split"),
    [
        ({"mixing.controller": "none"}, (5, 5)),
        ({"mixing.controller": "corrected"}, (4, 6)),
        ({"mixing.controller": "refreshed"}, (3, 7)),
        ({"mixing.controller": "refreshed", "runtime.split": [6, 4]}, (6, 4)),
    ],
    ids=str,
)
def test_a_group_that_does_more_for_each_layer_gets_fewer(changes, split):
    assert job_of("deep", {"runtime.groups": 2} | changes).topology.split == split


def test_the_reward_model_counts_in_the_last_group():
    with_it, without = (job_of("digits", {"mixing.head": head}) for head in ("linear", "none"))
    more = np.subtract(*(job.workload().of((1, 1, 2)) for job in (with_it, without)))
    assert more.tolist() == [0, 0, 5 * with_it.plans()[-1].cost]


@pytest.mark.parametrize("lag", [0, 1])
@pytest.mark.parametrize("true", [0, 0.5, 1])
def test_refreshed_makes_the_passes_that_it_declares(monkeypatch, lag, true):
    """Over 32 steps, which hold two turns of second opinions."""
    counted = Counter()

    def counting(name, weight):
        original = getattr(ModuleBlock, name)

        def method(block, tape, *arguments, **options):
            counted[block] += weight(options) * (16 <= groups[0].step < 48)
            return original(block, tape, *arguments, **options)

        monkeypatch.setattr(ModuleBlock, name, method)

    groups, advance = [], jobs.Job.rule_of
    monkeypatch.setattr(
        jobs.Job, "rule_of", lambda *given: groups.append(rule := advance(*given)) or rule
    )
    counting("forward", lambda _: 1)
    counting("pull_back", lambda options: 1 + options["learn"])
    changes = {"mixing.controller": "refreshed", "mixing.lambda_true": true, "schedule.lag": lag}
    changes |= {"model.layers": 3, "runtime.groups": 3, "runtime.split": [2, 1, 2], "steps": 54}
    for group in run_groups(load_config("deep", TINY | changes))[0]:
        declared = group.rule.work_in_passes(group.rule.place)
        assert counted[group.blocks[-1]] / 32 == pytest.approx(declared, abs=0.2)


def test_a_run_keeps_the_split_that_it_was_saved_with(tmp_path, monkeypatch):
    config = load_config("deep", TINY | {"optimiser.schedule": "constant"})
    with monkeypatch.context() as patch:  # as releases did that counted only the blocks
        patch.setattr(jobs.Job, "balanced", lambda job: job)
        unbroken = train(config)
        train(changed(config, {"steps": 3}), tmp_path)
    resumed = train(config, tmp_path, resume=True)
    assert resumed["split"] == unbroken["split"] != train(config)["split"]
    assert resumed["weights_sha256"] == unbroken["weights_sha256"]
