"""The rule `none`: backpropagation, which at a lag follows late gradients as they are."""

from decoupled.config.sections.mixing import MixingConfig
from decoupled.rules.rule import Rule


class Backpropagation(Rule):
    """Each batch is pulled back through the weights that it went forward on, as in PipeDream.

    The bandit's head predictor may still give the last group an own part, which goes upstream.
    """

    is_early = True

    def configure(self, settings: MixingConfig, head_cost: float) -> None:
        super().configure(settings, head_cost)
        self.retains = self.predicts or settings.head != "none"
        self.defers = not self.retains
