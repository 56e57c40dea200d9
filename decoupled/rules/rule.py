"""The interface of a rule: what a group does with each part of a batch's gradient."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from msgspec.structs import replace
from torch import Tensor

from decoupled.batch import Nest
from decoupled.blocks.block import Block
from decoupled.blocks.stash import Question, Reply, Stash
from decoupled.config.sections.mixing import MixingConfig
from decoupled.tensors import Gradients, Named, State, Tensors

if TYPE_CHECKING:
    from decoupled.rules.local_head import LocalHead

Recent = Callable[[str], dict[str, float]]  # a metric's mean over a run's second half, by group
PLAIN_PASSES = 3.0  # forward, back to the inputs, and back to the weights


class Place(NamedTuple):
    """Where a group stands in the pipeline. Ages are in steps since a batch's forward pass."""

    group: int
    groups: int
    own_age: int
    near_age: int
    late_age: int
    early: bool  # whether own parts go upstream at once, as the near parts of the group before

    @property
    def is_last(self) -> bool:
        return self.group == self.groups - 1


class Load(NamedTuple):
    """The sizes that a group's memory follows from. All but the counts are in bytes."""

    group: int
    is_last: bool
    steps: int  # the batches in flight besides the newest
    weights: int  # those that it trains
    version: int  # of those weights, if a batch in flight needs its own; else 0
    graph: int  # of one batch, with its outputs
    block: int  # the largest block's share of that
    inputs: int
    outputs: int
    features: int  # of its first output
    neurons: int  # the outputs of all its SparseNet layers


class Rule:
    """Which gradient a group follows. As it stands, it is backpropagation with stashed weights.

    Give a subclass as `mixing.controller`. Each group makes one, with `mixing.options` as the
    keyword arguments. In each step the group calls the parts that are due, then `conclude`, and
    steps its optimiser on what the rule has added. A part takes the gradients at the group's
    outputs, and returns those at its inputs, which go upstream. None or () is a zero gradient.

    Attributes:
        place: `group`, `groups`, and the ages at which the parts are due.
        step: The group's step. A gradient's age is `self.step - stash.step`.
        state: Tensors and JSON values, in lists and dicts, which checkpoints keep.
        metrics: Numbers or one-element tensors, logged for the step in which they are set.
        settings: The config's `mixing` section.
    """

    # What the rule asks of the run. `configure` may set these.
    needs_targets = False  # every group gets a batch's targets, and waits for them to start on it
    has_head = False  # every group but the last has a local head; this needs the targets
    is_early = False  # the own part is a synthetic gradient for the group before
    retains = True  # a batch may be pulled back more than once
    momentum = 1.0  # the most that Adam's first beta may be, in every group but the last
    starts_late = False  # a group's schedule of rates begins only when its first late part is due
    defers = False  # at lag 0, a late part has the same effect if it comes after later batches
    predicts = False  # `equip` gives blocks predictors, which have weights of their own
    rehearses = False  # a first backward pass fits those predictors to the batch

    settings: MixingConfig
    place: Place
    step: int
    state: State
    metrics: dict[str, float | Tensor]

    # For a subclass to override.

    def configure(self, settings: MixingConfig, head_cost: float) -> None:
        """Called first, and also by the coordinator, which only reads the attributes above.

        `head_cost` is what the dearest local head would cost beyond the layers that it is meant
        to copy, in such layers.
        """
        self.settings = settings

    def start(self) -> None:
        """Called once the group's weights exist. A checkpoint may then replace `state`."""

    def wants(self, step: int, asked: Reply) -> Reply:
        """What must come back for a batch, given what the group before has asked of this one."""
        return Reply.TRUE

    def own_part(self, stash: Stash) -> Gradients:
        """The batch has gone forward, and nothing has come back yet."""
        return stash.backward((), own=True) if self.place.early else ()

    def near_part(self, stash: Stash, gradients: Gradients) -> Gradients:
        """The next group's own part has come."""
        return stash.backward(gradients)

    def late_part(self, stash: Stash, gradients: Gradients) -> Gradients:
        """The true gradient has come, less any near part."""
        return stash.backward(gradients, own=not self.place.early)

    def may_ask(self, step: int) -> bool:
        """Whether `ask` may be called about a batch that is going forward. If so, the next group
        holds the batch's outputs, and a question that repeats them is that much shorter."""
        return False

    def second_opinion(self, notes: Named, gradients: Gradients) -> None:
        """The answer to `ask` has come."""

    def conclude(self) -> float:
        """The step's parts are done. Returns a factor on the learning rate."""
        return 1.0

    def equip(self, block: Block) -> None:
        """Give a newly built block any predictor that the rule needs."""

    def memory(self, load: Load) -> float:
        """The bytes that a group holds besides its weights, their gradients and optimiser, its
        local head, its batches' inputs, and one batch's graph."""
        return load.steps * (load.version + load.graph)

    def work_in_passes(self, place: Place) -> float:
        """For the split: a group's work on a batch, in forward passes through its blocks and
        without any local head's own. A backward pass counts as two."""
        return PLAIN_PASSES

    def describe(self) -> str:
        """What a run's opening lines say after the rule's name."""
        return ""

    def advise(self, recent: Recent) -> Iterator[str]:
        """Sentences for `decoupled diagnose`, from what a run has logged."""
        yield from ()

    # For a subclass to call.

    def weights(self) -> Named:
        """The group's trained weights as they are now. Do not change them in place."""
        return {key: block.weights.values[name] for key, (block, name) in self._owners.items()}

    def add(self, name: str, gradient: Tensor) -> None:
        """Add to the gradient on which one of `weights()` will be stepped."""
        block, own = self._owners[name]
        block.weights.add(own, gradient.to(block.weights.values[own].dtype))

    def pull_back(self, stash: Stash, gradients: Gradients) -> tuple[Gradients, Named]:
        """A backward pass that adds nothing: the gradients at the inputs, and at the weights."""
        return stash.gradients(gradients, own=not self.place.early)

    def head_gradient(self, stash: Stash) -> Gradients:
        """The local head's gradient at the group's outputs. The head learns from the batch too."""
        assert self.head, "this group has no local head"
        gradients, stash.counted = self.head.gradient(stash.output(), stash.step)
        return gradients

    def ask(self, stash: Stash, outputs: Tensors, notes: Named) -> None:
        """Ask for the true gradient that a batch would have had with other outputs. The question
        goes downstream with the next batch, trains nothing, and needs the targets."""
        batch = replace(stash.labels, inputs=Nest(outputs), packing=stash.packing)
        self.questions.append(Question(stash.step, self.place.group, batch, notes))

    # For the group to call.

    def join(self, place: Place, blocks: Sequence[Block], head: "LocalHead | None") -> None:
        self.place, self.head, self.step = place, head, 0
        self.state, self.metrics = getattr(self, "state", {}), {}
        self.questions: list[Question] = []  # asked, and not yet sent
        self._owners = {f"{b.name}/{name}": (b, name) for b in blocks for name in b.trained()}
        self.start()
