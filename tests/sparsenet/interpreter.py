"""Triton's interpreter in this process, with the checks that a GPU's threads would call for."""

import importlib.util
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")


class Accesses:
    """One launch's loads and stores. The interpreter runs one program at a time, as if it were
    one thread, so by itself it would show no race, and no stray address that happens to exist."""

    def __init__(self, arguments):
        tensors = [a for a in arguments if isinstance(a, torch.Tensor) and a.numel()]
        self.spans = np.array([(t.data_ptr(), t[(-1,) * t.ndim].data_ptr()) for t in tensors])
        self.touched, self.written = defaultdict(set), defaultdict(set)  # by program
        self.unseen = set()  # written since the last barrier

    def note(self, program, pointers, mask, *, writes):
        places = pointers.data[np.broadcast_to(mask.data, pointers.data.shape).astype(bool)]
        inside = (self.spans[:, :1] <= places) & (places <= self.spans[:, 1:])
        assert inside.any(0).all(), "an address lies outside every argument"
        places = set(places.tolist())
        assert writes or not places & self.unseen, "a load follows a store with no barrier"
        for other, theirs in (self.touched if writes else self.written).items():
            assert other == program or not places & theirs, "two programs race for an address"
        self.touched[program] |= places
        if writes:
            self.written[program] |= places
            self.unseen |= places


@contextmanager
def interpreted(launch=None):
    """What TRITON_INTERPRET=1 does, but that must be set before anything imports Triton, and
    would then hold for the tests that compile. `launch(run, program, arguments)` stands in for
    each launch, which `run(arguments)` carries out."""
    from triton.runtime import interpreter
    from triton.runtime.jit import JITFunction

    from decoupled.sparsenet.kernels.triton import kernel, tiles  # noqa: F401

    builder, accesses = interpreter.interpreter_builder, None
    load, store = builder.create_masked_load, builder.create_masked_store
    rewritten = cache(lambda function: interpreter.InterpretedFunction(function).rewrite())

    def checked_load(pointers, mask, *rest):
        accesses.note(builder.grid_idx, pointers, mask, writes=False)
        return load(pointers, mask, *rest)

    def checked_store(pointers, values, mask, *rest):
        accesses.note(builder.grid_idx, pointers, mask, writes=True)
        return store(pointers, values, mask, *rest)

    def intercept(program, *given, grid, **options):
        def run(arguments):
            nonlocal accesses
            accesses = Accesses(arguments)
            with np.errstate(all="ignore"):  # a GPU does not warn of lanes that are masked later
                interpreter.GridExecutor(rewritten(program.fn), program.arg_names, grid)(*arguments)

        launch(run, program, given) if launch else run(given)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TRITON_INTERPRET", "1")
        patch.setattr(JITFunction, "run", intercept)
        patch.setattr(JITFunction, "__call__", lambda f, *a, **k: rewritten(f.fn)(*a, **k))
        patch.setattr(builder, "create_masked_load", checked_load)
        patch.setattr(builder, "create_masked_store", checked_store)
        patch.setattr(builder, "create_barrier", lambda: accesses.unseen.clear())
        # For speed: no overflow checks, and the language is switched over once, not at each call.
        patch.setattr(builder, "options", replace(builder.options, sanitize_overflow=False))
        scopes = [interpreter._patch_lang(function.fn) for function in (tiles.tl.sum, tiles.tanh)]
        patch.setattr(interpreter, "_patch_lang", lambda _: interpreter._LangPatchScope())
        try:
            yield
        finally:
            for scope in reversed(scopes):
                scope.restore()
