"""Proximal policy optimisation (Schulman et al., 2017)."""

import math
from typing import Any

import torch
from torch import Tensor

from decoupled.batch import Batch
from decoupled.losses.distributions import Categorical, share_out
from decoupled.losses.reinforce import PolicyLoss
from decoupled.tensors import Gradients, Named, Tensors

# Clipping leaves the ratio of a bad action unbounded, and old rollouts can make it huge.
LARGEST_RATIO = 10.0


class PPO(PolicyLoss):
    """The clipped objective. The network gives the logits and then the value, if it has one.

    The targets are `action`, its `log_pi` when it was played, its `advantage` and the `return`.
    """

    def forward(self, outputs: Tensors, targets: Any, mask: Tensor | None) -> Named:
        logits, value = self.read_out(outputs).tensor_split([self.policy.outputs], 1)
        log_pi, entropy = self.policy.assess(logits, targets["action"])
        return self._objective(log_pi, entropy, value - targets["return"][:, None], targets)[0]

    def gradient(self, batch: Batch, step: int) -> tuple[Gradients, Named]:
        """For one softmax it is written out, with the samples last. A CPU is several times slower
        at sums over a short last axis, and autograd would add a tenth to the time of a run."""
        policy, output = self.policy, self.read_out(batch.inputs.tensors).detach()
        is_plain = type(self) is PPO and output.dtype == self.context.dtype
        if not (is_plain and isinstance(policy, Categorical) and len(policy.sizes) == 1):
            return super().gradient(batch, step)
        assert batch.targets is not None
        settings, targets, samples = self.settings.loss, batch.targets.tree(), len(output)
        logits, value = output.T.contiguous().tensor_split([policy.outputs])
        logs, action = logits.log_softmax(0), targets["action"].T  # [actions or 1, samples]
        pi, finite = logs.exp(), logs.nan_to_num(math.nan, neginf=0)
        miss = value - targets["return"]
        entropy = -(pi * finite).sum(0)
        metrics, slope = self._objective(logs.gather(0, action)[0], entropy, miss.T, targets)
        at_logits = pi * (slope + settings.entropy * (finite + entropy))
        at_logits.scatter_(0, action, at_logits.gather(0, action) - slope)
        gradient = torch.cat([at_logits, 2 * settings.value * miss]).div_(samples).T
        return share_out(gradient, batch.inputs.tensors, self.options.get("readout", ())), metrics

    def _objective(
        self, log_pi: Tensor, entropy: Tensor, miss: Tensor, targets: Named
    ) -> tuple[Named, Tensor]:
        """The metrics, and the slope of each sample's gain in its `log_pi`. `miss` is the value's
        error, [samples, 1], or [samples, 0] for a network with no value."""
        settings, advantage = self.settings.loss, targets["advantage"]
        uncapped = log_pi - targets["log_pi"]
        log_ratio = uncapped.clamp(max=math.log(LARGEST_RATIO))
        ratio = log_ratio.exp()
        clipped = ratio.clamp(1 - settings.clip, 1 + settings.clip)
        plain = ratio * advantage
        gain = torch.minimum(plain, clipped * advantage)
        error, entropy = miss.square().sum(1).mean(), entropy.mean()
        loss = settings.value * error - gain.mean() - settings.entropy * entropy
        with torch.no_grad():
            kl, share = (ratio - 1 - log_ratio).mean(), (ratio != clipped).to(loss.dtype).mean()
            slope = gain * ((gain == plain) & (log_ratio == uncapped))
        metrics = {"loss": loss, "entropy": entropy, "value_loss": error}
        return metrics | {"kl": kl, "clipped": share}, slope
