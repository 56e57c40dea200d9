"""The paper's exact example: a network of experts, on which synthetic gradients have 2^(d-k)
times less error than backpropagation.

The states are the corners of {-1, +1}^d, each with a parameter block and a Jacobian of its own.
Each expert reads k coordinates. Its synthetic gradient is the mean of its feedback over all states
that agree on those coordinates.
"""

import itertools
from typing import Annotated, Literal

import msgspec
import numpy as np

from decoupled.config.keys import Settings
from decoupled.config.values import as_list, folded
from decoupled.errors import InputError
from decoupled.seeds import generator
from decoupled.studies.file import Study, take_seeds
from decoupled.studies.grid import require_distinct

_Dimension = Annotated[int, msgspec.Meta(ge=1, le=16)]
_SWEPT = ("case", "d", "k")
_RESAMPLES = 2000


class Sweep(msgspec.Struct, forbid_unknown_fields=True):
    case: list[Literal[1, 2, 3]]  # added noise; feedback that is dropped; noise of a hidden scale
    d: list[_Dimension]
    k: list[_Dimension]
    trials: Annotated[int, msgspec.Meta(ge=2, le=1_000_000)] = 200
    experts: Annotated[int, msgspec.Meta(ge=1, le=100)] = 5
    seed: Annotated[int, msgspec.Meta(ge=0)] = 0


def read_sweep(study: Study, changes: Settings) -> Sweep:
    if study.config or study.methods:
        raise InputError("an expert study trains nothing, so it takes no config and no methods")
    changes = dict(changes)
    if seeds := take_seeds(changes):
        changes["seed"] = seeds
    settings: Settings = {}
    for layer in (study.grid | study.set, changes):
        if len({folded(key) for key in layer}) < len(layer):
            raise InputError(f"a key is given twice among {', '.join(layer)}")
        settings |= {folded(key): as_list(value) for key, value in layer.items()}
    single = {key: values for key, values in settings.items() if key not in _SWEPT}
    for key, values in single.items():
        if key in Sweep.__struct_fields__ and len(values) != 1:
            raise InputError(f"an expert study takes one value of {key}, not {values}")
    try:
        first = {key: next(iter(values), None) for key, values in single.items()}
        sweep = msgspec.convert(settings | first, Sweep, strict=False)
    except msgspec.ValidationError as error:
        raise InputError(
            f"the expert study takes {', '.join(Sweep.__struct_fields__)}: {error}"
        ) from None
    for key in _SWEPT:
        require_distinct(key, getattr(sweep, key))
    if not (sweep.case and any(k <= d for k in sweep.k for d in sweep.d)):
        raise InputError("the expert study is empty: it needs a case, and a k that is at most a d")
    return sweep


def run_sweep(sweep: Sweep) -> list[dict[str, float]]:
    """The ratio of the two mean errors, with a 95% bootstrap interval over the trials."""
    rows = []
    for case, d, k in itertools.product(sweep.case, sweep.d, sweep.k):
        if k <= d:
            draws = generator(sweep.seed, "expert", case, d, k)
            errors = np.array(
                [_trial(draws, case, d, k, sweep.experts) for _ in range(sweep.trials)]
            )
            resampled = np.array(
                [draws.choice(errors, len(errors)).sum(0) for _ in range(_RESAMPLES)]
            )
            low, high = np.quantile(resampled[:, 0] / resampled[:, 1], [0.025, 0.975])
            ratio = errors[:, 0].sum() / errors[:, 1].sum()
            found = {"ratio": ratio, "low": low, "high": high, "theory": 2 ** (d - k)}
            rows.append({"case": case, "d": d, "k": k, **found})
    return rows


def _trial(draws: np.random.Generator, case: int, d: int, k: int, experts: int) -> list[float]:
    """The squared errors of backpropagation and of the synthetic gradient."""
    bits = (np.arange(2**d)[:, None] >> np.arange(d)) & 1
    jacobians = draws.standard_normal((2**d, d, d), np.float32) / d**0.5
    misses = np.zeros((2**d, 2, d), np.float32)  # of each estimator's gradient at the input
    for _ in range(experts):
        reads = draws.choice(d, k, replace=False)
        (a, beta), (b, gamma) = draws.normal(0, k**-0.5, (2, k)), draws.normal(0, 0.1, 2)
        clean = (2 * bits[:, reads] - 1) @ (a - beta) + b - gamma
        if case == 2:
            seen = 2 * clean * (draws.random(2**d) < 0.5)
        else:
            seen = clean + (draws.normal() if case == 3 else 1) * draws.normal(0, 0.5, 2**d)
        cell = bits[:, reads] @ (1 << np.arange(k))
        synthetic = (np.bincount(cell, seen) / 2 ** (d - k))[cell]
        misses[:, :, reads] += np.stack([seen - clean, synthetic - clean], 1)[:, :, None] * a
    return np.square(misses @ jacobians / 2**d).sum((0, 2), np.float64).tolist()
