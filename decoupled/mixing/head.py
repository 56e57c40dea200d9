"""The head predictor: the paper's idea at the terminal gradient, where the noise is largest.

A reward model gives each action's expected reward Q from the head's input. The expected gradient
at the logits, p = -π (Q - <π, Q>) / n, is then known before any reward arrives.
"""

import torch
from torch import Tensor

from decoupled.config.settings import MixingConfig
from decoupled.mixing.controllers import DECAY, sampling_moments
from decoupled.mixing.mixer import Ends, Feedback, Prediction
from decoupled.optimisation.weights import Weights
from decoupled.tensors import State


class LinearRewards:
    """Q_a = w_a · f + b."""

    IMITATION = 0.0  # weight of a cross-entropy from the policy to the action with the best Q

    def __init__(self, state: State) -> None:
        self.state = state

    def predict(self, features: Tensor) -> Tensor:
        return self.state["w"] @ features + self.state["b"]

    def learn(self, features: Tensor, chosen: Tensor, reward: Tensor) -> None:
        """`chosen` is one-hot, [actions, samples]."""
        state = self.state
        if state["late"] == 1:
            state["b"] = reward.mean()
        miss = reward - (self.predict(features) * chosen).sum(0)
        state["w"] = state["w"].addmm(chosen * miss, features.T, alpha=0.02)
        state["b"] = state["b"] + max(1 / state["late"], 0.02) * miss.mean()


class SoftmaxRewards(LinearRewards):
    """Q = b + span softmax(w f). It assumes that each context has one right action.

    b and span are the running regression of the reward on the chosen action's softmax, so the
    model learns the noise rate instead of being told it.
    """

    def predict(self, features: Tensor) -> Tensor:
        return self.state["b"] + self.state["span"] * self._logits(features).softmax(0)

    def learn(self, features: Tensor, chosen: Tensor, reward: Tensor) -> None:
        ascent = self._ascent(self._logits(features), chosen, reward)
        self.state["w"] = self.state["w"].addmm(ascent, features.T, alpha=1.5)

    def _logits(self, features: Tensor) -> Tensor:
        return self.state["w"] @ features

    def _ascent(self, logits: Tensor, chosen: Tensor, reward: Tensor) -> Tensor:
        """Refit b and span, and return the direction in which the logits should move."""
        state, seen, right = self.state, self.state["late"], logits.softmax(0)
        share = (right * chosen).sum(0)
        batch = torch.stack([share, reward, share * share, share * reward]).mean(1)
        state["means"] = state["means"].lerp(batch, max(1 / seen, 0.005))
        x, y, xx, xy = state["means"]
        prior = 3 / (len(reward) * min(seen, 200))
        state["span"] = ((xy - x * y + 0.1 * prior) / (xx - x * x + prior)).clamp(min=0.02)
        state["b"] = y - state["span"] * x
        miss = (reward - state["b"] - state["span"] * share) * share.sqrt()
        return (chosen - right) * miss


class ClusterRewards(SoftmaxRewards):
    """It also assumes that each action is right equally often, on contexts that form a cluster.

    So it learns from the contexts themselves, which carry no noise. Offsets keep every action in
    use, and once rewards have named the clusters, its entropy is lowered, which moves the borders
    into the gaps between them.
    """

    BALANCE, SHARPNESS, RAMP_STEPS = 0.5, 0.07, 300
    # The policy gradient vanishes for an action that the policy has dropped; this term does not.
    IMITATION = 0.005

    def _logits(self, features: Tensor) -> Tensor:
        return super()._logits(features) + self.state["offsets"]

    def _ascent(self, logits: Tensor, chosen: Tensor, reward: Tensor) -> Tensor:
        state, log_right = self.state, logits.log_softmax(0)
        right = log_right.exp()
        state["offsets"] = state["offsets"] - self.BALANCE * (right.mean(1, True) - 1 / len(right))
        weight = self.SHARPNESS * min(1, state["late"] / self.RAMP_STEPS)
        return super()._ascent(logits, chosen, reward) + weight * _slope(right, log_right)


def _slope(shares: Tensor, values: Tensor) -> Tensor:
    """The gradient of <shares, values> at the logits of which `shares` is the softmax."""
    return shares * (values - (shares * values).sum(0))


class HeadMixer:
    """One λ for all logits. It leans on the true gradient if Q is wrong and rewards are clean."""

    weights: Weights | None = None
    # A λ below this counts as 0, which spares every hidden layer a second backward pass.
    NEGLIGIBLE = 0.05

    def __init__(self, settings: MixingConfig, entropy: float) -> None:
        self._settings, self._entropy = settings, entropy
        self._state: State = {}

    @property
    def _rewards(self) -> LinearRewards:
        models = {"linear": LinearRewards, "softmax": SoftmaxRewards, "clusters": ClusterRewards}
        return models[self._settings.head](self._state)

    def predict(self, view: Ends, step: int) -> Prediction:
        state, (inputs, logits) = self._state, view
        if not state:
            self._start(view)
        state["early"] += 1
        state["mean"] = state["mean"].lerp(inputs.mean(1), max(1 / state["early"], 0.01))
        log_pi = logits.log_softmax(0)
        pi, rewards = log_pi.exp(), self._rewards
        expected = rewards.predict(self._features(inputs))
        bonus = _slope(pi, -self._entropy * log_pi)
        if rewards.IMITATION and state["late"]:
            best = torch.zeros_like(pi).scatter_(0, expected.argmax(0, keepdim=True), 1.0)
            bonus += rewards.IMITATION * (best - pi)
        # From ascent on a sum to the gradient of a mean loss, as [actions, 1, samples].
        predicted, bonus = (
            (part / -pi.shape[1])[:, None] for part in (_slope(pi, expected), bonus)
        )
        opaque = state["read"] == 0
        lam = (state["lambda"] * (not opaque)).expand(len(logits))
        return Prediction(predicted, lam, opaque=opaque, bonus=bonus)

    def fit(self, view: Ends, prediction: Prediction, feedback: Feedback) -> None:
        """The reward model learns in `observe`: fitted before, it would predict its own noise."""

    def observe(self, view: Ends, prediction: Prediction, feedback: Feedback) -> None:
        action, reward = feedback.targets["action"], feedback.targets["reward"]
        state, (inputs, logits), samples = self._state, view, len(action)
        state["late"] += 1
        chosen = torch.zeros_like(logits).scatter_(0, action[None], 1.0)
        self._rewards.learn(self._features(inputs), chosen, reward)
        if self._settings.head_lambda == "adaptive" and samples > 1:
            assert prediction.received is not None
            w = prediction.received[:, 0]
            pair = torch.stack([prediction.predicted[:, 0] - w, w])  # [(e, w), actions, samples]
            whole = (pair.flatten(0, 1) @ inputs.T).view(2, -1)
            each = (pair * pair[0]).sum(1) @ inputs.square().sum(0)
            _, c, miss = sampling_moments(torch.cat([each, whole @ whole[0]]), samples)
            state["c"], state["miss"] = c.lerp(state["c"], DECAY), miss.lerp(state["miss"], DECAY)
            state["lambda"] = (1 + state["c"] / state["miss"].clamp(min=1e-30)).clamp(0, 1)

    def gauges(self) -> dict[str, Tensor]:
        return {"lambda": self._state["lambda"]} if self._state else {}

    def read(self, gauges: dict[str, float]) -> None:
        if gauges and self._settings.head_lambda == "adaptive":
            self._state["read"] = gauges["lambda"] * (gauges["lambda"] >= self.NEGLIGIBLE)

    def state(self) -> State:
        return self._state

    def restore(self, state: State) -> None:
        self._state = state

    def _features(self, inputs: Tensor) -> Tensor:
        centred = inputs - self._state["mean"][:, None]
        return centred.mul_(centred.square().sum(0).clamp(min=1e-24).rsqrt())

    def _start(self, view: Ends) -> None:
        zeros, features = view.inputs.new_zeros, len(view.inputs)
        lam = 0.0 if self._settings.head_lambda == "adaptive" else self._settings.head_lambda
        self._state |= {name: zeros(()) for name in ("b", "span", "c", "miss")}
        self._state |= {"mean": zeros(features), "w": zeros(len(view.outputs), features)}
        self._state |= {"means": zeros(4), "lambda": zeros(()) + lam, "read": lam}
        self._state |= {"offsets": zeros(len(view.outputs), 1), "early": 0, "late": 0}
