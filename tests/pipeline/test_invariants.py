"""The invariants of the asynchronous step, for the feed-forward and the recurrent network."""

import itertools
from collections import defaultdict

import pytest
import torch

from decoupled.batch import Packing
from decoupled.blocks.stash import Stash
from decoupled.pipeline import messages as m
from tests.helpers import bits, run_groups, small, train

NETWORKS = {"digits": {}, "escape": {"model__layers": 2}}  # four blocks each
SPLITS = [[4], [1, 3], [2, 2], [3, 1], [2, 1, 1], [1, 1, 1, 1]]
both_networks = pytest.mark.parametrize("name", NETWORKS)


def config_of(name, split=(2, 1, 1), **changes):
    return small(name, runtime__split=split, runtime__groups=len(split), **NETWORKS[name] | changes)


def total_gradients(config):
    """Each block's gradient, summed over a run in which nothing that is learned may change."""
    totals = defaultdict(float)

    def hold_still(blocks):
        torch.manual_seed(0)
        for block in blocks:

            def keep(*_, block=block):
                for name, gradient in block.weights.take_gradients().items():
                    totals[block.name, name] += gradient

            block.weights.step = keep
            if block.mixer and block.mixer.weights:
                block.mixer.weights.values["neurons"].normal_(std=0.01)
                block.mixer.controller.state["lambda"].uniform_(0.2, 0.9)
            if block.mixer:
                block.mixer.fit = block.mixer.observe = lambda *_: None

    run_groups(config, prepare=hold_still)
    return dict(totals)


@both_networks
def test_every_part_is_counted_once(name):
    exact = {
        "runtime__dtype": "float64",
        "mixing__controller": "fixed",
        "optimiser__clip": 0,
        "steps": 4,
    }
    exact |= {"mixing__head_lambda": 0.5} if name == "digits" else {}
    expected = total_gradients(config_of(name, [4], schedule__lag=0, **exact))
    unmixed = total_gradients(config_of(name, [4], **exact | {"mixing__controller": "none"}))
    assert not torch.allclose(unmixed["layer0", "neurons"], expected["layer0", "neurons"])
    for split, (lag, early) in itertools.product(SPLITS, [(1, True), (3, True), (2, False)]):
        found = total_gradients(
            config_of(name, split, schedule__lag=lag, schedule__early=early, **exact)
        )
        torch.testing.assert_close(found, expected, atol=1e-12, rtol=1e-9)


@both_networks
@pytest.mark.parametrize("kernel", ["native", "torch"])
@pytest.mark.parametrize(("controller", "fit"), [("paper", "before"), ("calibrated", "after")])
def test_lag_0_has_the_same_bits_for_every_split(name, kernel, controller, fit):
    changes = {"mixing__controller": controller, "mixing__fit": fit, "runtime__kernel": kernel}
    changes |= {"schedule__lag": 0, "optimiser__clip": 0.01, "steps": 3}
    assert len({bits(config_of(name, split, **changes)) for split in SPLITS}) == 1


@both_networks
@pytest.mark.parametrize("lag", [1, 3])
def test_groups_do_not_wait_and_stashes_are_bounded(name, lag):
    held, updates_before_true = defaultdict(int), {}

    def tap(group, peer, message):
        held[group.index] = max(held[group.index], len(group.stashes))
        if isinstance(message, m.Report) and message.staleness is not None:
            updates_before_true.setdefault(group.index, message.step)

    groups, metrics = run_groups(config_of(name, schedule__lag=lag, steps=12), tap=tap)
    assert updates_before_true == {k: lag * (3 - k) for k in range(3)}
    assert held == {k: lag * (3 - k) + 1 for k in range(3)}
    assert metrics[-1]["lag"] == {f"group{k}": lag * (3 - k) for k in range(3)}
    assert all(not group.stashes and group.flight.applied.late == 12 for group in groups)


def test_several_batches_of_episodes_are_in_flight():
    order = []

    def tap(group, peer, message):
        if isinstance(message, m.Output):
            order.append(message.step)

    run_groups(config_of("escape", schedule__lag=1), tap=tap)
    assert order != sorted(order)


@both_networks
def test_a_run_is_repeatable_and_follows_its_seed(name):
    assert bits(config_of(name)) == bits(config_of(name)) != bits(config_of(name, seed=1))


@both_networks
@pytest.mark.parametrize("lag", [0, 2])
def test_watching_changes_nothing(name, lag):
    unwatched = train(config_of(name, schedule__lag=lag, checkpoint__every=0, task__eval_every=99))
    watching = {"checkpoint__every": 1, "task__eval_every": 2, "log__timeline": True}
    watched = train(config_of(name, schedule__lag=lag, **watching))
    assert watched["weights_sha256"] == unwatched["weights_sha256"]
    assert watched["final_score"] == unwatched["final_score"]


@both_networks
def test_fitting_the_predictors_leaves_the_policy_alone(name):
    def run(predictor_lr):
        changes = {"mixing__controller": "fixed", "mixing__lambda_init": 1, "schedule__lag": 0}
        config = config_of(name, mixing__predictor_lr=predictor_lr, mixing__fit="before", **changes)
        blocks = [block for group in run_groups(config)[0] for block in group.blocks]
        return [block.weights.values for block in blocks], blocks[1].mixer.weights.values["neurons"]

    (fitted, predictor), (unfitted, untouched) = run(0.1), run(0.0)
    torch.testing.assert_close(fitted, unfitted, atol=0, rtol=0)
    assert not torch.equal(predictor, untouched)


@pytest.mark.parametrize("kind", ["sparse", "dense", "recurrent", "gru"])
def test_a_late_pass_uses_the_weights_of_its_forward_pass(kind):
    config = small(
        model__kind=kind,
        model__input_neurons=2,
        schedule__lag=3,
        runtime__groups=1,
        mixing__controller="none",
        mixing__head="none",
    )
    blocks = run_groups(config)[0][0].blocks
    x, g = torch.randn(5, 64), torch.randn(5, 10)

    def forward():
        (stash := Stash(blocks, 0)).forward((x,))
        return stash

    def gradients(stash):
        stash.backward((g,), own=True)
        return [block.weights.take_gradients() for block in blocks]

    late, expected = forward(), gradients(forward())
    for _ in range(3):
        forward().backward((g,), own=True)
        for block in blocks:
            block.weights.step()
    torch.testing.assert_close(gradients(late), expected, atol=0, rtol=0)
    with pytest.raises(AssertionError):
        torch.testing.assert_close(gradients(forward()), expected)


@pytest.mark.parametrize("lag", [0, 1])
def test_clipping_takes_the_whole_network_at_lag_0_and_else_each_group(lag):
    norms = defaultdict(dict)

    def tap(group, peer, message):
        for block in group.blocks if isinstance(message, m.Report) else ():
            sets = {"policy": block.weights, "predictors": block.mixer and block.mixer.weights}
            for kind, weights in sets.items():
                entries = weights.state().optimiser.values() if weights else ()
                if entries:  # after one step, Adam's first moment is a tenth of the gradient
                    squares = sum(float(e["first"].square().sum()) * 100 for e in entries)
                    norms[kind].setdefault((group.index, block.name), squares)

    clip, paper = (
        1e-9,
        {"mixing__controller": "paper", "mixing__lambda_init": 1.0, "schedule__early": False},
    )
    run_groups(
        config_of(
            "escape", optimiser__clip=clip, schedule__lag=lag, runtime__dtype="float64", **paper
        ),
        tap=tap,
    )
    for kind, squares in norms.items():
        sums = defaultdict(float)
        for (group, _), value in squares.items():
            sums[group if lag else 0] += value
        assert [s**0.5 for s in sums.values()] == pytest.approx([clip] * len(sums), rel=0.05), kind
    assert len(norms) == 2


@pytest.mark.parametrize("kind", ["recurrent", "gru", "lstm", "sparse"])
def test_gradients_match_finite_differences_when_episodes_end_apart(kind):
    config = config_of(
        "escape",
        [3 if kind == "sparse" else 4],
        model__kind=kind,
        runtime__dtype="float64",
        mixing__controller="none",
        steps=1,
        schedule__lag=0,
    )
    blocks = run_groups(config)[0][0].blocks
    chunks = [
        (torch.randn(n, 56).double(), s and Packing((n,), (torch.tensor(s),)))
        for n, s in [(4, None), (4, None), (2, [1, 3]), (1, [1])]
    ]
    g, stash = torch.randn(11, 4).double(), Stash(blocks, 0)
    for x, packing in chunks:
        stash.forward((x,), packing)
    stash.backward((g,), own=True)

    def loss():
        fresh = Stash(blocks, 0, training=False)
        return float((torch.cat([fresh.forward((x,), s)[0] for x, s in chunks]) * g).sum())

    for block in blocks:
        for name, gradient in block.weights.take_gradients().items():
            value, direction = (
                block.weights.values[name],
                torch.randn_like(gradient) * (gradient != 0),
            )
            value += 1e-8 * direction
            above = loss()
            value -= 2e-8 * direction
            assert (above - loss()) / 2e-8 == pytest.approx(
                float((gradient * direction).sum()), rel=1e-4
            )
            value += 1e-8 * direction


@pytest.mark.parametrize("kind", ["recurrent", "gru", "lstm", "sparse"])
def test_packed_sequences_in_one_chunk_equal_their_time_steps_one_by_one(kind):
    sizes = {"runtime__dtype": "float64", "mixing__controller": "none", "steps": 1}
    blocks = run_groups(
        config_of("escape", [3 if kind == "sparse" else 4], model__kind=kind, **sizes)
    )[0][0].blocks
    x, g = torch.randn(11, 56).double(), torch.randn(11, 4).double()

    def passes(chunks):
        stash = Stash(blocks, 0)
        outputs = torch.cat([stash.forward((rows,), packing)[0] for rows, packing in chunks])
        stash.backward((g,), own=True)
        return outputs, [block.weights.take_gradients() for block in blocks]

    apart = [
        (rows, Packing((len(rows),), (torch.arange(len(rows)),))) for rows in x.split([4, 4, 2, 1])
    ]
    apart[0] = apart[0][0], None
    torch.testing.assert_close(passes([(x, Packing((4, 4, 2, 1)))]), passes(apart))


def test_neurons_that_never_see_the_embedding_hold_no_weights_for_it():
    core = run_groups(small("escape", steps=1))[0][1].blocks[0]
    rows, reads, embedding = 2 * (3 + 1), 2 * 3 + 1, 6
    assert core.weights.values["neurons"].numel() == rows * (8 * reads + 3 * embedding)
