"""What `decoupled diagnose` says of a run under `corrected`. The thresholds are rules of thumb."""

from collections.abc import Iterator

from decoupled.config.sections.mixing import MixingConfig
from decoupled.rules.rule import Recent

POOR_HEAD = 0.3  # of the gradient explained
MUCH_CORRECTED, HARDLY_CORRECTED = 0.2, 0.02  # of the update


def on_local_heads(mixing: MixingConfig, recent: Recent, *, is_late: bool) -> Iterator[str]:
    explained = recent("explained")
    late = max((1 - share for share in recent("synthetic").values()), default=0)
    if mixing.lambda_near == 0 and (mixing.lambda_true == 0 or not recent("lambda_true")):
        yield (
            "No correction comes back, so nothing checks the local heads. "
            "Set mixing.lambda_near=adaptive to have them measured."
        )
        return
    if poor := [group for group, share in explained.items() if share < POOR_HEAD]:
        depth = "" if mixing.local_depth == "auto" else f" above {mixing.local_depth}"
        larger = f"Raise mixing.local_depth{depth}, or use fewer groups."
        yield (
            f"The local head explains under {POOR_HEAD:.0%} of the gradient in {', '.join(poor)}. "
            + (larger if mixing.local_head == "copy" else "Give mixing.local_head more layers.")
        )
    if late >= MUCH_CORRECTED:
        fresher = "lower schedule.lag" if is_late else "keep them"
        if mixing.every != "auto" and mixing.every > 1:
            fresher = f"set mixing.every={mixing.every // 2}"
        elif mixing.every == "auto" and not poor:
            fresher = "set mixing.every=1"
        yield f"Late corrections make up to {late:.0%} of an update, so they matter: {fresher}."
    elif not poor:
        yield (
            f"The local heads suffice: each explains at least {min(explained.values()):.0%} of its "
            f"gradient, and late corrections make at most {late:.0%} of an update."
        )
        if late < HARDLY_CORRECTED:
            yield "A larger mixing.every would save work and traffic."
