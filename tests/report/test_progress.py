"""The progress lines, for rows whose numbers are known."""

import pytest

from decoupled.report.progress import ProgressCallback


def shown(capsys, *rows):
    callback = ProgressCallback(10)
    for row in rows:
        callback.show({"step": 1, "samples": 8, "seconds": 2} | row)
    return capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize(
    ("row", "ending"),
    [
        ({"lag": {"group0": 0}}, ""),
        ({"lambda": {"a": 1}, "trust": {"a": 0.5}, "lag": {"g": 3, "h": 1}}, "  staleness 3"),
        ({"lambda": {"a": 0.75}, "trust": {"a": 0}}, ""),
        ({"lambda": {"a": 0.5, "b": 0.1}, "trust": {"a": 0.4}}, "  synthetic 20-90%"),
        (
            {"lambda": {"a": 0.1}, "trust": {"a": 0.4}, "lambda_near": {"a": 1}},
            "  synthetic 90% in group0",
        ),
    ],
)
def test_only_what_is_really_synthetic_or_stale_is_shown(capsys, row, ending):
    assert shown(capsys, row) == f"step 1/10  4 samples/s{ending}"


def test_the_pace_after_a_resume_is_this_attempts(capsys):
    first = {"step": 5, "samples": 50, "seconds": 1000, "score": 0.5}
    second = {"step": 6, "samples": 60, "seconds": 1020, "loss": 2.0}
    line = "step 6/10  loss 2.000  score 0.500  0.5 samples/s  1 min 20 s left"
    assert shown(capsys, first, second) == line
