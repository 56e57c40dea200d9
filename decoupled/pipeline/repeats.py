"""Tensors that a second opinion would send over a link for the second time.

A question about a batch often holds the very outputs, or the masks, that the batch went forward
with. So both ends of a link hold the batches that the sender's rule may ask about, and such a
tensor is only named. This changes no number, and so a checkpoint needs none of it: after a resume
the ends hold nothing, and the tensors travel.
"""

from collections.abc import Mapping

import torch
from msgspec.structs import replace
from torch import Tensor

from decoupled.batch import Nest
from decoupled.pipeline.messages import Activation
from decoupled.tensors import Tensors, is_dense, packed


class Repeats:
    """One group's memory of the batches that it has sent, and of those that it has been sent."""

    def __init__(self, late_age: int) -> None:
        self._late_age = late_age
        self._sent: dict[int, Tensors] = {}
        self._received: dict[int, Tensors] = {}

    def left_out(self, message: Activation, *, may_ask: bool) -> Activation:
        """The message without what the next group holds. With `may_ask`, it will hold this too."""
        blanks = {
            (number, k): x.new_empty(0)
            for number, question in enumerate(message.questions)
            for k, x in enumerate(question.batch.inputs.tensors)
            if any(_is_same(x, sent) for sent in self._sent.get(question.step, ())[k : k + 1])
        }
        # A batch's last question is asked in its late part, and leaves in the step after.
        self._sent = {s: x for s, x in self._sent.items() if s + self._late_age >= message.step}
        if may_ask and message.last:
            self._sent[message.step] = message.batch.inputs.tensors
        if not (blanks or self._sent):
            return message
        return replace(_with(message, blanks), repeats=tuple(blanks), held=tuple(self._sent))

    def put_back(self, message: Activation) -> Activation:
        """The message as it was before `left_out`. Messages must be given in the order sent."""
        questions, held = message.questions, self._received
        tensors = {(number, k): held[questions[number].step][k] for number, k in message.repeats}
        held[message.step] = message.batch.inputs.tensors
        self._received = {step: held[step] for step in message.held}
        return _with(message, tensors) if tensors else message


def _with(message: Activation, tensors: Mapping[tuple[int, int], Tensor]) -> Activation:
    """Tensors are given by the number of the question, and their place among its inputs."""
    questions = []
    for number, question in enumerate(message.questions):
        own = enumerate(question.batch.inputs.tensors)
        inputs = Nest(tuple(tensors.get((number, k), x) for k, x in own))
        questions.append(replace(question, batch=replace(question.batch, inputs=inputs)))
    return replace(message, questions=tuple(questions))


def _is_same(a: Tensor, b: Tensor) -> bool:
    """Bit for bit. To compare values on a GPU would wait for it, so there only addresses count."""
    if any(x.layout is not torch.strided or x.is_conj() or x.is_neg() for x in (a, b)):
        return False
    if (a.dtype, a.shape, a.stride()) != (b.dtype, b.shape, b.stride()) or not is_dense(a):
        return False
    if a.is_cpu:
        return torch.equal(packed(a).view(torch.uint8), packed(b).view(torch.uint8))
    return a.data_ptr() == b.data_ptr()
