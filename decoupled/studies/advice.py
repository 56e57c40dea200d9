"""From what a run logged, and what a diagnosis measures, to what is worth trying next.

The thresholds are rules of thumb, so every recommendation is to be confirmed by a run.
"""

import textwrap
from collections.abc import Iterator
from pathlib import Path

from decoupled.checkpoint.folder import RunFolder
from decoupled.config import Config
from decoupled.config.keys import Settings
from decoupled.errors import InputError
from decoupled.report.curves import Curves, read_curves
from decoupled.report.gauges import TITLES
from decoupled.rules.registry import make_rule
from decoupled.studies.diagnosis import Finding, describe, diagnose

MUCH_CLIPPED, MUCH_KL = 0.3, 0.05


def advise(path: Path, changes: Settings, batches: int) -> str:
    config, curves = RunFolder(path).config(changes), read_curves(path / "metrics.jsonl")
    mixing = config.mixing
    is_measured = make_rule(mixing).predicts or mixing.head != "none"
    if not (is_measured or curves.steps):
        raise InputError(f"{path} has logged no step, so there is nothing to diagnose")
    findings = diagnose(path, changes, batches) if is_measured else []
    sections = [_logged(config, curves), describe(findings) if findings else ""]
    advice = " ".join(recommend(config, curves, findings))
    closing = "Confirm any change by training with and without it."
    sections.append(textwrap.fill(f"Recommendation: {advice} {closing}", 100))
    return "\n\n".join(filter(None, sections))


def recommend(config: Config, curves: Curves, findings: list[Finding]) -> Iterator[str]:
    is_stale = any(curves.recent("lag").values())
    if own := list(make_rule(config.mixing).advise(curves.recent)):
        yield from own
    elif is_stale:
        yield _on_staleness(config, curves)
    elif not findings:
        yield from _on_backpropagation(config, curves)
    if findings and not (is_stale and _suits_a_lag(config, curves)):
        yield from _on_predictors(config, findings)
    if curves.recent("kl"):
        yield _on_ppo(config, curves)


def _is_reinforce(curves: Curves) -> bool:
    return bool(curves.recent("length")) and not curves.recent("kl")


def _suits_a_lag(config: Config, curves: Curves) -> bool:
    """It takes several groups, and targets that come with the batch."""
    return config.runtime.groups > 1 and not (curves.recent("reward") or _is_reinforce(curves))


def _logged(config: Config, curves: Curves) -> str:
    columns = {TITLES[name]: own for name in TITLES if (own := curves.recent(name))}
    parts = dict.fromkeys(part for own in columns.values() for part in own)
    width = max(map(len, parts), default=0)

    def row(part: str, cells: list[str]) -> str:
        spaced = (f"{x:>{max(len(name), 6) + 2}}" for x, name in zip(cells, columns, strict=True))
        return (part.ljust(width) + "".join(spaced)).rstrip()

    lines = [row("", list(columns))]
    for part in parts:
        cells = [f"{own[part]:.3f}" if part in own else "" for own in columns.values()]
        lines.append(row(part, cells))
    title = (
        f"Controller {config.mixing.controller}, lag {config.schedule.lag}. "
        f"Logged, as means over the second half of {curves.steps} steps:"
    )
    return "\n".join([title, *lines]) if parts else ""


def _on_staleness(config: Config, curves: Curves) -> str:
    age = max(curves.recent("lag").values())
    stale = f"True gradients are applied up to {age:.3g} updates late, and nothing corrects that."
    if _is_reinforce(curves) and config.runtime.groups > 1:
        return f"{stale} Use loss.kind=ppo with mixing.controller=auto, or lower schedule.lag."
    if not _suits_a_lag(config, curves):
        return f"{stale} If it learns worse than at lag 0, lower schedule.lag or the learning rate."
    early = " and schedule.early=true" * (not config.schedule.early)
    return f"{stale} Set mixing.controller=auto{early}."


def _on_backpropagation(config: Config, curves: Curves) -> Iterator[str]:
    yield "This is plain backpropagation: no gradient is late or synthetic."
    if curves.recent("reward"):
        yield "On noisy rewards, try mixing.head=linear, which predicts the head's gradient."
    elif _suits_a_lag(config, curves):
        yield (
            "The groups take turns; to have them work at once, set schedule.lag=1 and "
            "mixing.controller=auto."
        )
    else:
        yield "Leave the mixing as it is."


def _on_predictors(config: Config, findings: list[Finding]) -> Iterator[str]:
    """A block whose λ is 1 mixes nothing itself; what it gains comes from blocks after it."""
    mixing = config.mixing
    head = findings[-1] if mixing.head != "none" and config.optimiser.head_lr != 0 else None
    hidden = [finding for finding in findings if finding is not head]
    active = [finding for finding in hidden if finding.chosen_lambda < 0.995]
    if head:
        action = "Keep it." if head.verdict == "helps" else "Try mixing.head=none."
        yield f"The head's predictor {head.verdict}. {action}"
    if hurt := [finding.block for finding in active if finding.verdict == "hurts"]:
        safer = "none" if mixing.controller == "calibrated" else "calibrated"
        yield f"Mixing raises the error in {', '.join(hurt)}. Set mixing.controller={safer}."
    elif helped := [finding.block for finding in active if finding.verdict == "helps"]:
        yield f"The mixed gradient has less error than the true one in {', '.join(helped)}."
        yield "Some of that may be the head's doing." if head else "Keep those predictors."
    elif hidden and make_rule(mixing).predicts:
        how = "make little difference" if active else "are not used"
        yield f"The hidden predictors {how}; mixing.controller=none saves their cost."


def _on_ppo(config: Config, curves: Curves) -> str:
    kl, clipped = curves.recent("kl")[""], curves.recent("clipped").get("", 0)
    measured = f"{clipped:.0%} of ratios are clipped, and the KL divergence is {kl:.3f}"
    if clipped < MUCH_CLIPPED and kl < MUCH_KL:
        return f"PPO's updates stay near the policy that played: {measured}."
    keys = (
        "schedule.policy_lag, " * bool(config.schedule.policy_lag) + "optimiser.lr or loss.epochs"
    )
    return f"PPO's updates stray far from the policy that played: {measured}. Lower {keys}."
