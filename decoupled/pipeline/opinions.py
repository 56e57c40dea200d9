"""Second opinions: a rule's questions ride downstream with a batch, and come back with its true
gradient. A group on the way keeps a question's inputs alone, and runs them again for the answer."""

from collections.abc import Sequence

from msgspec.structs import replace

from decoupled.batch import Batch, Nest
from decoupled.blocks.stash import Question, Stash
from decoupled.losses.loss import Loss
from decoupled.rules.rule import Rule
from decoupled.tensors import Gradients


def pass_on(stash: Stash, group: int) -> tuple[Question, ...]:
    """The questions that travel with a batch, as the next group must get them. Of its own, the
    group then keeps only the notes."""
    passed = []
    for number, question in enumerate(stash.questions):
        batch = question.batch
        if question.group == group:
            stash.questions[number] = replace(question, batch=Batch())
        else:
            batch = replace(batch, inputs=Nest(_through(stash, question).outputs))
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
        aside = _through(stash, question)
        gradients = loss.opinion(aside.output(), question.step) if loss else gradients
        answers.append(aside.backward(gradients, learn=False))
    return tuple(answers)


def _through(stash: Stash, question: Question) -> Stash:
    aside = Stash.aside(stash.blocks, question.step)
    aside.labels = question.batch
    aside.forward(question.batch.inputs.tensors, question.batch.packing)
    return aside
