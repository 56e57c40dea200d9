"""Proximal policy optimisation (Schulman et al., 2017)."""

import math
from typing import Any

import torch
from torch import Tensor

from decoupled.losses.reinforce import PolicyLoss
from decoupled.tensors import Named, Tensors

# Clipping leaves the ratio of a bad action unbounded, and old rollouts can make it huge.
LARGEST_RATIO = 10.0


class PPO(PolicyLoss):
    """The clipped objective. The network gives the logits and then the value, if it has one.

    The targets are `action`, its `log_pi` when it was played, its `advantage` and the `return`.
    """

    def forward(self, outputs: Tensors, targets: Any, mask: Tensor | None) -> Named:
        settings, advantage = self.settings.loss, targets["advantage"]
        logits, value = self.read_out(outputs).tensor_split([self.policy.outputs], 1)
        log_pi, entropy = self.policy.assess(logits, targets["action"])
        log_ratio = (log_pi - targets["log_pi"]).clamp(max=math.log(LARGEST_RATIO))
        ratio = log_ratio.exp()
        clipped = ratio.clamp(1 - settings.clip, 1 + settings.clip)
        gain = torch.minimum(ratio * advantage, clipped * advantage).mean()
        error, entropy = (value - targets["return"][:, None]).square().sum(1).mean(), entropy.mean()
        loss = settings.value * error - gain - settings.entropy * entropy
        with torch.no_grad():
            kl, share = (ratio - 1 - log_ratio).mean(), (ratio != clipped).to(loss.dtype).mean()
        return {"loss": loss, "entropy": entropy, "value_loss": error, "kl": kl, "clipped": share}
