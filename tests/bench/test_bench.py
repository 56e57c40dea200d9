"""The benchmark's parts. No test here asserts a speed."""

import json

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from decoupled.bench import rollouts
from decoupled.bench.benchmarks import Benchmark
from decoupled.bench.floor import count_work
from decoupled.bench.plain import PlainTrainer
from decoupled.bench.prediction import Links, predict_step
from decoupled.bench.runner import interleave
from decoupled.config import changed, load_config
from decoupled.errors import InputError
from decoupled.launcher.costs import Cost
from decoupled.tasks.factory import make_task
from tests.helpers import CPU, SIZES, as_flags, command, extra, finish, run_groups, small


@pytest.mark.parametrize(("name", "fit"), [("digits", "before"), ("escape", "after")])
def test_the_autograd_rival_takes_the_same_steps_as_we_do(name, fit):
    paper = {
        "mixing__controller": "paper",
        "mixing__fit": fit,
        "mixing__head": "none",
        "mixing__lambda_init": 0.7,
    }
    config = small(
        name,
        steps=3,
        schedule__lag=0,
        runtime__dtype="float64",
        optimiser__head_lr="same",
        model__layers=2,
        **paper,
    )
    task = make_task(config)
    rival = PlainTrainer(config, task, CPU, compiled=False)
    for step in range(3):
        rival.step(step)
    ours = [block for group in run_groups(config)[0] for block in group.blocks if block.mixer]
    for layer, block in zip(rival.network.layers, ours, strict=True):
        maps = [
            matrix[..., :-1] for matrix in block.wiring.matrices(block.weights.values["neurons"])
        ]
        torch.testing.assert_close([x.detach() for x in layer.maps], maps, atol=1e-9, rtol=0)
        torch.testing.assert_close(
            layer.lam, block.mixer.controller.state["lambda"], atol=1e-9, rtol=0
        )


@pytest.mark.parametrize(
    ("lag", "links", "milliseconds"),
    [
        (
            0,
            Links(0, 1e9),
            4 * 3 + 1,
        ),  # forward and backward in series, then the first group's update
        (1, Links(0, 1e9), 4),  # every group always busy
        (0, Links(10, 1e9), 4 * 3 + 1 + 8 * 10),  # four hops down to the coordinator, and four back
        (8, Links(10, 1e9), 4),
        (8, Links(0, 1), 8),  # a megabyte takes 8 ms
    ],
)
def test_the_virtual_clock_agrees_with_arithmetic(lag, links, milliseconds):
    groups = [[Cost(0.001, 0.002, 0.001, 1_000_000)]] * 4
    predicted = predict_step(load_config(None, {"schedule.lag": lag}), groups, links)
    assert 1000 * predicted == pytest.approx(milliseconds, rel=0.01)


@pytest.mark.parametrize(
    ("suites", "ranks"), [(["operators", "sleep"], 0), extra(["pipelining"], 3)]
)
def test_the_command_writes_a_table_json_and_a_plot(tmp_path, suites, ranks):
    flags = as_flags(SIZES | {"task.data": "digits", "steps": 8})
    done = finish(
        command("bench", *suites, "--repeats", 1, "--run-dir", tmp_path, *flags, ranks=ranks)
    )
    assert done.returncode == 0, done.stderr
    results = json.loads((tmp_path / "bench.json").read_text())["results"]
    assert len(results) == 2 and (tmp_path / "bench.png").stat().st_size
    for title, rows in results.items():
        assert done.stdout.count(title) == 1 and rows[0]["ratio"] == 1
        for row in rows:
            assert row["ratio"] == pytest.approx(rows[0]["median"] / row["median"])


def test_the_floor_counts_the_products_that_a_step_makes():
    """Those of the PyTorch kernel, which goes back through the bias's column too."""
    sizes = {"model.width": 16, "model.layers": 3, "task.batch": 8, "runtime.kernel": "torch"}
    config, counts = load_config("paper-mnist", sizes | {"task.data": "digits"}), []
    aten = torch.ops.aten
    in_place = {aten.baddbmm_: lambda out, a, *_, **__: 2 * out.numel() * a[-1]}
    for steps in (1, 2):
        with FlopCounterMode(display=False, custom_mapping=in_place) as counter:
            (group,), _ = run_groups(changed(config, {"steps": steps, "task.eval_samples": 1}))
        counts.append(sum(counter.get_flop_counts()["Global"][op] for op in (aten.bmm, *in_place)))
    work, layers = count_work(config.model, 8), group.blocks[:-1]
    assert work.operations == pytest.approx(counts[1] - counts[0], rel=0.01)
    sets = [weights for layer in layers for weights in (layer.weights, layer.predictor_weights)]
    assert work.weights == sum(weights.values["neurons"].numel() for weights in sets)


def test_benchmarks_take_turns_and_the_first_is_the_one_to_beat():
    order, times = [], {"slow": iter([9, 8, 30]), "fast": iter([2, 5, 3])}

    def benchmark(name):
        return Benchmark(lambda: order.append(name) or {"ms": next(times[name])})

    rows = interleave({name: benchmark(name) for name in times}, 3)
    assert order == ["slow", "fast"] * 3
    figures = [[row[key] for key in ("least", "median", "most", "ratio")] for row in rows]
    assert figures == [[8, 9, 30, 1], [2, 3, 5, 3]]


def test_the_rollouts_suite_counts_environment_steps():
    config = small("escape", loss__kind="ppo", task__env="tests.toys:Recall", task__env_kwargs={})
    (_, alone), (_, linked) = rollouts.comparisons(changed(config, {"task.rollout": 3}))
    assert list(linked) == ["0 ms a link", "50 ms a link"]
    for benchmark in alone.values():
        figures = benchmark.turn()
        assert figures["µs"] * figures["env steps/s"] == pytest.approx(1e6)
    with pytest.raises(InputError, match="needs a config with episodes"):
        next(rollouts.comparisons(small()))
