"""The programs for the controller, the head predictor and the bandit. `Routines` defines them.

Most end in a sum over all their data, which is small, so they are launched as a single program.
"""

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
    softmax,
    tl,
    transposed,
    write,
)

UNITS = tl.constexpr(16)
LENGTH = tl.constexpr(128)
ACTIONS = tl.constexpr(32)  # the most that a head may have
FEATURES = tl.constexpr(32)
SAMPLES = tl.constexpr(16)
ELEMENTS = tl.constexpr(1024)


@inlined
def _within(x: Tile, least: float, most: float) -> Tile:
    """NaN stays NaN, so that the run notices it."""
    return tl.where(x < least, least, tl.where(x > most, most, x))


@inlined
def _at_least(x: Tile, least: float) -> Tile:
    return tl.where(x < least, least, x)


@inlined
def _lerp(start: Tile, end: Tile, weight: float) -> Tile:
    return start + weight * (end - start)


@program
def track(
    g: Pointer, p: Pointer, units: int, length: int, decay: float,
    gp: Pointer, pp: Pointer, gg: Pointer, square: Pointer,
    new_gp: Pointer, new_pp: Pointer, new_gg: Pointer, new_square: Pointer,
) -> None:  # fmt: skip
    total = tl.zeros((UNITS,), tl.float32)
    for first in range(0, units, UNITS):
        own = (first + tl.arange(0, UNITS)).to(tl.int64)
        sum_gp = tl.zeros((UNITS,), tl.float32)
        sum_pp, sum_gg = sum_gp, sum_gp
        for element in range(0, length, LENGTH):
            at = element + tl.arange(0, LENGTH)
            a, b = read(matrix(g, units, length), own, at), read(matrix(p, units, length), own, at)
            sum_gp += tl.sum(a * b, 1)
            sum_pp += tl.sum(b * b, 1)
            sum_gg += tl.sum(a * a, 1)
        real = own < units
        tl.store(new_gp + own, _lerp(sum_gp / length, tl.load(gp + own, real, 0.0), decay), real)
        tl.store(new_pp + own, _lerp(sum_pp / length, tl.load(pp + own, real, 0.0), decay), real)
        tl.store(new_gg + own, _lerp(sum_gg / length, tl.load(gg + own, real, 0.0), decay), real)
        total += sum_gg / length
    tl.store(new_square, _lerp(tl.sum(total) / units, tl.load(square), decay))


@program
def calibrate(
    gp: Pointer, pp: Pointer, gg: Pointer, square: Pointer, units: int, filled: float,
    trust: Pointer, mean_trust: Pointer, explained: Pointer, scale: Pointer,
) -> None:  # fmt: skip
    trusted = tl.zeros((LENGTH,), tl.float32)
    part, whole = trusted, trusted
    for first in range(0, units, LENGTH):
        own = first + tl.arange(0, LENGTH)
        both, size = tl.load(gp + own, own < units, 0.0), tl.load(pp + own, own < units, 0.0)
        factor = _within(tl.where(size > 0, tl.div_rn(both, size), 0.0), 0.0, 1.0)
        tl.store(trust + own, factor, own < units)
        trusted += factor
        part += factor * both
        whole += tl.load(gg + own, own < units, 0.0)
    tl.store(mean_trust, tl.sum(trusted) / units)
    tl.store(explained, tl.div_rn(tl.sum(part), _at_least(tl.sum(whole), 1e-37)))
    tl.store(scale, _at_least(tl.sqrt_rn(tl.load(square) / filled), 1e-20))


@program
def scaled_miss(
    p: Pointer, p_scale: Pointer, g: Pointer, g_scale: Pointer, size: tl.int64, weight: float,
    result: Pointer,
) -> None:  # fmt: skip
    """Grid: tiles of elements. With no scale, which is rare, each sums over the whole of g."""
    scale, lanes = tl.load(g_scale), tl.arange(0, ELEMENTS)
    if not scale > 1e-19:
        squares = tl.zeros((ELEMENTS,), tl.float32)
        for first in range(0, size, ELEMENTS):
            each = tl.load(g + first + lanes, first + lanes < size, 0.0)
            squares += each * each
        scale = _at_least(tl.sqrt_rn(tl.sum(squares) / size), 1e-20)
    own = tl.program_id(0).to(tl.int64) * ELEMENTS + lanes
    miss = tl.load(p + own, own < size) / tl.load(p_scale) - tl.load(g + own, own < size) / scale
    tl.store(result + own, miss * weight, own < size)


@program
def centre(
    x: Pointer, features: int, n: int, mean: Pointer, rate: float,
    new_mean: Pointer, result: Pointer,
) -> None:  # fmt: skip
    given, lanes, only = matrix(x, features, n), tl.arange(0, LENGTH).to(tl.int64), tl.arange(0, 1)
    means = matrix(new_mean, features, 1)
    for first in range(0, features, LENGTH):
        total = tl.zeros((LENGTH, SAMPLES), tl.float32)
        for sample in range(0, tl.where(rate > 0, n, 0), SAMPLES):
            total += read(given, first + lanes, sample + tl.arange(0, SAMPLES))
        old = read(matrix(mean, features, 1), first + lanes, only)
        write(means, first + lanes, only, _lerp(old, tl.sum(total, 1, keep_dims=True) / n, rate))
    tl.debug_barrier()
    for sample in range(0, n, SAMPLES):
        at, squares = sample + tl.arange(0, SAMPLES), tl.zeros((LENGTH, SAMPLES), tl.float32)
        for first in range(0, features, LENGTH):
            centred = read(given, first + lanes, at) - read(means, first + lanes, only)
            squares += centred * centred
        factor = 1 / tl.sqrt_rn(_at_least(tl.sum(squares, 0, keep_dims=True), 1e-24))
        for first in range(0, features, LENGTH):
            centred = read(given, first + lanes, at) - read(means, first + lanes, only)
            write(matrix(result, features, n), first + lanes, at, centred * factor)


@inlined
def _slope(shares: Tile, values: Tile) -> Tile:
    return shares * (values - tl.sum(shares * values, 0, keep_dims=True))


@program
def expected_gradient(
    logits: Pointer, rewards: Pointer, actions: int, n: int, entropy: float, imitation: float,
    predicted: Pointer, bonus: Pointer,
) -> None:  # fmt: skip
    a = tl.arange(0, ACTIONS)
    for sample in range(0, n, SAMPLES):
        at = sample + tl.arange(0, SAMPLES)
        pi, log_pi = softmax(read(matrix(logits, actions, n), a, at), actions)
        q = read(matrix(rewards, actions, n), a, at)
        best = tl.argmax(tl.where((a < actions)[:, None], q, -float("inf")), 0)
        towards_best = tl.where(a[:, None] == best[None, :], 1.0, 0.0) - pi
        ascent = _slope(pi, -entropy * log_pi) + imitation * towards_best
        write(matrix(predicted, actions, n), a, at, _slope(pi, q) / -n)
        write(matrix(bonus, actions, n), a, at, ascent / -n)


@program
def bandit_gradient(
    logits: Pointer, actions: int, n: int, action: Pointer, reward: Pointer, baseline: Flag,
    bonus: float, gradient: Pointer, loss: Pointer, entropy: Pointer,
) -> None:  # fmt: skip
    a, rewards = tl.arange(0, ACTIONS), tl.zeros((1, SAMPLES), tl.float32)
    for sample in range(0, tl.where(baseline, n, 0), SAMPLES):
        rewards += read_row(matrix(reward, 1, n), 0, sample + tl.arange(0, SAMPLES))
    mean, gains = tl.sum(rewards) / n, tl.zeros((ACTIONS, SAMPLES), tl.float32)
    entropies = gains
    for sample in range(0, n, SAMPLES):
        at = sample + tl.arange(0, SAMPLES)
        pi, log_pi = softmax(read(matrix(logits, actions, n), a, at), actions)
        chosen = tl.where(a[:, None] == tl.load(action + at, at < n, -1)[None, :], 1.0, 0.0)
        advantage = read_row(matrix(reward, 1, n), 0, at) - mean
        ascent = advantage * (chosen - pi) - bonus * _slope(pi, log_pi)
        write(matrix(gradient, actions, n), a, at, ascent / -n)
        gains += advantage * chosen * log_pi
        entropies -= tl.where((at < n)[None, :], pi * log_pi, 0.0)
    tl.store(entropy, tl.sum(entropies) / n)
    tl.store(loss, tl.sum(gains + bonus * entropies) / -n)


@program
def misses(
    expected: Pointer, actions: int, n: int, action: Pointer, reward: Pointer,
    offset: Pointer, rate: float, result: Pointer, new_offset: Pointer,
) -> None:  # fmt: skip
    a, total = tl.arange(0, ACTIONS), tl.zeros((ACTIONS, SAMPLES), tl.float32)
    for sample in range(0, n, SAMPLES):
        at = sample + tl.arange(0, SAMPLES)
        chosen = a[:, None] == tl.load(action + at, at < n, -1)[None, :]
        miss = read_row(matrix(reward, 1, n), 0, at) - read(matrix(expected, actions, n), a, at)
        miss = tl.where(chosen, miss, 0.0)
        write(matrix(result, actions, n), a, at, miss)
        total += miss
    tl.store(new_offset, tl.load(offset) + rate * tl.sum(total) / n)


@program
def linear_lambda(
    x: Pointer, features: int, n: int, g: Pointer, row_step: int, sample_step: int,
    p: Pointer, actions: int, c: Pointer, miss: Pointer, decay: float,
    new_c: Pointer, new_miss: Pointer, lam: Pointer,
) -> None:  # fmt: skip
    a, each_we = tl.arange(0, ACTIONS), tl.zeros((ACTIONS, SAMPLES), tl.float32)
    whole_ee = tl.zeros((ACTIONS, FEATURES), tl.float32)
    whole_we = whole_ee
    for first in range(0, features, FEATURES):
        own = (first + tl.arange(0, FEATURES)).to(tl.int64)
        sum_w = tl.zeros((ACTIONS, FEATURES), tl.float32)
        sum_e = sum_w
        for sample in range(0, n, SAMPLES):
            at = sample + tl.arange(0, SAMPLES)
            w = read(Matrix(g, actions, n, row_step, sample_step), a, at)
            e = read(matrix(p, actions, n), a, at) - w
            u = read(transposed(matrix(x, features, n)), at, own)
            sum_w, sum_e = multiply_add(w, u, sum_w), multiply_add(e, u, sum_e)
            each_we += w * e * tl.sum(u * u, 1)[None, :]
        whole_ee += sum_e * sum_e
        whole_we += sum_w * sum_e
    old_c, old_miss = tl.load(c), tl.load(miss)
    covariance = _lerp((tl.sum(each_we) - tl.sum(whole_we) / n) / n / (n - 1), old_c, decay)
    mean_miss = _lerp(tl.sum(whole_ee) / n / n, old_miss, decay)
    tl.store(new_c, covariance)
    tl.store(new_miss, mean_miss)
    tl.store(lam, _within(1 + covariance / _at_least(mean_miss, 1e-30), 0.0, 1.0))
