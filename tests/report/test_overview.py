"""What a report says in words, for folders whose numbers are known."""

import json

import pytest

from decoupled.checkpoint.folder import RunFolder
from decoupled.config import load_config
from decoupled.report.bottleneck import Usage, bottleneck, read_usage
from decoupled.report.curves import curves_of
from decoupled.report.page import write_report
from decoupled.report.series import series_of
from tests.report.test_report import folder


@pytest.mark.parametrize(
    ("changes", "busy", "verdict"),
    [
        ({}, (0.1, 0.3, 0.9), "group1, busy for 90%"),
        ({}, (0.1, 0.85, 0.9), "Computing in group0, group1"),
        ({}, (0.9, 0.3, 0.2), "The coordinator"),
        ({"runtime.kind": "sim"}, (0.1, 0.1, 0.8), "It cannot be told"),
        ({"emulate.link_mbit": 9}, (0.1, 0.2, 0.2), "Most likely the link from group0 to group1"),
        ({"emulate.link_mbit": 90}, (0.1, 0.2, 0.2), "from group0 to group1, 8 Mbit/s"),
        ({"schedule.lag": 0}, (0.1, 0.4, 0.4), "take turns"),
    ],
)
def test_the_bottleneck(changes, busy, verdict):
    shares = dict(zip(("coordinator", "group0", "group1"), busy, strict=True))
    usage = Usage(5, 10, shares, {("group1", "group0"): 1e6, ("group0", "group1"): 1e7})
    assert verdict in bottleneck(load_config("digits", changes), usage)


def test_busy_shares_after_a_resume_are_of_the_last_attempt(tmp_path):
    run = folder(tmp_path / "run", {8: 0.1, 10: 0.2})  # at 4 and 5 seconds
    usage = {"coordinator": {}, "group0": {"busy_seconds": 0.8}}
    summary = {"steps": 10, "seconds": 5, "resumed_from_step": 8, "usage": usage}
    (run / "summary.json").write_text(json.dumps(summary))
    assert read_usage(RunFolder(run)) == Usage(2, 1, {"coordinator": 0, "group0": 0.8}, {})


@pytest.mark.parametrize("in_study", [False, True])
def test_a_run_that_failed_before_any_score_has_a_page_with_its_error(tmp_path, in_study):
    run = folder(tmp_path / "run", {})
    (run / "summary.json").write_text(json.dumps({"status": "failed", "error": "<b>no & no"}))
    listed = {"run": "run", "method": "<b>", "seed": 0, "point": {}}
    (tmp_path / "study.json").write_text(json.dumps({"format": 1, "runs": [listed]}))
    page = write_report([tmp_path if in_study else run], tmp_path / "out").read_text()
    assert "&lt;b&gt;no &amp; no" in page and "<b>" not in page and "cannot be told" in page
    assert ("1 failed" if in_study else "Failed</strong> at step 0 of") in page


def test_losses_are_averaged_over_steps_and_the_test_loss_over_seeds():
    def run(end):
        rows = [{"step": k, "samples": k, "seconds": k, "loss": k} for k in range(1, 401)]
        rows[99] |= {"score": 0, "test_loss": 9}
        rows[-1] |= {"score": 1, "test_loss": end}
        return curves_of(rows)

    series = series_of("m", {}, [run(1), run(2)])
    assert series.losses["loss"]["value"][0, [0, -1]].tolist() == [1.5, 399.5]
    assert series.test_loss == (1.5, 1, 2)
