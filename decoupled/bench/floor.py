"""The floor of the paper's step: each kind of its work, at the best rate that a library reaches."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from decoupled.bench.benchmarks import Benchmark, Figures
from decoupled.config import Config
from decoupled.config.sections.model import ModelConfig
from decoupled.launcher.devices import prepare_process

_SIDE = 1024  # of a product that is large enough to run at the best rate
_CACHED = 1 << 16  # floats that stay in a core's own cache
_TRIES = 8


class Work(NamedTuple):
    """One step of a feed-forward SparseNet, with its predictors fitted before they are used."""

    operations: int  # multiplications and additions, in the layers' matrix products
    tanhs: int
    exps: int
    weights: int  # with the predictors'; Adam reads and writes each, and its two moments


def count_work(model: ModelConfig, batch: int) -> Work:
    q, neurons, later = model.neuron_dim, model.layers * model.width, model.layers - 1
    fan, height, maps = q * model.parents, model.slots * (q + 1), model.slots * q
    policy, predictors = neurons * height * (fan + 1), neurons * maps * (fan + 1)
    # The policy goes forward, and has its gradient and two sums for λ. The predictors predict
    # twice, and have their gradient. Both sweeps go back through every layer but the first.
    products = 4 * policy + 3 * predictors + 2 * later * model.width * height * fan
    tanhs = neurons * maps + later * model.width * q
    exps = neurons * model.slots
    return Work(2 * batch * products, batch * tanhs, batch * exps, policy + predictors)


def benchmarks(config: Config) -> dict[str, Benchmark]:
    work = count_work(config.model, config.task.batch)
    parts = {"products": _products, "tanh and exp": _functions, "Adam's memory traffic": _traffic}

    def turn(*measures: Callable[[Work], Figures]) -> Figures:
        from threadpoolctl import threadpool_limits

        prepare_process(config.runtime.threads)
        with threadpool_limits(config.runtime.threads):
            figures = [measure(work) for measure in measures]
        return {"ms": sum(each["ms"] for each in figures)} if figures[1:] else figures[0]

    each = {name: Benchmark(partial(turn, measure)) for name, measure in parts.items()}
    return each | {"all three": Benchmark(partial(turn, *parts.values()))}


def _products(work: Work) -> Figures:
    array = np.random.default_rng(0).standard_normal((_SIDE, _SIDE), np.float32)
    tensor, other = torch.from_numpy(array), array.copy()
    rate = 2 * _SIDE**3 / _best([lambda: tensor @ tensor, lambda: array @ other])
    return {"ms": 1000 * work.operations / rate, "GFLOP/s": rate / 1e9}


def _functions(work: Work) -> Figures:
    x = np.random.default_rng(0).standard_normal(_CACHED, np.float32)
    out, seconds = np.empty_like(x), 0.0
    for name, count in (("tanh", work.tanhs), ("exp", work.exps)):
        calls = [
            partial(getattr(np, name), x, out=out),
            partial(getattr(torch, name), torch.from_numpy(x), out=torch.from_numpy(out)),
        ]
        seconds += count / _CACHED * _best(calls * 10)
    return {"ms": 1000 * seconds, "millions/s": (work.tanhs + work.exps) / seconds / 1e6}


def _traffic(work: Work) -> Figures:
    """As much memory as Adam's, so that it fits the same caches, is read and written in place."""
    array = np.ones(3 * work.weights, np.float32)
    seconds = _best([torch.from_numpy(array).neg_, partial(np.negative, array, out=array)])
    return {"ms": 1000 * seconds, "GB/s": 2 * array.nbytes / seconds / 1e9}


def _best(calls: Sequence[Callable[[], object]]) -> float:
    """The seconds of the fastest call."""
    times = []
    for call in [*calls] * _TRIES:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)
