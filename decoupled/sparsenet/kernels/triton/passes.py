"""The programs that take signals through a layer. Each output has one writer: no atomic adds."""

from decoupled.sparsenet.kernels.triton.neuron import (
    Neuron,
    neuron_at,
    own_number,
    pull_back,
    signal_of,
    weights_of,
)
from decoupled.sparsenet.kernels.triton.tiles import (
    Flag,
    Matrix,
    Pointer,
    Tile,
    inlined,
    matrix,
    multiply_add,
    program,
    read,
    read_row,
    tanh,
    tl,
    transposed,
    write,
)

SAMPLES = tl.constexpr(32)
ROWS = tl.constexpr(64)  # of a neuron's matrix
BAND = tl.constexpr(16)  # rows of a source or of an output
DEPTH = tl.constexpr(16)  # terms that a product adds at a time


@inlined
def _own_samples() -> Tile:
    return tl.program_id(1) * SAMPLES + tl.arange(0, SAMPLES)


@program
def forward(
    saved: Pointer, n: int, starts: Pointer, q: int, slots: int, scale: float,
    weights: Pointer, wires: Pointer, residual: Flag, output: Pointer,
    state: Pointer, state_rows: int, state_samples: int, survivors: Pointer, thinned: Flag,
    below: Pointer, below_rows: int, row_step: int, sample_step: int,
) -> None:  # fmt: skip
    """Grid: neurons, tiles of samples. The source is `state` and, under it, `below`."""
    neuron, at = neuron_at(saved, n, starts, q, slots, own_number()), _own_samples()
    own = weights_of(neuron, weights, neuron.z.height)
    upper = matrix(state, state_rows, state_samples)
    lower = Matrix(below, below_rows, n, row_step, sample_step)
    before = tl.where(thinned, tl.load(survivors + at, thinned & (at < n), 0), at)
    before = tl.where(before < 0, state_samples, before)  # past the end, where reads give zero
    for first in range(0, own.height, ROWS):
        rows, z = first + tl.arange(0, ROWS), tl.zeros((ROWS, SAMPLES), tl.float32)
        for column in range(0, own.width, DEPTH):
            columns = column + tl.arange(0, DEPTH)
            wired = tl.load(wires + neuron.start + columns, columns < own.width - 1, -1)
            u = read(upper, wired, before) + read(lower, wired - state_rows, at.to(tl.int64))
            u = tl.where((columns == own.width - 1)[:, None], 1.0, u)
            write(neuron.u, columns, at, u)
            z = multiply_add(read(own, rows, columns), u, z)
        write(neuron.z, rows, at, tl.where((rows < slots)[:, None], z * scale, tanh(z)))
    tl.debug_barrier()  # from here on, threads read what others have written
    _weigh_slots(neuron, at, lower, residual, signal_of(neuron, output, n))


@inlined
def _weigh_slots(neuron: Neuron, at: Tile, source: Matrix, residual: Flag, output: Matrix) -> None:
    slots, q = neuron.alpha.height, neuron.hbar.height
    top, total = read_row(neuron.z, 0, at), tl.zeros((1, SAMPLES), tl.float32)
    for s in range(1, slots):
        top = tl.maximum(top, read_row(neuron.z, s, at))
    for s in range(slots):
        total += tl.exp(read_row(neuron.z, s, at) - top)
    for first in range(0, q, BAND):
        j, h = first + tl.arange(0, BAND), tl.zeros((BAND, SAMPLES), tl.float32)
        for s in range(slots):
            alpha = tl.exp(read_row(neuron.z, s, at) - top) / total
            write(neuron.alpha, s + tl.arange(0, 1), at, alpha)
            h += alpha * read(neuron.y, s * q + j, at)
        write(neuron.hbar, j, at, h)
        slope = tl.full((BAND, SAMPLES), 1, tl.float32)
        if residual:
            h = tanh(h)
            slope -= h * h
            h += read(source, neuron.number * q + j, at.to(tl.int64))
        write(neuron.slope, j, at, slope)
        write(output, j, at, h)


@program
def predict(
    saved: Pointer, n: int, starts: Pointer, q: int, slots: int, scale: float,
    weights: Pointer, output: Pointer,
) -> None:  # fmt: skip
    """Grid: neurons, tiles of samples. p_j = Σ_s Σ_k A'_sjk (alpha_s u_k)."""
    neuron, at = neuron_at(saved, n, starts, q, slots, own_number()), _own_samples()
    own = weights_of(neuron, weights, slots * q)
    for first in range(0, q, BAND):
        j, p = first + tl.arange(0, BAND), tl.zeros((BAND, SAMPLES), tl.float32)
        for column in range(0, own.width, DEPTH):
            columns = column + tl.arange(0, DEPTH)
            u = read(neuron.u, columns, at)
            for s in range(slots):
                p = multiply_add(
                    read(own, s * q + j, columns), u * read_row(neuron.alpha, s, at), p
                )
        write(signal_of(neuron, output, n), j, at, p)


@inlined
def _from_readers(
    saved: Pointer, n: int, starts: Pointer, q: int, slots: int, scale: float,
    weights: Pointer, signal: Pointer, step: int, bands: Pointer, readers: Pointer, band: int,
) -> tuple[Tile, Tile]:  # fmt: skip
    """This program's rows of the source (-1 is none), and the gradient that their readers send."""
    number, lanes, at = own_number(), tl.arange(0, BAND), _own_samples()
    total = tl.zeros((BAND, SAMPLES), tl.float32)
    for entry in range(tl.load(bands + number), tl.load(bands + number + 1)):
        record = readers + entry * (1 + band)
        neuron = neuron_at(saved, n, starts, q, slots, tl.load(record))
        columns = tl.load(record + 1 + lanes, lanes < band, -1).to(tl.int32)
        own = transposed(weights_of(neuron, weights, neuron.z.height))
        g = signal_of(neuron, signal, step)
        for first in range(0, own.width, DEPTH):
            rows = first + tl.arange(0, DEPTH)
            delta = pull_back(neuron, g, scale, first, rows, at)
            total = multiply_add(read(own, columns, rows), delta, total)
    return tl.where(lanes < band, number * band + lanes, -1), total


@program
def backward(
    saved: Pointer, n: int, starts: Pointer, q: int, slots: int, scale: float,
    weights: Pointer, signal: Pointer, step: int, bands: Pointer, readers: Pointer, band: int,
    residual: Flag, output: Pointer, sources: int,
) -> None:  # fmt: skip
    """Grid: bands of the source, tiles of samples."""
    rows, total = _from_readers(
        saved, n, starts, q, slots, scale, weights, signal, step, bands, readers, band
    )
    skipped = Matrix(signal, tl.where(residual, sources, 0), n, step, 1)
    at = _own_samples()
    write(matrix(output, sources, n), rows, at, total + read(skipped, rows, at))


@program
def backward_in_time(
    saved: Pointer, n: int, starts: Pointer, q: int, slots: int, scale: float,
    weights: Pointer, mixed: Pointer, step: int, bands: Pointer, readers: Pointer, band: int,
    received: Pointer, state_rows: int, below: Pointer, below_rows: int,
    offset: int, state_samples: int, survivors: Pointer, thinned: Flag, lam: Pointer, mixes: Flag,
) -> None:  # fmt: skip
    """Grid: bands of the source, tiles of samples. Of the `step` samples of all time steps, this
    one has those from `offset`. What it sends back is added to the time step before: whole to
    `received`, and times that step's `lam` to `mixed`."""
    rows, total = _from_readers(
        saved, n, starts, q, slots, scale, weights, mixed + offset, step, bands, readers, band
    )
    at = _own_samples()
    write(Matrix(below + offset, below_rows, n, step, 1), rows - state_rows, at, total)
    before = tl.where(thinned, tl.load(survivors + at, thinned & (at < n), -1), at)
    before = tl.where(before < 0, state_samples, before)  # past the end, where nothing is written
    g = Matrix(received + offset - state_samples, state_rows, state_samples, step, 1)
    write(g, rows, before, read(g, rows, before) + total)
    if mixes:
        total *= tl.load(lam + rows // q, (rows >= 0) & (rows < state_rows), 0.0)[:, None]
        m = Matrix(mixed + offset - state_samples, state_rows, state_samples, step, 1)
        write(m, rows, before, read(m, rows, before) + total)


@program
def schedule(
    result: Pointer, last: Pointer, children: Pointer, width: int, steps: int, rho: float
) -> None:
    """One program, since each time step needs the whole of the next."""
    lam, means = matrix(result, steps, width), matrix(children, width, width)
    for first in range(0, width, ROWS):
        own = first + tl.arange(0, ROWS)
        write(lam, steps - 1 + tl.arange(0, 1), own, read_row(matrix(last, 1, width), 0, own))
    for later in range(steps - 1, 0, -1):
        tl.debug_barrier()
        for first in range(0, width, ROWS):
            own, rise = first + tl.arange(0, ROWS), tl.zeros((ROWS, ROWS), tl.float32)
            for child in range(0, width, ROWS):
                others = child + tl.arange(0, ROWS)
                rise += read(means, own, others) * (1 - read_row(lam, later, others))
            risen = read_row(lam, later, own) + rho * tl.sum(rise, 1)[None, :]
            write(lam, later - 1 + tl.arange(0, 1), own, tl.where(risen > 1, 1.0, risen))
