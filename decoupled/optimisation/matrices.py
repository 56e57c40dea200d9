"""A block's parameters as matrices, for the optimisers that step a matrix as a whole."""

from collections.abc import Callable, Collection

from torch import Tensor

from decoupled.tensors import Named

# Gives a flat tensor's elements, in order, as stacks [matrices, rows, columns].
Matrices = Callable[[Tensor], list[Tensor]]


def as_one_matrix(weights: Tensor) -> list[Tensor]:
    """A convolution's kernel has a row for each output channel."""
    return [weights.flatten(1)[None]]


def matrices_among(
    parameters: Named, embeddings: Collection[str], as_matrices: Matrices | None
) -> tuple[list[Tensor], list[Tensor]]:
    """The parameters that are stepped as matrices, and the rest."""
    chosen: list[Tensor] = []
    rest: list[Tensor] = []
    for name, p in parameters.items():
        is_chosen = as_matrices or (name not in embeddings and _is_matrix(p))
        (chosen if is_chosen else rest).append(p)
    return chosen, rest


def _is_matrix(parameter: Tensor) -> bool:
    """A single row or column, such as a table of positions [1, time, width], is not."""
    return parameter.ndim > 1 and 1 < len(parameter) < parameter.numel()
