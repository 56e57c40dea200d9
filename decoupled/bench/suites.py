"""What is compared with what. The first benchmark of a comparison is the one to beat."""

import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial

from decoupled.bench import benchmarks as c
from decoupled.bench import floor, large, links, memory, overhead, rollouts
from decoupled.bench.benchmarks import Benchmark
from decoupled.bench.operators import calls_per_layer_and_step, train_ours, train_plain
from decoupled.bench.prediction import Links, predict_step
from decoupled.config import Config, changed, load_config
from decoupled.config.keys import Settings
from decoupled.launcher.costs import Cost, measure_blocks
from decoupled.launcher.devices import gpu_count
from decoupled.launcher.launch import under_torchrun
from decoupled.pipeline.job import make_job
from decoupled.sparsenet.kernels import instruction_sets
from decoupled.tasks.factory import make_task

Comparisons = Iterator[tuple[str, dict[str, Benchmark]]]
_QUIET = {"checkpoint.every": 0, "task.eval_every": 10**9, "task.eval_samples": 1}
_BACKPROPAGATION = {"mixing.controller": "none", "mixing.head": "none"}
_TUNED = _BACKPROPAGATION | {"optimiser.lr": 3e-4, "optimiser.head_lr": 0.02, "loss.entropy": 0.02}
_SYNCHRONOUS = {"mixing.controller": "none", "schedule.lag": 0}
_LATE = {"mixing.controller": "none", "schedule.loss_lag": 0}
_ALONE = {"runtime.kind": "sim", "runtime.groups": 1}


@dataclass(frozen=True)
class Suites:
    own_config: str | None  # the user's, in place of the shipped ones
    changes: Settings
    links: Links

    def kernels(self) -> Comparisons:
        for name, steps in [("paper-mnist", 12), ("paper-escape", 4)][
            : 1 if self.own_config else 2
        ]:
            config, warm_up = self._config(name, _ALONE | {"steps": steps}), 1
            rivals = {}
            if not self.own_config:
                rivals["autograd"] = c.plain(config, warm_up, compiled=False)
                rivals["autograd, compiled"] = c.plain(config, 3, compiled=True)
            has_native = instruction_sets() and not gpu_count(config.runtime)
            for kernel in ["torch", "native"][: 2 if has_native else 1]:
                longer = {
                    "runtime.kernel": kernel,
                    "steps": config.steps * (1 + (kernel == "native")),
                }
                rivals[f"{kernel} kernel"] = c.ours(changed(config, longer), warm_up)
            yield f"A step of {self.own_config or name} in one process", rivals

    def floor(self) -> Comparisons:
        """The step's ratio is its share of the best rate of a matrix product."""
        config = self._config("paper-mnist", _ALONE | {"runtime.device": "cpu", "steps": 45})
        step = {"the step": c.ours(config, min(5, config.steps - 1))}
        yield "The floor of a step of paper-mnist", floor.benchmarks(config) | step

    def operators(self) -> Comparisons:
        config = self._config("paper-mnist", _ALONE | {"runtime.device": "cpu"})
        counts = {
            name: cache(partial(calls_per_layer_and_step, config, train))
            for name, train in {"autograd": train_plain, "torch kernel": train_ours}.items()
        }
        rivals = {
            name: Benchmark(partial(_figure, "calls", count)) for name, count in counts.items()
        }
        yield "Operator calls for each layer and step", rivals

    def sleep(self) -> Comparisons:
        kinds: dict[str, Settings] = {"no hidden predictors": {"mixing.controller": "none"}}
        kinds |= {"asleep": {"mixing.wake_at": 1}, "awake": {"mixing.wake_at": 0}}
        yield "Hidden predictors", self._runs("mnist", _ALONE | {"steps": 68}, kinds, warm_up=20)

    def threads(self) -> Comparisons:
        kinds = {f"{n} thread{'s' * (n > 1)}": {"runtime.threads": n} for n in (1, 2)}
        yield "Threads", self._runs("paper-mnist", _ALONE | {"steps": 35}, kinds)

    def lag(self) -> Comparisons:
        kinds: dict[str, Settings] = {"one process": _ALONE | {"schedule.lag": 0}}
        kinds |= {
            f"lag {lag}, {kind}": {"schedule.lag": lag, "runtime.kind": kind}
            for lag in (0, 1)
            for kind in ("zmq", "torch")
        }
        yield (
            "Groups in their own processes",
            self._runs("mnist", self._spread("zmq", 132), kinds, warm_up=20),
        )

    def pipelining(self) -> Comparisons:
        config = self._config("mnist", self._spread("torch", 45) | _TUNED)
        short, groups = changed(config, {"steps": 15, "schedule.lag": 0}), config.runtime.groups
        for on_ours, words in [(True, "on our kernel"), (False, "with autograd")]:
            rivals = {
                f"{name}, {micro} micro-batches": c.pipelined(short, 3, (name, micro, on_ours))
                for name in ("GPipe", "1F1B")
                for micro in (2, 4, 8)
                if micro >= groups
            }
            for kind in ("torch", "zmq"):
                rivals[f"ours, lag 1, {kind}"] = c.ours(changed(config, {"runtime.kind": kind}), 5)
            yield f"Backpropagation against torch.distributed.pipelining {words}", rivals

    def delays(self) -> Comparisons:
        for kind in ("zmq", "torch"):
            pairs = [(0, 2), (1, 0), (1, 1), (10, 0), (10, 1), (10, 3), (50, 0), (50, 8)]
            kinds = {
                f"{ms} ms, lag {lag}": {"emulate.link_ms": ms, "schedule.lag": lag}
                | ({} if lag else {"steps": 28})
                for ms, lag in pairs
            }
            yield (
                f"Slow links, over {kind}",
                self._runs("mnist", self._spread(kind, 84), kinds, warm_up=20),
            )

    def rollouts(self) -> Comparisons:
        yield from rollouts.comparisons(self._config("popgym", {"steps": 27}))

    def stalls(self) -> Comparisons:
        stalling = self._spread("zmq", 116) | {"emulate.stall_ms": 50, "emulate.stall_share": 0.1}
        kinds = {
            f"{order}, lag {lag}": {"schedule.order": order, "schedule.lag": lag}
            for order, lag in [("fixed", 0), ("fixed", 1), ("fixed", 4), ("eager", 4)]
        }
        yield (
            "A group that stalls 50 ms in one step of ten",
            self._runs("mnist", stalling, kinds, warm_up=20),
        )

    def corrected(self) -> Comparisons:
        """In one process, where a step's time is its compute. The stash is the memory that a
        method takes above its own at lag 0."""
        deep = {"runtime.kind": "sim", "steps": 200} | (
            {} if self.own_config else {"model.layers": 16}
        )
        kinds: dict[str, Settings] = {
            "backpropagation": _SYNCHRONOUS | {"steps": 100},
            "late backpropagation": _LATE | {"steps": 70},
            "corrected, lag 0": {"mixing.controller": "corrected", "schedule.lag": 0, "steps": 70},
            "corrected": {"mixing.controller": "corrected"},
            "refreshed": {"mixing.controller": "refreshed"},
            "refreshed, no heads": {"mixing.controller": "refreshed", "mixing.lambda_true": 1},
        }
        # Whole runs are timed: at a long lag, the first row comes after many batches' work.
        yield "The cost of the rules", self._runs("text", deep, kinds, warm_up=0, fresh=True)

    def wires(self) -> Comparisons:
        yield from links.wires(self._config("text", {"steps": 80}), 40)

    def overhead(self) -> Comparisons:
        yield from overhead.comparisons(self.changes)

    def large(self) -> Comparisons:
        yield from large.comparisons(self.changes)

    def memory(self) -> Comparisons:
        yield from memory.comparisons(self.changes)

    def transformer(self) -> Comparisons:
        wider = {"model.width": 128, "steps": 60} | _LATE
        kinds = {"one process": _ALONE | _SYNCHRONOUS} | {
            f"two groups, lag 1, {kind}": {
                "runtime.kind": kind,
                "runtime.groups": 2,
                "schedule.lag": 1,
            }
            for kind in ("zmq", "torch")
        }
        yield "A transformer on two cores", self._runs("text", wider, kinds, warm_up=10)

    def score(self) -> Comparisons:
        watched = {"task.eval_every": 25, "task.eval_samples": 1000}
        spread = watched | {"runtime.groups": 2}
        recipes = {
            "the paper's recipe, one process": self._config("paper-mnist", watched),
            "tuned backpropagation, lag 1, two groups": self._config("mnist", spread | _TUNED),
            "mnist, lag 1, two groups": self._config("mnist", spread),
        }
        yield (
            "Time to a score of 0.6",
            {name: c.time_to(each, 0.6) for name, each in recipes.items()},
        )

    def growth(self) -> Comparisons:
        base = self._config("paper-mnist", {})
        sizes = {
            "model.width": base.model.width,
            "model.layers": base.model.layers,
            "task.batch": base.task.batch,
        }
        kinds: dict[str, Settings] = {"as shipped": {"steps": 22}}
        kinds |= {f"10 times {key}": {key: 10 * size, "steps": 5} for key, size in sizes.items()}
        yield "Growth", self._runs("paper-mnist", _ALONE, kinds, warm_up=2, fresh=True)
        if not self.own_config:
            # No episode of this environment ends early, so every batch has its full length.
            fixed = _ALONE | {"steps": 3, "task.env": "popgym-RepeatFirstHard-v0"}
            kinds = {f"{n} steps": {"task.env_kwargs": {"max_episode_steps": n}} for n in (80, 800)}
            yield "Episode length", self._runs("paper-escape", fixed, kinds, warm_up=1, fresh=True)

    def checkpoints(self) -> Comparisons:
        for name, every in [("mnist", 50), ("escape", 5)][: 1 if self.own_config else 2]:
            kinds = {"none": {}, f"every {every} steps": {"checkpoint.every": every}}
            timed = self._runs(name, {"steps": 4 * every + every // 2}, kinds, warm_up=every // 2)
            yield f"Checkpoints of {self.own_config or name}", timed

    def startup(self) -> Comparisons:
        bare = c.start_up(["-uc", "import torch; print('!')"], "!")
        loading = "print('!'); from sklearn.datasets import load_digits; load_digits(); print('!')"
        data = c.start_up(["-uc", f"import torch, decoupled; {loading}"], "!")
        first = c.start_up(["-m", "decoupled", "train", "digits", "--set", "steps=2"], "step 1/")
        times = {
            "import torch": bare,
            "to the first step": first,
            "less loading data": lambda: first() - data(),
        }
        yield (
            "Start-up of digits",
            {name: Benchmark(partial(_figure, "ms", t)) for name, t in times.items()},
        )

    def predictions(self) -> Comparisons:
        config = self._config("mnist", self._spread("zmq", 45) | _TUNED)
        job = make_job(config, task := make_task(config))
        costs = cache(lambda: measure_blocks(job, task))

        def predicted(lag: int, groups: Callable[[], list[list[Cost]]]) -> Benchmark:
            lagged = changed(config, {"schedule.lag": lag})
            return Benchmark(
                partial(
                    _figure, "ms", cache(lambda: 1000 * predict_step(lagged, groups(), self.links))
                )
            )

        def as_split() -> list[list[Cost]]:
            return [
                [costs()[number] for number in job.topology.blocks(g)] for g in job.topology.groups
            ]

        def one_layer_each(count: int) -> list[list[Cost]]:
            first, *layers, head = costs()
            layer = Cost._make(map(statistics.median, zip(*layers or [first], strict=True)))
            return [[first], *[[layer]] * (count - 2), [layer, head]]

        rivals = {}
        for lag in (0, 1):
            rivals[f"lag {lag}, measured"] = c.ours(changed(config, {"schedule.lag": lag}), 5)
            rivals[f"lag {lag}, predicted"] = predicted(lag, as_split)
        yield "The virtual clock against real runs", rivals
        yield (
            "PREDICTED: one layer a group, links of {:g} ms and {:g} Gbit/s".format(*self.links),
            {
                f"{count} groups, lag {lag}": predicted(lag, partial(one_layer_each, count))
                for count in (2, 4, 8, 16, 32, 64)
                for lag in (0, 1)
            },
        )

    def _config(self, name: str, own: Settings) -> Config:
        """The user's `--set` wins."""
        return load_config(self.own_config or name, _QUIET | own | self.changes)

    def _spread(self, kind: str, steps: int) -> Settings:
        groups = under_torchrun({}).get("runtime.groups", 2)
        layers = {} if self.own_config else {"model.layers": 3 * groups}
        return {"runtime.groups": groups, "runtime.kind": kind, "steps": steps, **layers}

    def _runs(
        self,
        name: str,
        common: Settings,
        kinds: dict[str, Settings],
        warm_up: int = 5,
        fresh: bool = False,
    ) -> dict[str, Benchmark]:
        configs = {label: changed(self._config(name, common), own) for label, own in kinds.items()}
        return {
            label: c.ours(each, min(warm_up, max(1, each.steps - 2)), fresh=fresh)
            for label, each in configs.items()
        }


def _figure(name: str, measure: Callable[[], float]) -> dict[str, float]:
    return {name: measure()}


SUITES = [name for name in vars(Suites) if not name.startswith("_")]
# These time rivals or recipes that exist only for the shipped networks.
SHIPPED_ONLY = (
    "floor",
    "operators",
    "overhead",
    "transformer",
    "pipelining",
    "score",
    "startup",
    "large",
    "memory",
)
