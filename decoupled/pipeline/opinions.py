"""Second opinions: a rule's questions ride downstream with a batch, and come back with its true
gradient. A group on the way keeps a question's inputs alone, and runs them again for the answer."""

from collections.abc import Sequence

from msgspec.structs import replace

from decoupled.batch import Batch, Nest
from decoupled.blocks.stash import Question, Stash
from decoupled.losses.loss import Loss
from decoupled.rules.rule import Rule
from decoupled.tensors import Gradients, Tensors


def pass_on(stash: Stash, group: int) -> tuple[Question, ...]:
    """The questions that travel with a batch, as the next group must get them. Of its own, the
    group then keeps only the notes."""
    passed = []
    for number, question in enumerate(stash.questions):
        batch = question.batch
        if question.group == group:
            stash.questions[number] = replace(question, batch=Batch())
        else:
            batch = replace(batch, inputs=Nest(_outputs(stash, question)))
        passed.append(Question(question.step, question.group, batch))
    return tuple(passed)


def answer(
    stash: Stash, from_above: Sequence[Gradients], rule: Rule, loss: Loss | None
) -> tuple[Gradients, ...]:
    """Give the rule the answers to its own questions, and return those that go on upstream."""
    answers = []
    for number, question in enumerate(stash.questions):
        gradients = from_above[number] if from_above else ()
        if question.group == rule.place.group:
            rule.second_opinion(question.notes, gradients)
            continue
        answers.append(_at_inputs(stash, question, gradients, loss))
    return tuple(answers)


def _outputs(stash: Stash, question: Question) -> Tensors:
    """Block by block, so that only one block's graph is held beside the batch's own."""
    tensors = question.batch.inputs.tensors
    for block in stash.blocks:
        tensors = Stash.aside([block], question.step).forward(tensors, question.batch.packing)
    return tensors


def _at_inputs(
    stash: Stash, question: Question, gradients: Gradients, loss: Loss | None
) -> Gradients:
    aside = Stash.aside(stash.blocks, question.step)
    aside.labels = question.batch
    aside.forward(question.batch.inputs.tensors, question.batch.packing)
    gradients = loss.opinion(aside.output(), question.step) if loss else gradients
    return aside.backward(gradients, learn=False)
