"""Which downstream blocks a local head copies.

A head is the rest of the network with its repetitive middle left out: the next blocks, every
block that changes the shapes, and the last. So it fits any output and any loss.
"""

from collections.abc import Sequence

from decoupled.blocks.plan import Plan

_LIGHT = 0.05  # of the dearest block's parameters: an activation or a normalisation


def choose_copies(plans: Sequence[Plan], start: int, depth: int) -> tuple[int, ...]:
    """The numbers of the blocks for a head that stands in for `plans[start:]`."""
    last = len(plans) - 1
    largest = max((plan.parameters for plan in plans[start:] if plan.repeats), default=0)

    def is_light(number: int) -> bool:
        plan = plans[number]
        return plan.parameters <= (_LIGHT * largest if plan.repeats else 0)

    heavy = [number for number in range(start, last) if not is_light(number)]
    needed = {*heavy[:depth], last, *(n for n in range(start, last) if not plans[n].repeats)}
    kept, follows, last_heavy = [], True, max(heavy, default=-1)
    for number in range(start, last + 1):
        if number in needed or not is_light(number):
            follows = number in needed
        # A light block goes with the one before it, but for a final normalisation.
        if follows or (number > last_heavy and plans[number].parameters):
            kept.append(number)
    return tuple(kept)


def head_cost(plans: Sequence[Plan], heads: Sequence[Sequence[int]], depth: int) -> float:
    """What the dearest head costs beyond `depth` layers, in layers. A layer is the dearest block
    that repeats or, if none does, the dearest but the last."""
    costs = [plan.cost for plan in plans if plan.repeats and plan.parameters]
    layer = max(costs or [plan.cost for plan in plans[:-1]], default=0)
    dearest = max((sum(plans[number].cost for number in head) for head in heads), default=0)
    return dearest / (layer or 1) - depth
