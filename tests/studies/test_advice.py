"""Recommendations, for logs and findings whose meaning is plain."""

import pytest

from decoupled.config import load_config
from decoupled.report.curves import curves_of
from decoupled.studies.advice import advise, recommend
from decoupled.studies.diagnosis import Error, Finding
from tests.helpers import small, train


def advice(row, findings=(), **changes):
    settings = {key.replace("__", "."): value for key, value in changes.items()}
    curves = curves_of([{"step": 1} | row])
    return " ".join(recommend(load_config("digits", settings), curves, list(findings)))


def heads(explained, late):
    return {"explained": {"a": explained}, "lambda": {"a": late}, "lambda_near": {"a": 0.5}}


@pytest.mark.parametrize(
    ("row", "wanted", "unwanted"),
    [
        (heads(0.1, 0.05), "Raise mixing.local_depth", "suffice"),
        (heads(0.6, 0.4), "mixing.every=2", "local_depth"),
        (heads(0.6, 0.05), "suffice", "mixing.every"),
        ({"correction": {"a": 0.9}, "lambda_true": {"a": 0.5}}, "lower schedule.lag", "heads"),
        ({"correction": {"a": 0.2}, "lambda_true": {"a": 1}}, "lambda_true=0.5", "lower"),
        ({"lag": {"g": 3}}, "controller=auto", "plain"),
        ({"lag": {"g": 3}, "length": 5}, "loss.kind=ppo", "plain"),
        ({"lag": {"g": 0}, "reward": 1}, "mixing.head=linear", "controller"),
        ({"kl": 0.2, "clipped": 0.5, "length": 5}, "stray far", "stay near"),
        ({"kl": 0.01, "clipped": 0.1, "length": 5}, "stay near", "stray far"),
    ],
)
def test_advice_from_the_logs(row, wanted, unwanted):
    rule = "corrected" if "explained" in row else "refreshed" if "correction" in row else "none"
    text = advice(row, mixing__every=4, mixing__controller=rule)
    assert wanted in text and unwanted not in text


def test_a_sleeping_predictor_gets_no_credit_for_the_heads_gain():
    def finding(name, error, chosen):
        return Finding(name, {"true": Error(1, 0, 0), "mixed": Error(error, 0, 0)}, chosen, 0)

    text = advice({}, [finding("layer0", 0.1, 1), finding("head", 0.1, 0)])
    assert "head's predictor helps" in text and "hidden predictors are not used" in text
    assert "raises the error in layer0" in advice(
        {}, [finding("layer0", 2, 0.5), finding("h", 1, 1)]
    )


@pytest.mark.parametrize(
    ("controller", "wanted"), [("corrected", "local head"), ("none", "up to 3 updates late")]
)
def test_a_run_without_predictors_needs_no_checkpoint(tmp_path, controller, wanted):
    own = {"task__kind": "supervised", "mixing__head": "none", "checkpoint__every": 0}
    train(small(mixing__controller=controller, **own), tmp_path)
    assert wanted in " ".join(advise(tmp_path, {}, 2).split("Recommendation:")[1].split())
