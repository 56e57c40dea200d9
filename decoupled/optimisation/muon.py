"""Muon for any block: orthogonalised momentum for matrices, and AdamW for the rest."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from decoupled.optimisation.matrices import Matrices, as_one_matrix, matrices_among
from decoupled.tensors import Named

_DEFAULTS: dict[str, Any] = {"adjust_lr_fn": "match_rms_adamw"}  # so that one rate suits both


def muon(
    parameters: Named,
    embeddings: Collection[str],
    as_matrices: Matrices | None,
    lr: float,
    in_bfloat16: bool,
    **options: Any,
) -> list[Optimizer]:
    """`options` are those of `torch.optim.Muon`, and AdamW's `betas`. With `in_bfloat16`, plain
    matrices go to PyTorch's own class, whose bfloat16 products are slow on most CPUs."""
    betas = options.pop("betas", (0.9, 0.999))
    hidden, rest = matrices_among(parameters, embeddings, as_matrices)
    matrices = [p for p in hidden if p.ndim == 2 and in_bfloat16 and not as_matrices]
    stacks = [p for p in hidden if p not in {*matrices}]
    plain = torch.optim.Muon([{"params": matrices}], lr, **_DEFAULTS | options)
    decay = plain.defaults["weight_decay"]
    return [
        plain,
        StackedMuon(stacks, plain.defaults, as_matrices or as_one_matrix),
        torch.optim.AdamW([{"params": rest}], lr, betas, weight_decay=decay),
    ]


class StackedMuon(Optimizer):
    """`torch.optim.Muon` takes only 2-d tensors. This takes a convolution's kernel as one matrix,
    and a SparseNet layer as a matrix for each neuron."""

    def __init__(self, parameters: list[Tensor], defaults: dict[str, Any], split: Matrices) -> None:
        super().__init__([{"params": parameters}], dict(defaults))
        self._split = split

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        for p in group["params"]:
            if p.grad is not None:
                mean = self.state[p].setdefault("momentum_buffer", torch.zeros_like(p))
                mean.lerp_(p.grad, 1 - group["momentum"])
                ahead = p.grad.lerp(mean, group["momentum"]) if group["nesterov"] else mean
                pieces = [_update(stack, group).flatten() for stack in self._split(ahead)]
                p.mul_(1 - group["lr"] * group["weight_decay"])
                p.sub_(torch.cat(pieces).view(p.shape), alpha=group["lr"])


def _update(stack: Tensor, group: dict[str, Any]) -> Tensor:
    """Newton-Schulz, X ← (a + b A + c A²) X with A = X Xᵀ, takes singular values towards 1."""
    (a, b, c), (rows, columns) = group["ns_coefficients"], stack.shape[1:]
    x = stack.mT if rows > columns else stack
    x = x / torch.linalg.matrix_norm(x, keepdim=True).clamp(min=group["eps"])
    for _ in range(group["ns_steps"]):
        gram = x @ x.mT
        x = x.baddbmm(gram.baddbmm(gram, gram, beta=b, alpha=c), x, beta=a)
    gains = {"match_rms_adamw": 0.04 * max(rows, columns), "spectral_unclamped": rows / columns}
    gain = gains.get(group["adjust_lr_fn"], max(1, rows / columns)) ** 0.5
    return gain * (x.mT if rows > columns else x)
