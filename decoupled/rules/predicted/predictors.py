"""The hidden predictors: a SparseNet layer's, and one for any module's output."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.func import functional_call

from decoupled.errors import InputError
from decoupled.optimisation.optimisers import Optimiser
from decoupled.optimisation.weights import Weights
from decoupled.sparsenet.kernels import Signal, Trace
from decoupled.sparsenet.weights import NeuronWeights


class NeuronPredictor:
    """p = Σ_s alpha_s (A'_s u + b'_s), with u and alpha as constants."""

    def __init__(self, weights: NeuronWeights, epsilon: float) -> None:
        self._neurons, self.epsilon = weights, epsilon
        self.weights: Weights = weights

    def predict(self, view: Sequence[Trace]) -> Tensor:
        return self._neurons.kernel.predict(
            self._neurons.wiring, self._neurons.values["neurons"], view
        )

    def pull_back(self, view: Sequence[Trace], gradient: Tensor) -> None:
        self._neurons.add_signal(Signal(view, gradient))

    def moments(self, view: Sequence[Trace], received: Tensor, predicted: Tensor) -> Tensor:
        return self._neurons.kernel.moments(self._neurons.wiring, view, received, predicted)


class FeaturePredictor:
    """Runs a module on each position of a block's output: [..., features] to [..., features].

    The view is that output, as [features, positions, samples].
    """

    epsilon = 1e-12

    def __init__(self, module: nn.Module, optimiser: Optimiser) -> None:
        self._module = module
        self.weights = Weights({k: v.detach() for k, v in module.named_parameters()}, optimiser)

    def predict(self, view: Tensor) -> Tensor:
        return self._run(self.weights.values, view)

    def pull_back(self, view: Tensor, gradient: Tensor) -> None:
        leaves = {k: v.detach().requires_grad_() for k, v in self.weights.values.items()}
        with torch.enable_grad():
            self._run(leaves, view).backward(gradient)
        for name, leaf in leaves.items():
            if leaf.grad is not None:
                self.weights.add(name, leaf.grad)

    def moments(self, view: Tensor, received: Tensor, predicted: Tensor) -> Tensor:
        """Autograd gives no per-sample parameter gradients, so these are of the output's."""
        w = nn.functional.normalize(received, dim=1)
        e = nn.functional.normalize(predicted, dim=1) - w
        each = [(e * other).sum((1, 2)) for other in (e, w)]
        return torch.stack(each + [(e.sum(2) * other.sum(2)).sum(1) for other in (e, w)])

    def _run(self, values: dict[str, Tensor], view: Tensor) -> Tensor:
        features = view.permute(2, 1, 0)
        output = functional_call(self._module, values, (features,))
        if output.shape != features.shape:
            raise InputError(
                f"mixing.predictor turned {list(features.shape)} into {list(output.shape)}; "
                "it must keep the shape"
            )
        return output.permute(2, 1, 0)


def linear_predictor(features: int) -> nn.Module:
    """Linear in the normalised features, and zero at the start."""
    linear = nn.Linear(features, features)
    for parameter in linear.parameters():
        nn.init.zeros_(parameter)
    return nn.Sequential(nn.RMSNorm(features, elementwise_affine=False), linear)
