"""The λ of a late source follows how well its mean foretells what comes."""

import pytest
import torch

from decoupled.rules.corrected.sources import Agreement, Source

BIAS = torch.tensor([3.0, -4.0])
UNTRIED = Agreement(Agreement.start(BIAS))


def after(shares):
    """Each residual is that share of the mean that foretold it."""
    source = Source(Source.start(BIAS))
    for step, share in enumerate(shares):
        source.observe(step, share * BIAS, BIAS, 0.5)
    return source


@pytest.mark.parametrize(("share", "expected"), [(0.4, 0.4), (3, 1), (-1, 0)])
def test_lambda_is_the_least_squares_factor_within_0_and_1(share, expected):
    assert after([share] * 5).weight("adaptive", UNTRIED) == pytest.approx(expected)


def test_a_residual_that_swings_gets_no_weight():
    assert after([1, -1] * 20).weight("adaptive", UNTRIED) == 0


def test_a_discount_applies_to_an_adaptive_lambda_and_not_to_a_fixed_one():
    source = after([0.5] * 5)
    assert source.weight("adaptive", UNTRIED, 0.25) == pytest.approx(0.125)
    assert source.weight(0.5, UNTRIED, 0.25) == 0.5


@pytest.mark.parametrize(("estimate", "expected"), [([4.0, 2.0], 1), ([3.0, 0.0], 0.125)])
def test_a_source_is_followed_in_full_if_the_estimate_before_it_is_poor(estimate, expected):
    before = Agreement(Agreement.start(BIAS))
    before.observe(torch.tensor(estimate), BIAS)
    assert after([0.5] * 5).weight("adaptive", before, 0.25) == pytest.approx(expected)


def test_trust_and_the_explained_share():
    agreement = Agreement(Agreement.start(BIAS))
    assert agreement.trust() == 1
    agreement.observe(estimate=torch.tensor([6.0, 0.0]), best=BIAS)
    assert agreement.trust() == pytest.approx(0.5)
    assert agreement.explained() == pytest.approx(9 / 25)
