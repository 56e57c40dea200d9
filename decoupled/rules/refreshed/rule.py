"""The parts of `refreshed`. A group runs a batch again on today's weights, and pulls back

    g_now = g + k (h_now - h) C,

where h is the output that it sent, g the late gradient of h, and C is from `curvature.py`. Control
engineers know this as a Smith predictor.
"""

from collections.abc import Iterable, Iterator
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from decoupled.blocks.stash import Reply, Stash
from decoupled.config.sections.mixing import MixingConfig
from decoupled.errors import InputError
from decoupled.rules.refreshed import curvature
from decoupled.rules.refreshed.curvature import as_rows, from_rows
from decoupled.rules.rule import PLAIN_PASSES, Load, Place, Recent, Rule
from decoupled.seeds import generator
from decoupled.tensors import Gradients, Named, Tensors

ASK_EVERY = 16  # batches to a pair of second opinions, or four for each late group if that is more
DECAY = 0.8  # of the sums that s is fitted from, for each pair
NUDGE = 0.02  # of an output's mean size: the Δh of the first pair, before the group has moved
LARGEST_SHARE = 1.0  # of its gradient's norm; beyond that, a linear estimate says little
MIXED = 0.5  # λ, where there are heads; the late gradient and the head count the same
DEAREST_HEAD = 1.0  # a dearer head, as with a language model's read-out, is not worth its cost
_WORKED_ON = 4  # copies of the outputs, in a correction or in a pair of questions


class Change(NamedTuple):
    """What has become of one of a batch's outputs. The tensors are [rows, features]."""

    late: Tensor  # g
    curved: Tensor  # Δh C / unit²
    unit: Tensor  # of C, as a float64 number


class Refreshed(Rule):
    """Corrects each late gradient for how far the group's output has moved since, and mixes it
    with the gradient of a local head: update = (1 - λ) own + λ refreshed.

    A batch in flight holds only its inputs and outputs. k is `damping` times the factor s that
    best explains the second opinions, so it follows the scale of the loss.

    Args:
        damping: At 1 the correction is the best estimate; more than that learns better.
        momentum: The most that Adam's first beta may be in a late group, since momentum is a
            delay of its own.
    """

    needs_targets, retains = True, False

    def __init__(self, damping: float = 2.5, momentum: float = 0.5) -> None:
        are_numbers = isinstance(damping, int | float) and isinstance(momentum, int | float)
        if not (are_numbers and damping >= 0 and 0 <= momentum <= 1):
            raise InputError("mixing.options: damping is a number from 0, and momentum from 0 to 1")
        self._damping, self.momentum = damping, momentum

    def configure(self, settings: MixingConfig, head_cost: float) -> None:
        super().configure(settings, head_cost)
        usual = MIXED if head_cost <= DEAREST_HEAD else 1.0
        self._lambda = usual if isinstance(settings.lambda_true, str) else settings.lambda_true
        self.has_head = self._lambda < 1
        self.starts_late = not self.has_head  # or its warm-up and its highest rates would be lost

    def describe(self) -> str:
        if self.has_head:
            return f"with local heads, and λ = {self._lambda:g}"
        return "with no local heads" + ", which would cost too much" * (
            self.settings.lambda_true != 1
        )

    def start(self) -> None:
        place = self.place
        self._is_late = place.late_age > place.own_age and not place.is_last
        self._ask_every = _batches_to_a_turn(place)
        self.state = {"curvatures": {}, "probed": False}

    def memory(self, load: Load) -> float:
        """Each group before this one asks pairs of questions, whose inputs and answers wait here.
        A late group runs them block by block beside a batch's graph. The last runs them after the
        batch's backward pass, which frees the graph of anything but SparseNet's layers."""
        waiting = 4 * load.group * load.inputs
        if load.is_last:
            left = load.graph if load.neurons else load.outputs + min(load.graph, load.weights)
            return super().memory(load) + waiting + left * bool(load.group)
        own = (load.steps + _WORKED_ON) * load.outputs + curvature.size(load.features)
        return own + waiting + load.block * bool(load.group) if load.steps else 0

    def work_in_passes(self, place: Place) -> float:
        is_followed = self._lambda > 0
        # A second opinion goes forward, forward again (but in the last group) and to the inputs.
        asking = place.group * (is_followed and place.near_age > place.own_age)
        opinions = 2 * asking / _batches_to_a_turn(place) * (2 if place.is_last else 3)
        if place.is_last:
            return PLAIN_PASSES + opinions
        is_late = place.late_age > place.own_age
        again = is_followed if is_late else self.has_head
        return 1 + again + 2 * (self.has_head + is_followed) + opinions

    def wants(self, step: int, asked: Reply) -> Reply:
        return Reply.TRUE if self._lambda or self.place.is_last else Reply.NOTHING

    def may_ask(self, step: int) -> bool:
        return (
            self._is_late and self._lambda > 0 and (self._is_turn(step) or not self.state["probed"])
        )

    def own_part(self, stash: Stash) -> Gradients:
        if self.head:
            own = _scaled(self.head_gradient(stash), 1 - self._lambda)
            (stash if self._is_late else stash.rerun()).backward(own)
        if self._is_late:
            outputs = _activations(stash)
            stash.notes |= {f"output {k}": h for k, h in outputs.items()}
            if not self.state["probed"] and stash.wanted:
                self.state["probed"] = True
                nudged = (_nudged(h) if k in outputs else h for k, h in enumerate(stash.outputs))
                self._ask_pair(stash, tuple(nudged))
            stash.forget()
        return ()

    def late_part(self, stash: Stash, gradients: Gradients) -> Gradients:
        if self.place.is_last:
            return super().late_part(stash, gradients)
        self.metrics["lambda_true"] = self._lambda
        if self._is_late:
            again = stash.rerun()
            gradients, stash = self._refresh(stash, again.outputs, gradients), again
        # The weights get their share, and the group before gets the whole.
        return _scaled(stash.backward(_scaled(gradients, self._lambda)), 1 / self._lambda)

    def second_opinion(self, notes: Named, gradients: Gradients) -> None:
        """s = <g(h_now) - g(h), Δh> / <Δh C, Δh>. Both gradients are from the same weights
        downstream, or else the way that those adapt to Δh would hide the curvature."""
        sums = notes["decay"].new_zeros(2)
        for k, answer in enumerate(gradients):
            state, direction = self.state["curvatures"].get(str(k), {}), notes.get(f"direction {k}")
            if answer is not None and direction is not None and curvature.fits(state, direction):
                g = as_rows(answer)
                direction = direction * g.any(1, keepdim=True)
                bend = (
                    _dot(curvature.times(state, direction), direction) * state["unit"].double() ** 2
                )
                rise = _dot(g, direction) * notes.get("sign", 1)
                sums = sums + torch.stack([rise, bend / 2]).nan_to_num(0, 0, 0)
        self.state["sums"] = sums + notes["decay"] * self.state.get("sums", 0)

    def advise(self, recent: Recent) -> Iterator[str]:
        shares = recent("correction")
        if not shares:
            yield "No late gradient has been refreshed, as none is late or none is followed."
            return
        yield (
            "Each late gradient is corrected for how far its group has moved since; "
            f"the corrections are up to {max(shares.values()):.0%} of a gradient."
        )
        if max(shares.values()) > 0.6 * LARGEST_SHARE:
            yield "That is far for a linear estimate, so lower schedule.lag or the learning rate."
        if set(recent("lambda_true").values()) == {1}:
            yield (
                "From scratch, local heads usually help: set mixing.controller=refreshed and "
                "mixing.lambda_true=0.5."
            )

    def _refresh(self, stash: Stash, outputs: Tensors, gradients: Gradients) -> Gradients:
        changes = {
            k: self._change(k, g, stash.notes[f"output {k}"], outputs[k], stash.step)
            for k, g in enumerate(gradients)
            if g is not None and f"output {k}" in stash.notes
        }
        if not changes:
            return gradients
        if self._is_turn(stash.step):
            self._ask_pair(stash, outputs)
        factor, refreshed = self._factor(list(changes.values())), list(gradients)
        for k, (late, curved, unit) in changes.items():
            refreshed[k] = from_rows(late + curved * (factor * unit.square()), outputs[k])
        return tuple(refreshed)

    def _change(self, number: int, g: Tensor, then: Tensor, now: Tensor, step: int) -> Change:
        if then.shape != now.shape:
            raise InputError(
                f"group {self.place.group}'s output went from {list(then.shape)} to "
                f"{list(now.shape)} on the same inputs, so its late gradient no longer fits; "
                "cut the model elsewhere, or set mixing.controller=corrected"
            )
        state, late = self.state["curvatures"].setdefault(str(number), {}), as_rows(g)
        curvature.observe(state, late, step)
        moved = _moved(then, now).mul_(late.any(1, keepdim=True))  # a row with no g is padding
        return Change(late, curvature.times(state, moved), state["unit"].double())

    def _is_turn(self, step: int) -> bool:
        """Whether the group asks about that batch. Groups take turns, to spread the work."""
        return (step - self.place.group) % self._ask_every == 1

    def _ask_pair(self, stash: Stash, now: Tensors) -> None:
        """About a batch's outputs as they were sent, and then about `now`."""
        sent = {
            k: stash.notes[key] for k in range(len(now)) if (key := f"output {k}") in stash.notes
        }
        moved = {f"direction {k}": _moved(h, now[k]) for k, h in sent.items()}
        one = torch.ones((), dtype=torch.float64, device=now[0].device)
        then = tuple(sent.get(k, h) for k, h in enumerate(now))
        self.ask(stash, then, moved | {"decay": DECAY * one, "sign": -one})
        self.ask(stash, now, moved | {"decay": one})

    def _factor(self, changes: list[Change]) -> Tensor:
        """k, as a float64 number."""
        late = _total(_square(c.late) for c in changes)
        curved = _total(_square(c.curved) * c.unit**4 for c in changes)
        whole = (late / curved).sqrt().nan_to_num(0, 0, 0)  # gives a correction g's norm
        rise, bend = self.state["sums"] if "sums" in self.state else whole.new_zeros(2)
        fitted = (rise / bend).nan_to_num(0, 0, 0).clamp(min=0)
        factor = (self._damping * fitted).minimum(LARGEST_SHARE * whole)
        self.metrics["correction"] = (factor / whole).nan_to_num(0)
        return factor


def _batches_to_a_turn(place: Place) -> int:
    return max(ASK_EVERY, 4 * (place.groups - 1))


def _activations(stash: Stash) -> dict[int, Tensor]:
    """The outputs that the group computes, by number: not a weight or an input that it hands on."""
    inputs = [x for chunk in stash.tapes[0].inputs for x in chunk]
    given = {x.data_ptr() for x in (*inputs, *stash.weights().values())}
    real = {k: h for k, h in enumerate(stash.outputs) if h.is_floating_point() and h.numel()}
    return {k: h for k, h in real.items() if h.data_ptr() not in given}


def _moved(then: Tensor, now: Tensor) -> Tensor:
    """Δh = h_now - h, as rows. An infinite output is a mask, and does not move."""
    return (as_rows(now) - as_rows(then)).nan_to_num_(0, 0, 0)


def _nudged(h: Tensor) -> Tensor:
    signs = torch.from_numpy(generator(0, "nudge").choice([-1.0, 1.0], h.shape)).to(h)
    return h + NUDGE * h.nan_to_num(0, 0, 0).abs().mean() * signs


def _scaled(gradients: Gradients, factor: float) -> Gradients:
    return gradients if factor == 1 else tuple(None if g is None else g * factor for g in gradients)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(dtype=torch.float64)


def _square(a: Tensor) -> Tensor:
    return torch.linalg.vector_norm(a, dtype=torch.float64).square()


def _total(numbers: Iterable[Tensor]) -> Tensor:
    return reduce(torch.add, numbers)
