import numpy as np
import pytest
import torch
from torch import distributions

from decoupled.losses.distributions import Bernoulli, Categorical, Gaussian

ORACLES = [
    (Categorical([3, 3]), lambda x: distributions.Categorical(logits=x.view(-1, 2, 3))),
    (Bernoulli(6), lambda x: distributions.Bernoulli(logits=x)),
    (Gaussian(6), lambda x: distributions.Normal(x[:, :3], x[:, 3:].exp())),
]


@pytest.mark.parametrize(("policy", "oracle"), ORACLES)
def test_a_distribution_equals_pytorchs(policy, oracle):
    logits = torch.tensor([[0.5, -1, 1.5, 0.2, -0.7, -0.1]], dtype=torch.float64).repeat(8000, 1)
    action = torch.from_numpy(policy.sample(logits.numpy(), np.random.default_rng(0)))
    log_pi, entropy = policy.assess(logits, action)
    torch.testing.assert_close(log_pi, oracle(logits).log_prob(action.double()).sum(1))
    torch.testing.assert_close(entropy, oracle(logits).entropy().sum(1))
    assert abs(log_pi.mean() + entropy[0]) < 0.05  # the draws follow it too
    assert policy.mode(logits[:1].numpy()).tolist() == oracle(logits[:1]).mode.tolist()


@pytest.mark.parametrize("policy", [Categorical([3]), Bernoulli(3)])
def test_a_logit_of_minus_infinity_acts_as_a_very_low_one(policy):
    def assess(low):
        logits = torch.tensor([[0.3, low, -0.2]]).repeat(50, 1).requires_grad_()
        action = policy.sample(logits.detach().numpy(), np.random.default_rng(0))
        log_pi, entropy = policy.assess(logits, torch.from_numpy(action))
        return log_pi, entropy, torch.autograd.grad((log_pi + 5 * entropy).sum(), logits)

    torch.testing.assert_close(assess(-torch.inf), assess(-1e3))
