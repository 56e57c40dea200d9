"""The Triton kernel: run by the interpreter, compiled for two GPUs, and run on a real one."""

import os
import re
import subprocess
import sys

import pytest
import torch

from decoupled.errors import InputError
from decoupled.sparsenet.kernels import Sizes, auto, choose_kernel, resolve_auto
from decoupled.sparsenet.kernels.batched import BatchedKernel
from decoupled.sparsenet.kernels.routines import Routines
from decoupled.sparsenet.kernels.trial import Trial
from tests.helpers import extra, run_groups, small
from tests.sparsenet.interpreter import interpreted, needs_triton
from tests.sparsenet.oracle import check_layer, check_recurrence, make_case

pytestmark = needs_triton
CPU = torch.device("cpu")
TINY = Sizes(1, 1, 1, 1, 2)
SHIPPED = {
    "digits": Sizes(64, 4, 3, 4, 64),
    "mnist": Sizes(200, 10, 5, 5, 64),
    "escape": Sizes(128, 6, 6, 6, 20, 128, 16),
}


@pytest.fixture
def kernel():
    with interpreted():
        yield choose_kernel("triton", CPU, torch.float32)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sizes",
    [  # between them, they need a second tile in every direction
        (2, 2, 1, [3], [33], True),
        (1, 17, 1, [2], [1], True),
        (1, 1, 33, [2], [2], False),
        (2, 2, 2, [65, 2], [2, 1], False),
    ],
    ids=str,
)
def test_a_layer_matches_autograd(kernel, sizes):
    check_layer([kernel], sizes)


@pytest.mark.parametrize(("counts", "mixing"), [([34, 33], 2), ([2, 2], 1), ([3, 1], 0)], ids=str)
def test_backpropagation_through_time_matches_autograd(kernel, counts, mixing):
    check_recurrence([kernel], (2, 2, 2, [5, 3], counts), mixing)


def test_the_schedule_of_a_wide_layer(kernel):
    given = torch.rand(70), torch.rand(70, 70) / 35, 0.4, 3
    expected = BatchedKernel().schedule(*given)
    assert 0 < (torch.stack(expected) == 1).sum() < 140
    torch.testing.assert_close(kernel.schedule(*given), expected)


@pytest.mark.parametrize(
    "sizes", [Sizes(130, 1, 16, 1, 17, 66, 1), Sizes(2, 65, 17, 1, 2)], ids=str
)
def test_the_fused_routines_match_pytorch(kernel, sizes):
    found = Trial(sizes, CPU, torch.float32).routines(kernel.routines)
    expected = Trial(sizes, CPU, torch.float64).routines(Routines())
    assert found.keys() == {name for name in vars(Routines) if not name.startswith("_")}
    torch.testing.assert_close(found, expected, check_dtype=False, atol=2e-5, rtol=2e-5)


def test_a_head_of_many_actions_is_left_to_pytorch(kernel):
    (g, p), x, one = torch.randn(2, 33, 4), torch.randn(5, 4), torch.ones(())
    found, expected = (
        [
            routines.expected_gradient(g, p, 0.1, 0.1),
            routines.misses(g, torch.tensor([0, 32, 5, 32]), p[0], one, 0.5),
            routines.bandit_gradient(g, torch.tensor([0, 32, 5, 32]), p[0], True, 0.1),
            routines.linear_lambda(x, g, p, one, one, 0.5),
        ]
        for routines in (kernel.routines, Routines())
    )
    torch.testing.assert_close(found, expected)


def test_it_saturates_and_passes_nan_on(kernel):
    wiring, weights, _, source, _, _ = make_case(1, 2, 2, [3], [4], False)
    source = source * torch.tensor([torch.nan, 1e6, 1e30, 1e-6])
    ours = kernel.forward(wiring, weights.float(), source.float())[0]
    theirs = BatchedKernel().forward(wiring, weights, source)[0]
    torch.testing.assert_close(ours.double(), theirs, equal_nan=True, atol=1e-6, rtol=0)


def test_it_checks_its_tensors(kernel):
    wiring, weights, _, source, _, _ = make_case(1, 2, 2, [3], [4], False)
    for given in [(weights, source.float()), (weights.float(), source[1:].float())]:
        with pytest.raises(ValueError, match="expected float32 of"):
            kernel.forward(wiring, *given)


def test_the_interpreter_is_made_to_see_races_and_stray_addresses(kernel, monkeypatch):
    from triton.runtime.errors import InterpreterError

    from decoupled.sparsenet.kernels.triton import passes
    from decoupled.sparsenet.kernels.triton.tiles import launch, tl

    def schedule(programs, width):
        given = torch.empty(2, 1), torch.ones(1), torch.ones(1, 1)
        launch(passes.schedule, (programs,), *given, width, 2, 0.1)

    with pytest.raises(InterpreterError, match="two programs"):
        schedule(2, 1)
    with pytest.raises(InterpreterError, match="outside every"):
        schedule(1, 2)
    with monkeypatch.context() as patch, pytest.raises(InterpreterError, match="no barrier"):
        patch.setattr(tl, "debug_barrier", lambda: None)
        schedule(1, 1)


def launches_at(sizes):
    """Each program, with the types and properties from which Triton would compile it."""
    from triton.backends.compiler import GPUTarget
    from triton.compiler import make_backend
    from triton.runtime.jit import create_function_from_signature

    backend, found = make_backend(GPUTarget("cuda", 80, 32)), set()

    def note(run, program, arguments):
        bind = create_function_from_signature(program.signature, program.params, backend)
        found.add((program.fn, tuple(bind(*arguments)[1])))
        programs[program.fn] = program

    programs = {}
    with interpreted(note):
        Trial(sizes, CPU, torch.float32).results(choose_kernel("triton", CPU, torch.float32))
    return {(programs[function], types) for function, types in found}


@pytest.mark.slow
@pytest.mark.parametrize("capability", [80, extra(90)])
def test_it_compiles_with_no_spills_atomics_or_tf32(capability, tmp_path, monkeypatch, capsys):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from decoupled.sparsenet.kernels.triton.tiles import OPTIONS

    launches = set().union(*map(launches_at, SHIPPED.values()))
    assert len(launches) == len({program for program, _ in launches}) == 18  # once for all sizes
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("TRITON_DUMP_PTXAS_LOG", "1")
    for program, types in launches:
        assert not any(special for _, special in types), program
        source = ASTSource(
            program, dict(zip(program.arg_names, (t for t, _ in types), strict=True))
        )
        ptx = triton.compile(source, GPUTarget("cuda", capability, 32), OPTIONS).asm["ptx"]
        assert re.findall(r"(\d+) bytes spill", capsys.readouterr().out) == ["0", "0"], program
        assert not re.search(r"\b(atom|red|mma|wgmma)\.|\.tf32", ptx), program


def test_it_is_refused_where_it_cannot_run(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    for device, dtype in [(CPU, torch.float32), (torch.device("cuda"), torch.float64)]:
        with pytest.raises(InputError, match="runs float32 on a GPU"):
            choose_kernel("triton", device, dtype)
    assert resolve_auto(torch.device("cuda"), torch.float64, TINY)[0] == "torch"
    assert resolve_auto(CPU, torch.float64, TINY)[0] == "torch"
    assert resolve_auto(CPU, torch.float32, TINY)[0] == "native"


@pytest.mark.parametrize(("times", "winner"), [((1, 2), "triton"), ((2, 1), "torch")])
def test_auto_takes_the_faster_of_two_that_agree(kernel, monkeypatch, times, winner):
    clock = iter(times)
    monkeypatch.setattr(auto, "_milliseconds", lambda *_: next(clock))
    name, why = auto.try_triton(CPU, TINY)
    assert name == winner
    assert "{:.2f} ms with Triton and {:.2f} ms with torch".format(*times) in why


@pytest.mark.parametrize("factor", [1.001, torch.nan])
def test_auto_falls_back_from_a_wrong_result(factor):
    def skew(run, program, arguments):
        run(arguments)
        if program.__name__ == "predict":
            arguments[-1].mul_(factor)

    with interpreted(skew):
        name, why = auto.try_triton(CPU, TINY)
    assert name == "torch" and "prediction is off by" in why


@pytest.mark.parametrize("name", SHIPPED)
def test_the_trial_allows_for_float32_at_the_shipped_sizes(name, monkeypatch):
    monkeypatch.setattr(auto, "choose_kernel", lambda *_: BatchedKernel())
    monkeypatch.setattr(auto, "TOLERANCE", auto.TOLERANCE / 5)
    monkeypatch.setattr(auto, "_milliseconds", lambda *_: 1)
    assert "the two agree" in auto.try_triton(CPU, SHIPPED[name])[1]


def test_auto_falls_back_if_triton_fails_or_is_missing(monkeypatch):
    def fail(*_):
        raise RuntimeError("Failed to find\nC compiler")

    with interpreted(fail):
        name, why = auto.try_triton(CPU, TINY)
    assert name == "torch" and "RuntimeError: Failed to find C compiler" in why
    monkeypatch.setitem(sys.modules, "decoupled.sparsenet.kernels.triton.kernel", None)
    name, why = auto.try_triton(CPU, TINY)
    assert name == "torch" and "needs Triton" in why


@pytest.mark.slow
def test_triton_is_imported_on_first_use_and_obeys_its_own_switch():
    script = """
import sys, torch
from decoupled.sparsenet.kernels import choose_kernel
assert "triton" not in sys.modules
kernel = choose_kernel("triton", torch.device("cpu"), torch.float32)
print(kernel.schedule(torch.zeros(1), torch.ones(1, 1), 0.25, 2))
"""
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    said = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert said.strip() == "[tensor([0.2500]), tensor([0.])]"


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.device_count(), reason="needs a GPU")
@pytest.mark.parametrize("name", SHIPPED)
def test_a_real_gpu_agrees_and_repeats_its_bits(name):
    device = torch.device("cuda")
    assert "the two agree" in resolve_auto(device, torch.float32, SHIPPED[name])[1]
    case = Trial(SHIPPED[name], device, torch.float32)
    first, second = (case.results(choose_kernel("triton", device, torch.float32)) for _ in "12")
    assert all(torch.equal(first[key], second[key]) for key in first)


@pytest.mark.slow
def test_a_bandit_run_ends_as_with_the_pytorch_kernel(kernel):
    """All routines in their places: the loss, the head predictor and a calibrated layer."""
    sizes = {"model__layers": 1, "model__width": 2, "model__neuron_dim": 1, "runtime__groups": 2}
    ours, theirs = (
        run_groups(small(steps=3, runtime__kernel=name, **sizes))[1] for name in ("triton", "torch")
    )
    for row in ours + theirs:
        del row["seconds"]
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=0)
