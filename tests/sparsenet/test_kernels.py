"""The PyTorch and the native kernel against plain autograd in float64."""

import numpy as np
import pytest
import torch

from decoupled.errors import InputError
from decoupled.sparsenet.kernels import Sizes, TimeStep, instruction_sets, native
from decoupled.sparsenet.kernels.batched import BatchedKernel
from decoupled.sparsenet.kernels.native import NativeKernel
from decoupled.sparsenet.kernels.trial import Trial
from tests.sparsenet.oracle import all_results, check_layer, check_recurrence, make_case

KERNELS = [BatchedKernel(), *map(NativeKernel, instruction_sets())]
# neurons, q, slots, inputs of each bank, samples of each tick, residual
ODD = [
    (1, 1, 1, [1], [1], False),
    (5, 3, 1, [3], [19], True),
    (4, 2, 3, [2], [1], True),
    (6, 10, 5, [50], [64], True),
    (3, 4, 2, [7], [131], False),
    (2, 2, 2, [3], [70, 65, 9, 3], True),
    (7, 3, 2, [40, 6], [20, 20, 17, 9, 5, 2, 1], False),
]
UNCACHED = (48, 10, 5, [50], [80], True)  # so large that the native kernel fetches ahead


def random_sizes(seed):
    draw = np.random.default_rng(seed).integers
    banks, ticks = draw(1, 30, draw(1, 3)).tolist(), draw(1, 70, draw(1, 4)).tolist()
    return (
        int(draw(2, 9)),
        int(draw(1, 7)),
        int(draw(1, 6)),
        sorted(banks)[::-1],
        ticks,
        bool(draw(2)),
    )


@pytest.mark.parametrize("sizes", [*ODD, UNCACHED, *map(random_sizes, range(8))], ids=str)
def test_kernels_match_autograd(sizes):
    check_layer(KERNELS, sizes)


@pytest.mark.parametrize("mixing", range(3))
@pytest.mark.parametrize("counts", [[1], [70, 70, 66, 9, 9, 1], [20, 17, 8]], ids=str)
def test_backpropagation_through_time_matches_autograd(counts, mixing):
    check_recurrence(KERNELS, (5, 3, 2, [9, 4], counts), mixing)


@pytest.mark.parametrize("counts", [[32, 32, 32], [70, 70, 66, 9, 9, 1]], ids=str)
def test_sequences_that_begin_anew_in_their_places_match_autograd(counts):
    check_recurrence(KERNELS, (5, 3, 2, [9, 4], counts), 2, in_place=True)


@pytest.mark.parametrize("name", instruction_sets())
@pytest.mark.parametrize("sizes", ODD, ids=str)
def test_native_bits_do_not_depend_on_threads(name, sizes):
    case, results = make_case(*sizes), []
    for threads in (1, 2, 5):
        torch.set_num_threads(threads)
        results.append(all_results(NativeKernel(name), case, sizes[4]))
    assert all(torch.equal(other[key], results[0][key]) for other in results for key in other)


@pytest.mark.parametrize("name", instruction_sets())
def test_native_bits_through_time_do_not_depend_on_threads(name):
    trial, results = Trial(Sizes(9, 3, 2, 2, 70, 5, 4), torch.device("cpu"), torch.float32), []
    for threads in (1, 2, 5):
        torch.set_num_threads(threads)
        results.append(trial.layer(NativeKernel(name)))
    torch.testing.assert_close(results[1:], results[:1] * 2, atol=0, rtol=0)


@pytest.mark.parametrize("survivors", [None, torch.tensor([3]), torch.tensor([-2])], ids=str)
def test_native_refuses_samples_that_continue_none(survivors):
    wiring, weights, *_ = make_case(2, 1, 1, [2], [1], False)
    steps = [TimeStep(3, None), TimeStep(1, survivors)]
    with pytest.raises(ValueError, match="do not continue"):
        KERNELS[1].forward_in_time(wiring, weights.float(), None, torch.ones(3, 4), steps)


@pytest.mark.parametrize("name", instruction_sets())
def test_native_saturates_and_passes_nan_on(name):
    wiring, weights, _, source, _, _ = make_case(*ODD[4])
    source = source * 1e6
    source[:, 0] = torch.nan
    ours = NativeKernel(name).forward(wiring, weights.float(), source.float())[0]
    theirs = BatchedKernel().forward(wiring, weights, source)[0]
    torch.testing.assert_close(ours.double(), theirs, atol=1e-5, rtol=0, equal_nan=True)


def test_native_kernel_is_built_and_checks_its_pointers():
    wiring, weights, _, source, _, _ = make_case(*ODD[1])
    kernel = NativeKernel(instruction_sets()[0])
    with pytest.raises(ValueError, match="float32"):
        kernel.forward(wiring, weights, source)
    with pytest.raises(ValueError, match="expected"):
        kernel.forward(wiring, weights.float(), source[1:].float())


def test_a_library_that_lacks_a_function_asks_for_a_reinstall(monkeypatch):
    monkeypatch.setitem(native._ARGUMENTS, "of_a_later_release", ())
    with pytest.raises(InputError, match="reinstall"):
        NativeKernel("portable")
