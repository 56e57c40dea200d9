"""What a row of the metrics says about each block's or group's gradient."""

from typing import Any, TypeGuard

from decoupled.pipeline.topology import name_of

TITLES = {
    "synthetic": "synthetic share",
    "lambda": "λ",
    "lambda_near": "λ near",
    "lambda_true": "λ true",
    "correction": "correction",
    "trust": "trust",
    "explained": "explained",
    "lag": "staleness",
}


def gauges_of(line: dict[str, Any]) -> dict[str, dict[str, float]]:
    """By name, then by block or group. `synthetic` is the weight of the part's own prediction."""
    gauges = {
        name: {part: value for part, value in line[name].items() if is_number(value)}
        for name in TITLES
        if isinstance(line.get(name), dict)
    }
    if gauges.keys() & {"lambda_near", "lambda_true"}:
        # A rule with local heads logs each group in turn. Its `lambda`, or else its `lambda_true`,
        # is the late gradients' share of an update.
        for name in gauges.keys() - {"lag"}:
            gauges[name] = {name_of(k): x for k, x in enumerate(gauges[name].values())}
        late = gauges.pop("lambda", gauges.get("lambda_true", {}))
        gauges["synthetic"] = {part: 1 - x for part, x in late.items()}
    elif "lambda" in gauges:
        trust = gauges.get("trust", {})
        gauges["synthetic"] = {
            part: (1 - x) * trust.get(part, 1) for part, x in gauges["lambda"].items()
        }
    return gauges


def is_number(value: Any) -> TypeGuard[float]:
    return type(value) in (int, float) and abs(value) < 1e300  # NaN fails this too
