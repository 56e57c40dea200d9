"""From `mixing.controller` and `mixing.options` to a rule."""

import inspect

from decoupled.config.registry import RULES, look_up
from decoupled.config.sections.mixing import MixingConfig
from decoupled.errors import InputError
from decoupled.rules.predicted.controllers import Controller
from decoupled.rules.predicted.rule import Predicted
from decoupled.rules.rule import Rule


def make_rule(settings: MixingConfig, head_cost: float = 0.0) -> Rule:
    """A rule that has not yet joined a group."""
    name, options = settings.controller, settings.options
    kind = look_up(RULES, name, "mixing.controller")
    if not (isinstance(kind, type) and issubclass(kind, Rule | Controller)):
        raise InputError(
            f"mixing.controller = {name!r} is not a subclass of decoupled.Controller "
            "or of decoupled.Rule"
        )
    try:
        given = (None, settings) if issubclass(kind, Controller) else ()
        inspect.signature(kind).bind(*given, **options)
    except TypeError as error:
        raise InputError(f"mixing.options do not fit {kind.__name__}: {error}") from None
    rule = kind(**options) if issubclass(kind, Rule) else Predicted(kind)
    rule.configure(settings, head_cost)
    rule.needs_targets |= rule.has_head
    return rule
