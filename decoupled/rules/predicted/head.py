"""The head predictor: the paper's idea at the terminal gradient, where the noise is largest.

A reward model gives each action's expected reward Q from the head's input. The expected gradient
at the logits, p = -π (Q - <π, Q>) / n, is then known before any reward arrives.
"""

import torch
from torch import Tensor

from decoupled.blocks.mixing import Ends, Feedback, Prediction
from decoupled.config.sections.mixing import MixingConfig
from decoupled.optimisation.weights import Weights
from decoupled.rules.predicted.controllers import DECAY
from decoupled.sparsenet.kernels.routines import Routines, one_hot, slope
from decoupled.tensors import State


class LinearRewards:
    """Q_a = w_a · f + b."""

    IMITATION = 0.0  # weight of a cross-entropy from the policy to the action with the best Q

    def __init__(self, state: State, routines: Routines) -> None:
        self.state, self._routines = state, routines

    def predict(self, features: Tensor) -> Tensor:
        return self._routines.affine(self.state["w"], features, bias=self.state["b"])

    def learn(self, features: Tensor, action: Tensor, reward: Tensor) -> None:
        state = self.state
        if state["late"] == 1:
            state["b"] = reward.mean()
        misses, state["b"] = self._routines.misses(
            self.predict(features), action, reward, state["b"], max(1 / state["late"], 0.02)
        )
        state["w"] = state["w"].addmm(misses, features.T, alpha=0.02)


class SoftmaxRewards(LinearRewards):
    """Q = b + span softmax(w f). It assumes that each context has one right action.

    b and span are the running regression of the reward on the chosen action's softmax, so the
    model learns the noise rate instead of being told it.
    """

    def predict(self, features: Tensor) -> Tensor:
        return self.state["b"] + self.state["span"] * self._logits(features).softmax(0)

    def learn(self, features: Tensor, action: Tensor, reward: Tensor) -> None:
        logits = self._logits(features)
        ascent = self._ascent(logits, one_hot(action, logits), reward)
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
        return super()._ascent(logits, chosen, reward) + weight * slope(right, log_right)


class HeadMixer:
    """One λ for all logits. It leans on the true gradient if Q is wrong and rewards are clean."""

    weights: Weights | None = None
    PASSES = 5  # products of the head's size for a batch: to predict, to learn, and for λ
    # A λ below this counts as 0, which spares every hidden layer a second backward pass.
    NEGLIGIBLE = 0.05

    def __init__(self, settings: MixingConfig, entropy: float, routines: Routines) -> None:
        self._settings, self._entropy, self._routines = settings, entropy, routines
        self._state: State = {}

    @property
    def _rewards(self) -> LinearRewards:
        models = {"linear": LinearRewards, "softmax": SoftmaxRewards, "clusters": ClusterRewards}
        return models[self._settings.head](self._state, self._routines)

    def predict(self, view: Ends, step: int) -> Prediction:
        state, (inputs, logits) = self._state, view
        if not state:
            self._start(view)
        state["early"] += 1
        rate, rewards = max(1 / state["early"], 0.01), self._rewards
        state["mean"], features = self._routines.centre(inputs, state["mean"], rate)
        imitation = rewards.IMITATION if state["late"] else 0.0
        predicted, bonus = self._routines.expected_gradient(
            logits, rewards.predict(features), self._entropy, imitation
        )
        opaque = state["read"] == 0
        lam = (state["lambda"] * 0 if opaque else state["lambda"]).expand(len(logits))
        return Prediction(predicted[:, None], lam, opaque=opaque, bonus=bonus[:, None])

    def fit(self, view: Ends, prediction: Prediction, feedback: Feedback) -> None:
        """The reward model learns in `observe`: fitted before, it would predict its own noise."""

    def observe(self, view: Ends, prediction: Prediction, feedback: Feedback) -> None:
        action, reward = feedback.targets["action"], feedback.targets["reward"]
        state = self._state
        state["late"] += 1
        _, features = self._routines.centre(view.inputs, state["mean"], 0.0)
        self._rewards.learn(features, action, reward)
        if self._settings.head_lambda == "adaptive" and len(action) > 1:
            assert prediction.received is not None
            signals = prediction.received[:, 0], prediction.predicted[:, 0]
            state["c"], state["miss"], state["lambda"] = self._routines.linear_lambda(
                view.inputs, *signals, state["c"], state["miss"], DECAY
            )

    def gauges(self) -> dict[str, Tensor]:
        return {"lambda": self._state["lambda"]} if self._state else {}

    def read(self, gauges: dict[str, float]) -> None:
        if gauges and self._settings.head_lambda == "adaptive":
            self._state["read"] = gauges["lambda"] * (gauges["lambda"] >= self.NEGLIGIBLE)

    def state(self) -> State:
        return self._state

    def restore(self, state: State) -> None:
        self._state = state

    def _start(self, view: Ends) -> None:
        zeros, features = view.inputs.new_zeros, len(view.inputs)
        lam = 0.0 if self._settings.head_lambda == "adaptive" else self._settings.head_lambda
        self._state |= {name: zeros(()) for name in ("b", "span", "c", "miss")}
        self._state |= {"mean": zeros(features), "w": zeros(len(view.outputs), features)}
        self._state |= {"means": zeros(4), "lambda": zeros(()) + lam, "read": lam}
        self._state |= {"offsets": zeros(len(view.outputs), 1), "early": 0, "late": 0}
