"""Cutting a sequence of blocks into groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from decoupled.blocks.plan import Plan
from decoupled.config.keys import nearest
from decoupled.errors import InputError


@dataclass(frozen=True)
class ModulePlan(Plan):
    """A block of a user's model."""

    starts: tuple[str, ...] = ()  # the submodules that begin where it does


def split_blocks(plans: Sequence[Plan], groups: int, given: Sequence[int | str]) -> tuple[int, ...]:
    """The number of blocks in each group. `given` is the setting `runtime.split`."""
    names = [entry for entry in given if isinstance(entry, str)]
    if not names:
        return balance([plan.cost for plan in plans], groups, [int(size) for size in given])
    if len(names) < len(given):
        raise InputError("runtime.split takes numbers of blocks, or names, but not both")
    numbers = {
        name: number
        for number, plan in enumerate(plans)
        for name in (plan.name, *(plan.starts if isinstance(plan, ModulePlan) else ()))
    }
    for name in names:
        if name not in numbers:
            guess = nearest(name, list(numbers))[0]
            raise InputError(f"runtime.split: no block starts at {name!r}; did you mean {guess!r}?")
    bounds = [0, *(numbers[name] for name in names), len(plans)]
    sizes = tuple(end - start for start, end in pairwise(bounds))
    if min(sizes) < 1:
        raise InputError(
            f"runtime.split = {names} leaves a group empty; name the submodule that starts each "
            "group after the first, in the order in which they run"
        )
    return sizes


def balance(costs: Sequence[float], groups: int, given: Sequence[int] = ()) -> tuple[int, ...]:
    """The number of blocks in each group, so that the costs are as even as can be.

    The head shares a group with the last layer unless there are groups to spare.
    """
    if groups > len(costs):
        raise InputError(
            f"runtime.groups = {groups}, but the network has only {len(costs)} blocks; "
            f"it must be from 1 to {len(costs)}"
        )
    if given and sum(given) != len(costs):
        raise InputError(f"runtime.split = {list(given)} must add up to the {len(costs)} blocks")
    if given or groups == len(costs):
        return tuple(given) or (1,) * groups
    return most_even(costs, [1.0] * groups, [0.0] * (len(costs) + 1))


def most_even(
    costs: Sequence[float], passes: Sequence[float], extra: Sequence[float]
) -> tuple[int, ...]:
    """For a `Workload`, with the head and the last layer in one group.

    Dynamic programming on the sum of the groups' work to the 8th power, which the busiest group
    dominates and the others still break ties in.
    """
    joined = [*costs[:-2], costs[-2] + costs[-1]]
    before = np.concatenate([[0], np.cumsum(np.add(joined, 1e-9))])
    scale, ends = len(passes) / before[-1], range(1, len(before))
    before, after = before * scale, np.array([*extra[:-2], extra[-1]]) * scale
    best, starts = np.where(before == 0, 0, np.inf), []
    for own in passes:
        options = [best[:e] + (own * (before[e] - before[:e]) + after[e]) ** 8 for e in ends]
        starts.append([0, *(int(option.argmin()) for option in options)])
        best = np.array([np.inf, *(option.min() for option in options)])
    sizes, end = [], len(joined)
    for start in reversed(starts):
        sizes.append(end - start[end])
        end = start[end]
    return (*sizes[:0:-1], sizes[0] + 1)
