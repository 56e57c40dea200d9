"""REINFORCE: the policy gradient of sampled actions, for episodes and for the bandit."""

from functools import cached_property
from typing import Any

import msgspec
import torch
from torch import Tensor

from decoupled.batch import Batch
from decoupled.losses.distributions import Distribution, read_out
from decoupled.losses.loss import Loss, Scores
from decoupled.sparsenet.block import kernel_of
from decoupled.sparsenet.kernels import Kernel
from decoupled.tensors import Gradients, Named, Tensors


class PolicyLoss(Loss):
    """A loss on sampled actions. Its options are their distribution's fields, and a `readout`."""

    @cached_property
    def policy(self) -> Distribution:
        return msgspec.convert(self.options, Distribution)

    def read_out(self, outputs: Tensors) -> Tensor:
        return read_out(outputs, self.options.get("readout", ()), self.context.dtype)


class Reinforce(PolicyLoss):
    """The loss -mean(advantage log π + bonus entropy). The targets are `action` and `advantage`."""

    @property
    def bonus(self) -> float:
        return self.settings.loss.entropy

    def forward(self, outputs: Tensors, targets: Any, mask: Tensor | None) -> Named:
        log_pi, entropy = self.policy.assess(self.read_out(outputs), targets["action"])
        gain = targets["advantage"] * log_pi + self.bonus * entropy
        if mask is None:
            return {"loss": -gain.mean(), "entropy": entropy.mean()}
        count = mask.sum()
        return {"loss": -(gain * mask).sum() / count, "entropy": (entropy * mask).sum() / count}


class RewardModel(Loss):
    """The bandit's loss for a local head: an output is the log-odds that its action pays."""

    def forward(self, outputs: Tensors, targets: Any, mask: Tensor | None) -> Named:
        taken, reward = outputs[0].gather(1, targets["action"][:, None])[:, 0], targets["reward"]
        return {"loss": torch.nn.functional.binary_cross_entropy_with_logits(taken, reward)}


class BanditLoss(Reinforce):
    """REINFORCE on one action. The targets are `action` and `reward`, or a trial's labels."""

    @property
    def bonus(self) -> float:
        """A predictor at the output adds the entropy bonus itself, before the reward is known."""
        return 0.0 if self.settings.is_predicted else super().bonus

    def forward(self, outputs: Tensors, targets: Any, mask: Tensor | None) -> Named:
        reward = targets["reward"]
        advantage = reward - reward.mean() if self.settings.loss.baseline else reward
        played = {"action": targets["action"][:, None], "advantage": advantage}
        return super().forward(outputs, played, mask)

    def gradient(self, batch: Batch, step: int) -> tuple[Gradients, Named]:
        """Autograd would take 35 operators. Triton takes one launch, and any other kernel can do
        without autograd if there is no entropy bonus."""
        kernel, (logits, *others) = self._kernel, batch.inputs.tensors
        is_plain = type(self) is BanditLoss and batch.mask is None and not others
        fits = logits.shape[1:] == (self.policy.outputs,) and logits.dtype == self.context.dtype
        is_written_out = kernel.name == "triton" or (fits and not self.bonus)
        if not (is_plain and is_written_out) or batch.targets is None:
            return super().gradient(batch, step)
        targets = batch.targets.tree()
        if kernel.name != "triton":
            return self._without_bonus(logits, targets["action"][:, None], targets["reward"])
        gradient, loss, entropy = kernel.routines.bandit_gradient(
            logits.T, targets["action"], targets["reward"], self.settings.loss.baseline, self.bonus
        )
        return (gradient.T,), {"loss": loss, "entropy": entropy}

    def score(self, outputs: Tensors, targets: Any) -> Scores:
        chance = outputs[0].softmax(1).gather(1, targets[:, None])[:, 0]
        return Scores(chance, torch.ones_like(chance), torch.full_like(chance, torch.nan))

    def for_local_head(self) -> Loss:
        return RewardModel(self.context, self.options, self.unflatten, self.settings)

    def _without_bonus(
        self, logits: Tensor, action: Tensor, reward: Tensor
    ) -> tuple[Gradients, Named]:
        """The operators of autograd's backward pass that do not give zero, so its very bits."""
        advantage = (reward - reward.mean() if self.settings.loss.baseline else reward)[:, None]
        log_pi = logits.detach().log_softmax(1)
        at_log_pi = torch.zeros_like(log_pi).scatter_(1, action, advantage * (-1 / len(reward)))
        gradient = torch.ops.aten._log_softmax_backward_data(at_log_pi, log_pi, 1, log_pi.dtype)
        loss = -(advantage * log_pi.gather(1, action)).mean()
        entropy = -(log_pi.exp() * log_pi.nan_to_num(neginf=0.0)).sum(1).mean()
        return (gradient,), {"loss": loss, "entropy": entropy}

    @cached_property
    def _kernel(self) -> Kernel:
        return kernel_of(self.context)
