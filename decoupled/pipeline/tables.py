"""A trained embedding that is tied to a later block's weight, as a language model's read-out is.

Each block that uses the table holds it, and only the last of them, its keeper, steps it. A
copy's group sends the keeper the rows of its gradient that are not zero. How the copy then
follows the keeper depends on the run:

- At lag 0 it must be exact. A copy that only looks up a batch's tokens asks for their rows as the
  batch comes. Any other gets the whole table after each update.
- At a lag it asks in each step for the rows that it has used, and for as many more in
  rotation, and takes them in when a gradient sent at that time would have come.

Groups in between pass the messages on.
"""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import torch
from torch import Tensor

from decoupled.blocks.block import Block
from decoupled.blocks.stash import Stash
from decoupled.losses.supervised import SupervisedLoss
from decoupled.optimisation.weights import Weights
from decoupled.pipeline import messages as m
from decoupled.pipeline.job import Job
from decoupled.pipeline.node import Node, Waiting
from decoupled.tensors import Tensors

_AFTER_THE_LAST = 1 << 62  # in place of a step
_Kind = TypeVar("_Kind", m.RowGradient, m.Rows)


@dataclass
class _Tie:
    """One copy of a table, and its keeper. Blocks and groups are given by their numbers."""

    name: str
    block: int
    group: int
    keeper: int
    keepers_group: int
    is_exact: bool  # whether the copy has the keeper's values in every forward pass
    asks_by_batch: bool
    delay: int  # steps from a request for rows to their use, if it is not exact
    is_whole: bool = True  # whether every row of a copy that `asks_by_batch` is the keeper's
    # Its gradients from after the last batch went forward, as the numbers of rows and the rows.
    held: list[tuple[Tensor, Tensor]] = field(default_factory=list)
    awaited: deque[int] = field(default_factory=deque)  # the steps of its unanswered requests


class Tables:
    """A group's part in keeping each tied table and its copies together."""

    def __init__(
        self,
        node: Node,
        job: Job,
        group: int,
        blocks: Sequence[Block],
        stashes: Mapping[int, Stash],
    ) -> None:
        self._node, self._group, self._stashes = node, group, stashes
        self._is_supervised = _is_supervised(job)
        self._blocks = dict(zip(job.topology.blocks(group), blocks, strict=True))
        ties = _ties(job)
        self._copies = [tie for tie in ties if tie.group == group]
        self._kept = [tie for tie in ties if tie.keepers_group == group]
        self._rotation = math.prod(job.outline.signature.shapes[0])  # about a batch's tokens

    def resume(self) -> None:
        """A checkpoint holds the rows that had come and were not yet due."""
        for tie in self._copies:
            waiting = self._node.inbox[m.Rows]
            tie.awaited.extend(rows.step for rows in waiting if _is_about(rows, tie))

    def take(self, message: m.RowGradient | m.RowRequest | m.Rows) -> None:
        """Keep a message that is for this group, or send it one group further."""
        if message.group == self._group:
            self._node.inbox[type(message)].append(message)
        else:
            self._node.send(self._group + (1 if message.group > self._group else -1), message)

    def answer(self, steps: int) -> None:
        """The requests for the tables as they are after that many steps."""
        requests = self._node.inbox[m.RowRequest]
        for request in [each for each in requests if each.step <= steps]:
            requests.remove(request)
            tie = next(tie for tie in self._kept if _is_about(request, tie))
            table, rows = self._blocks[tie.keeper].weights.values[tie.name], request.rows
            values = table if rows is None else table[rows]
            self.take(m.Rows(request.step, tie.group, tie.block, tie.name, rows, values))

    def before_forward(self, inputs: Tensors) -> Waiting[None]:
        for tie in (tie for tie in self._copies if tie.asks_by_batch and not tie.is_whole):
            table = self._table(tie)
            whole = (x for x in inputs if not (x.is_floating_point() or x.is_complex()))
            tokens = torch.cat([x.flatten().to(table.device, torch.long) for x in whole])
            self._ask(tie, self._node.step, tokens.clamp(0, len(table) - 1).unique())
            yield from self._take_in(tie, self._node.step)

    def before_step(self) -> Waiting[None]:
        """Move the gradients of the copies that are not exact to their keepers. This goes by the
        batches, since groups at a lag make their updates at different steps."""
        yield from self._exchange(is_exact=False)

    def before_update(self, share: float, *, is_draining: bool) -> Waiting[None]:
        """The same for the exact copies. Once the batches have ended, groups at a lag take
        different numbers of steps, so their gradients wait for `finish`, each times its `share`."""
        for tie in (tie for tie in self._copies if is_draining and not tie.is_exact):
            rows, values = _rows_of(self._take_gradient(tie))
            if rows is not None and values is not None:
                tie.held.append((rows, values * share))
        yield from self._exchange(is_exact=True)

    def after_step(self) -> Waiting[None]:
        self.answer(steps := self._node.step + 1)
        for tie in self._copies:
            yield from self._take_in(tie, steps if tie.is_exact else steps - tie.delay)

    def before_saving(self) -> Waiting[None]:
        """Afterwards no message about rows is on its way to this group's copies."""
        for tie in self._copies:
            if not tie.is_whole:
                self._ask(tie, self._node.step, None)
                yield from self._take_in(tie, self._node.step)
                tie.is_whole = True
            for step in tie.awaited:
                yield from self._arrival(m.Rows, tie, step)

    def finish(self, descend: Callable[[list[Weights]], Waiting[None]]) -> Waiting[None]:
        """Apply the gradients that are left, and make every copy the same as its keeper."""
        for tie in (tie for tie in self._copies if not tie.is_exact):
            rows, values = _rows_of(self._take_held(tie))
            self._ask(tie, _AFTER_THE_LAST, None)
            address = tie.keepers_group, tie.block, tie.name
            self.take(m.RowGradient(_AFTER_THE_LAST, *address, rows, values))
        late = [tie for tie in self._kept if not tie.is_exact]
        for tie in late:
            yield from self._add_gradient(tie, _AFTER_THE_LAST)
        keepers = [self._blocks[n].weights for n in sorted({tie.keeper for tie in late})]
        if keepers := [weights for weights in keepers if weights.gradients()]:
            yield from descend(keepers)
        self.answer(_AFTER_THE_LAST if late else self._node.step)
        for tie in self._copies:
            yield from self._take_in(tie, _AFTER_THE_LAST)
        yield from self.before_saving()
        # A copy beside its keeper follows it at every step, this last one too.
        for tie in (tie for tie in self._copies if tie.keepers_group == self._group and late):
            self._ask(tie, _AFTER_THE_LAST, None)
            self.answer(_AFTER_THE_LAST)
            yield from self._take_in(tie, _AFTER_THE_LAST)

    def _exchange(self, *, is_exact: bool) -> Waiting[None]:
        step = self._node.step
        for tie in (tie for tie in self._copies if tie.is_exact == is_exact):
            rows, values = _rows_of(self._take_gradient(tie))
            # The request goes first, so that the keeper has it by the time that it steps.
            if tie.asks_by_batch:
                tie.is_whole = False
            else:
                self._ask(tie, step + 1, None if is_exact else self._wanted(tie, rows))
            self.take(m.RowGradient(step, tie.keepers_group, tie.block, tie.name, rows, values))
        for tie in (tie for tie in self._kept if tie.is_exact == is_exact):
            yield from self._add_gradient(tie, step)

    def _take_gradient(self, tie: _Tie) -> Tensor | None:
        return self._blocks[tie.block].weights.gradients().pop(tie.name, None)

    def _take_held(self, tie: _Tie) -> Tensor | None:
        if not tie.held:
            return None
        total = torch.zeros_like(self._table(tie))
        while tie.held:
            total.index_add_(0, *tie.held.pop(0))
        return total

    def _table(self, tie: _Tie) -> Tensor:
        return self._blocks[tie.block].weights.values[tie.name]

    def _wanted(self, tie: _Tie, used: Tensor | None) -> Tensor:
        table, count = self._table(tie), self._rotation
        start = self._node.step * count % len(table)
        rows = torch.arange(start, start + min(count, len(table)), device=table.device) % len(table)
        return rows if used is None else torch.cat([rows, used]).unique()

    def _ask(self, tie: _Tie, steps: int, rows: Tensor | None) -> None:
        tie.awaited.append(steps)
        self.take(m.RowRequest(steps, tie.keepers_group, tie.block, tie.name, rows))

    def _take_in(self, tie: _Tie, steps: int) -> Waiting[None]:
        """The answers to the requests for the table after up to that many steps."""
        block = self._blocks[tie.block]
        while tie.awaited and tie.awaited[0] <= steps:
            answer = yield from self._arrival(m.Rows, tie, tie.awaited.popleft())
            self._node.inbox[m.Rows].remove(answer)
            is_free = block.context.recipe.in_place or not self._is_in_use()
            table = self._table(tie) if is_free else self._table(tie).clone()
            table[... if answer.rows is None else answer.rows] = answer.values
            block.weights.values = block.weights.values | {tie.name: table}

    def _is_in_use(self) -> bool:
        """Whether a batch in flight, or an episode under way, may need the tables as they are."""
        return not (self._is_supervised and all(s.is_forgotten for s in self._stashes.values()))

    def _add_gradient(self, tie: _Tie, step: int) -> Waiting[None]:
        message = yield from self._arrival(m.RowGradient, tie, step)
        self._node.inbox[m.RowGradient].remove(message)
        if message.rows is not None and message.values is not None:
            weights = self._blocks[tie.keeper].weights
            if (own := weights.gradients().get(tie.name)) is None:
                own = torch.zeros_like(weights.values[tie.name])
            weights.gradients()[tie.name] = own.index_add(0, message.rows, message.values)

    def _arrival(self, kind: type[_Kind], tie: _Tie, step: int) -> Waiting[_Kind]:
        def found() -> list[_Kind]:
            return [x for x in self._node.inbox[kind] if x.step == step and _is_about(x, tie)]

        yield from self._node.until(found)
        return found()[0]


def _ties(job: Job) -> list[_Tie]:
    """In the order of the copies' blocks, so that their gradients are summed alike in any split."""
    plans, topology, config = job.network.plans, job.topology, job.config
    group_of = {block: group for group in topology.groups for block in topology.blocks(group)}
    keepers = {name: block for block, plan in enumerate(plans) for name in plan.tables}
    is_synchronous = config.schedule.lag == 0
    # Only then does every batch come whole, and after the update before it.
    may_ask = is_synchronous and _is_supervised(job) and config.optimiser.accumulate == 1
    ties = []
    for block, plan in enumerate(plans):
        for name, only_looks_up in plan.tables.items():
            if (keeper := keepers[name]) != block:
                group, other = group_of[block], group_of[keeper]
                is_exact = is_synchronous or group == other
                asks = may_ask and only_looks_up and group == 0 != other
                delay = job.schedule(group).ages.late - job.schedule(other).ages.late + 1
                ties.append(_Tie(name, block, group, keeper, other, is_exact, asks, delay))
    return ties


def _is_supervised(job: Job) -> bool:
    return job.outline.loss.kind.endswith(f":{SupervisedLoss.__name__}")


def _rows_of(gradient: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
    """The numbers of the rows that are not zero, and those rows."""
    if gradient is None:
        return None, None
    rows = gradient.any(1).nonzero()[:, 0]
    return rows, gradient[rows]


def _is_about(message: m.AboutRows, tie: _Tie) -> bool:
    return (message.block, message.name) == (tie.block, tie.name)
