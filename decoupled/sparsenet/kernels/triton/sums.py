"""The programs that sum over a layer's samples: weight gradients with Adam, and λ's sums."""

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
    multiply_add,
    program,
    read,
    tl,
    transposed,
)

ROWS = tl.constexpr(16)
COLUMNS = tl.constexpr(64)
DEPTH = tl.constexpr(16)  # samples that a product adds at a time
ELEMENTS = tl.constexpr(512)


@inlined
def _adam(
    value: Pointer, result: Pointer, first: Pointer, second: Pointer, rate: float, root: float,
    beta: float, complement: float, g: Tile, places: Tile, inside: Tile,
) -> None:  # fmt: skip
    """`rate` and `root` hold the two bias corrections, and `complement` is 1 - `beta`."""
    m = beta * tl.load(first + places, inside, 0.0) + complement * g
    v = 0.999 * tl.load(second + places, inside, 0.0) + 0.001 * g * g
    moved = tl.load(value + places, inside, 0.0) - rate * m / (tl.sqrt_rn(v) * root + 1e-8)
    tl.store(first + places, m, inside)
    tl.store(second + places, v, inside)
    tl.store(result + places, moved, inside)


@program
def adam(
    value: Pointer, result: Pointer, first: Pointer, second: Pointer, rate: float, root: float,
    beta: float, complement: float,
    gradient: Pointer, size: tl.int64, factor: Pointer, scaled: Flag,
) -> None:  # fmt: skip
    """Grid: tiles of elements."""
    places = own_number() * ELEMENTS + tl.arange(0, ELEMENTS)
    g = tl.load(gradient + places, places < size, 0.0) * tl.load(factor, scaled, 1).to(tl.float32)
    _adam(value, result, first, second, rate, root, beta, complement, g, places, places < size)


@program
def gradient(
    saved: Pointer, n: int, starts: Pointer, q: int, slots: int, scale: float,
    signal: Pointer, other_saved: Pointer, other_n: int, other_signal: Pointer,
    predictor: Flag, total: Pointer, adds: Flag, descends: Flag,
    value: Pointer, result: Pointer, first: Pointer, second: Pointer, rate: float, root: float,
    beta: float, complement: float,
) -> None:  # fmt: skip
    """Grid: neurons, tiles of rows, tiles of columns. Σ delta uᵀ over two signals, plus `total`
    if it `adds`, goes into Adam if it `descends`, and else to `total`."""
    neuron = neuron_at(saved, n, starts, q, slots, own_number())
    keys = tl.where(predictor, 0, slots)
    own = weights_of(neuron, total, keys + slots * q)
    row, column = tl.program_id(1) * ROWS, tl.program_id(2) * COLUMNS
    if column >= own.width:  # the grid is as wide as the widest neuron
        return
    rows, columns = row + tl.arange(0, ROWS), column + tl.arange(0, COLUMNS)
    sums = tl.zeros((ROWS, COLUMNS), tl.float32)
    for part in range(tl.where(other_n > 0, 2, 1)):
        kept, samples = tl.where(part > 0, other_saved, saved), tl.where(part > 0, other_n, n)
        seen = neuron_at(kept, samples, starts, q, slots, own_number())
        g = signal_of(seen, tl.where(part > 0, other_signal, signal), samples)
        for sample in range(0, samples, DEPTH):
            at = sample + tl.arange(0, DEPTH)
            if predictor:
                delta = read(seen.alpha, rows // q, at) * read(g, rows % q, at)
            else:
                delta = pull_back(seen, g, scale, row, rows, at)
            sums = multiply_add(delta, read(transposed(seen.u), at, columns), sums)
    sums = tl.where((rows < keys)[:, None] & (columns == own.width - 1)[None, :], 0.0, sums)
    places = neuron.start * own.height + rows[:, None] * own.width + columns[None, :]
    inside = (rows < own.height)[:, None] & (columns < own.width)[None, :]
    sums += tl.load(total + places, inside & adds, 0.0)
    if descends:
        _adam(value, result, first, second, rate, root, beta, complement, sums, places, inside)
    else:
        tl.store(total + places, sums, inside)


@inlined
def _unit_pull_back(neuron: Neuron, g: Matrix, scale: float, row: int, at: Tile) -> Tile:
    """`pull_back` of g, scaled to unit length inside the outer tanh."""
    squares = tl.zeros((ROWS, DEPTH), tl.float32)
    for first in range(0, g.height, ROWS):
        j = first + tl.arange(0, ROWS)
        inward = read(g, j, at) * read(neuron.slope, j, at)
        squares += inward * inward
    length = tl.maximum(tl.sqrt_rn(tl.sum(squares, 0)), 1e-12)
    return pull_back(neuron, g, scale, row, row + tl.arange(0, ROWS), at) / length[None, :]


@program
def moments(
    saved: Pointer, n: int, starts: Pointer, q: int, slots: int, scale: float,
    received: Pointer, predicted: Pointer, output: Pointer,
) -> None:  # fmt: skip
    """Grid: neurons. As `Kernel.moments`."""
    neuron = neuron_at(saved, n, starts, q, slots, own_number())
    g, p = signal_of(neuron, received, n), signal_of(neuron, predicted, n)
    each_ee, each_we = tl.zeros((ROWS, DEPTH), tl.float32), tl.zeros((ROWS, DEPTH), tl.float32)
    whole_ee, whole_we = tl.zeros((ROWS,), tl.float32), tl.zeros((ROWS,), tl.float32)
    for row in range(0, neuron.z.height, ROWS):
        is_map = (row + tl.arange(0, ROWS) >= slots)[:, None]
        for column in range(0, neuron.u.height, COLUMNS):
            columns = column + tl.arange(0, COLUMNS)
            is_input = (columns < neuron.u.height - 1)[None, :]
            sum_w = tl.zeros((ROWS, COLUMNS), tl.float32)
            sum_e = tl.zeros((ROWS, COLUMNS), tl.float32)
            for sample in range(0, n, DEPTH):
                at = sample + tl.arange(0, DEPTH)
                w = _unit_pull_back(neuron, g, scale, row, at)
                e = _unit_pull_back(neuron, p, scale, row, at) - w
                u = read(transposed(neuron.u), at, columns)
                sum_w, sum_e = multiply_add(w, u, sum_w), multiply_add(e, u, sum_e)
                # A sample's gradient is delta uᵀ, so its inner products factor. Keys have no bias.
                uu = tl.sum(tl.where(is_input, u * u, 0.0), 1)[None, :]
                weighed = e * (uu + tl.where(is_map & (column == 0), 1.0, 0.0))
                each_ee += e * weighed
                each_we += w * weighed
            sum_e = tl.where(is_map | is_input, sum_e, 0.0)
            whole_ee += tl.sum(sum_e * sum_e, 1)
            whole_we += tl.sum(sum_w * sum_e, 1)
    results, neurons = output + neuron.number, tl.num_programs(0)
    tl.store(results, tl.sum(each_ee))
    tl.store(results + neurons, tl.sum(each_we))
    tl.store(results + 2 * neurons, tl.sum(whole_ee))
    tl.store(results + 3 * neurons, tl.sum(whole_we))
