"""The parts of `corrected`. The formula and its running sums are in `sources.py`."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from decoupled.blocks.stash import Reply, Stash
from decoupled.rules.corrected.advice import on_local_heads
from decoupled.rules.corrected.flat import Flat
from decoupled.rules.corrected.sources import POOR, Agreement, Source
from decoupled.rules.rule import PLAIN_PASSES, Load, Place, Recent, Rule
from decoupled.tensors import Gradients, add_gradients, read_back

SLOWING = 0.25  # the rate is divided by 1 + SLOWING × the mean delay of the update
SETTLED = 0.02  # a λ below this counts as 0, which spares its messages and backward passes
EVERY = 4  # under `mixing.every = auto`, one batch in this many is corrected, unless a head is poor
FIRST_PROBES, PROBE_EVERY = 16, 4  # the corrected batches on which an unused source is measured


class Corrected(Rule):
    """A group follows its local head at once, and adds the smoothed errors of that gradient,
    as the next group's head and then the true gradient reveal them.

    The near and late parts pull back differences, so that each message is, as under any rule,
    what must be added to the one before it. The last group follows the loss itself.
    """

    has_head = is_early = True

    def start(self) -> None:
        if self.place.is_last:
            return
        place, self._flat = self.place, Flat(self.weights())
        self._every = EVERY if self.settings.every == "auto" else self.settings.every
        self._delays = place.near_age - place.own_age, place.late_age - place.own_age
        # Next to the last group, the near estimate is the true gradient already.
        self._farthest = Reply.NEAR if place.group + 2 == place.groups else Reply.TRUE
        self._update: Tensor | None = None
        self._followed: set[str] = set()  # the weights that this step's own part reached
        self._is_stale = False  # whether the sums have changed since the levels were read
        zero = self._flat.zero
        self.state = {
            "near": Source.start(zero),
            "true": Source.start(zero),
            "agreements": [Agreement.start(zero), Agreement.start(zero)],  # of own, and of near
            "levels": {},
        }

    def memory(self, load: Load) -> float:
        """Under `auto` this is the most that it takes: a poor head has every batch corrected.
        The sums, and the vectors of one step, come to about seven copies of the weights."""
        if load.is_last:
            return super().memory(load)
        every = 1 if self.settings.every == "auto" else self.settings.every
        stashed = math.ceil(load.steps / every)
        held = 7 * load.weights + stashed * (load.version + load.graph + load.outputs)
        if every < EVERY:
            return held + stashed * (load.weights + load.outputs)
        # A batch keeps its estimate, and the two means too once a later batch has replaced them.
        return held + (1 + 3 * (load.steps // every)) * load.weights

    def work_in_passes(self, place: Place) -> float:
        """A corrected batch goes back again for its near part, and then for its late part."""
        every = EVERY if self.settings.every == "auto" else self.settings.every
        return PLAIN_PASSES + 2 * min(2, place.groups - 1 - place.group) / every

    def wants(self, step: int, asked: Reply) -> Reply:
        if self.place.is_last:
            return Reply.NOTHING
        if asked == Reply.TRUE:
            return self._farthest
        levels, is_poor = self.state["levels"], self._is_poor
        number, rest = divmod(step, self._every)
        if (rest and not is_poor) or not len(self._flat.zero):
            return Reply.NOTHING
        probes = is_poor or number < FIRST_PROBES or number % PROBE_EVERY == 0

        def is_used(name: str) -> bool:
            setting = getattr(self.settings, name)
            return bool((probes or levels.get(name)) if isinstance(setting, str) else setting)

        if self._farthest == Reply.TRUE and is_used("lambda_true"):
            return Reply.TRUE
        return Reply.NEAR if is_used("lambda_near") else Reply.NOTHING

    def own_part(self, stash: Stash) -> Gradients:
        if self.place.is_last:
            return stash.backward(stash.own_gradient or (), own=True)
        stash.own_gradient = self.head_gradient(stash)
        at_input, named = self.pull_back(stash, stash.own_gradient)
        own, trust = self._flat.join(named, self.state), self.state["levels"].get("trust", 1.0)
        self._update, self._followed = own * trust, set(named)
        if stash.wanted:
            stash.notes = {"trust": own.new_full((), trust)}
            # Each of these notes is as large as the weights. If more batches are corrected than
            # usual, they work out their estimates again, and keep the means in 16 bits.
            is_thrifty = self._every < EVERY or self._is_poor
            stash.notes |= {} if is_thrifty else {"own": own}
            for name in ("near", "true"):
                if isinstance(getattr(self.settings, f"lambda_{name}"), str):  # it adapts
                    mean = self.state[name]["mean"]
                    stash.notes[name] = mean.bfloat16() if is_thrifty else mean
        return at_input

    def near_part(self, stash: Stash, gradients: Gradients) -> Gradients:
        minus_own = tuple(None if g is None else -g for g in stash.own_gradient or ())
        difference = add_gradients(gradients, minus_own)
        at_input, change = self._pull_flat(stash, difference)
        own, notes = self._own(stash), stash.notes
        near = change.add_(own)
        if "own" in notes:
            notes["near estimate"] = near
        else:
            notes |= {f"difference {k}": g for k, g in enumerate(difference) if g is not None}
        own_agreement, near_agreement = map(Agreement, self.state["agreements"])
        if self._farthest == Reply.NEAR or self.settings.lambda_true == 0:
            own_agreement.observe(own, near)
        trust = notes["near trust"] = near_agreement.trust()
        self._observe("near", self._delays[0], stash, (trust * near).sub_(notes["trust"] * own))
        return at_input

    def late_part(self, stash: Stash, gradients: Gradients) -> Gradients:
        if stash.wanted < Reply.TRUE:
            return ()
        at_input, change = self._pull_flat(stash, gradients)
        own, notes = self._own(stash), stash.notes
        if (near := notes.get("near estimate")) is None:
            difference = tuple(notes.get(f"difference {k}") for k in range(len(stash.outputs)))
            near = self._pull_flat(stash, difference)[1].add_(own)
        whole = change.add_(near)
        if self.settings.lambda_true != 0:
            for agreement, estimate in zip(self.state["agreements"], (own, near), strict=True):
                Agreement(agreement).observe(estimate, whole)
        self._observe("true", self._delays[1], stash, whole.sub_(notes["near trust"] * near))
        return at_input

    def conclude(self) -> float:
        if self.place.is_last:
            return 1.0
        if self._is_stale or not self.state["levels"]:
            self.state["levels"], self._is_stale = self._read_levels(), False
        update, self._update, levels = self._update, None, self.state["levels"]
        self.metrics |= levels
        if update is None:  # no batch is left to correct
            return 1.0
        used = [name for name in ("near", "true") if levels.get(f"lambda_{name}")]
        for name in used:
            update.add_(self.state[name]["mean"], alpha=levels[f"lambda_{name}"])
        for name, gradient in self._flat.split(update, self.state).items():
            if used or name in self._followed:
                self.add(name, gradient)
        return 1 / (1 + levels["delay"] * SLOWING)

    def advise(self, recent: Recent) -> Iterator[str]:
        if recent("lambda_near"):
            yield from on_local_heads(self.settings, recent, is_late=any(recent("lag").values()))

    @property
    def _is_poor(self) -> bool:
        """Whether every batch is corrected, since the head explains too little."""
        return self.settings.every == "auto" and self.state["levels"].get("explained", 1) < POOR

    def _read_levels(self) -> dict[str, float]:
        """The trust in the head, each source's λ, and what they make of an update."""
        settings, sources = self.settings, [Source(self.state[k]) for k in ("near", "true")]
        of_own, of_near = map(Agreement, self.state["agreements"])
        # To follow the later source is to slow the group, and so all that the nearer one teaches.
        discount = ((1 + SLOWING * self._delays[0]) / (1 + SLOWING * self._delays[1])) ** 2
        weights = [
            of_own.trust() if settings.lambda_near != 0 else of_own.sums.new_ones(()),
            sources[0].weight(settings.lambda_near, of_own),
            sources[1].weight(settings.lambda_true, of_near, discount),
        ]
        sizes = [of_own.sums[1], *(source.mean @ source.mean for source in sources)]
        numbers = read_back(torch.stack([*weights, *sizes, of_own.explained()]).nan_to_num())
        trust, near, true = numbers[0], *(x * (x >= SETTLED) for x in numbers[1:3])
        energy = [w * w * size for w, size in zip((trust, near, true), numbers[3:6], strict=True)]
        shares = [e / sum(energy) for e in energy] if sum(energy) else [1, 0, 0]
        levels = {"trust": trust, "lambda_near": near}
        levels |= {"explained": numbers[6]} if numbers[3] else {}
        levels |= {"lambda_true": true} if self._farthest == Reply.TRUE else {}
        delay = shares[1] * self._delays[0] + shares[2] * self._delays[1]
        return levels | {"lambda": 1 - shares[0], "delay": delay}

    def _observe(self, name: str, delay: int, stash: Stash, residual: Tensor) -> None:
        """A source's mean spans about as many steps as the source is late."""
        steps = min(stash.step - self.state[name]["step"], self._every)
        rate = min(1.0, steps / max(delay, 1))
        Source(self.state[name]).observe(stash.step, residual, stash.notes.pop(name, None), rate)
        self._is_stale = True

    def _own(self, stash: Stash) -> Tensor:
        if "own" in stash.notes:
            return stash.notes["own"]
        return self._pull_flat(stash, stash.own_gradient or ())[1]

    def _pull_flat(self, stash: Stash, gradients: Gradients) -> tuple[Gradients, Tensor]:
        at_input, named = self.pull_back(stash, gradients)
        return at_input, self._flat.join(named, self.state)
