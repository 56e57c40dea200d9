// The small matrix product that every pass of a neuron is made of.
#pragma once
#include "lanes.h"

namespace {

// The cache lines that will be needed next. A network's weights do not fit in cache, so a product
// asks for a few at each step, and the fetch hides behind the arithmetic. Bursts would stall.
struct Lookahead {
  static constexpr Index LINE = 16, MOST = 2048;  // floats in a line, and lines in the list
  const float* lines[MOST];
  Index next = 0, count = 0;

  void clear() { next = count = 0; }
  void add(const float* from, Index floats) {
    const Index more = least((floats + LINE - 1) / LINE, MOST - count);
    const float** to = lines + count;
    for (Index k = 0; k < more; ++k) to[k] = from + k * LINE;
    count += more;
  }
};

// c[r][:] (+)= sum over k of a[r * a_row + k * a_step] * b[k][:]
struct Product {
  const float* a; Index a_row, a_step;
  const float* b; Index b_stride;
  float* c; Index c_stride;
  Index depth;
  bool add;
};

template <int Rows, int Vecs>
inline void tile(const Product& p, Index row, Index column, Lookahead& ahead) {
  const float* a = p.a + row * p.a_row;
  const float* b = p.b + column;
  float* c = p.c + row * p.c_stride + column;
  const Index a_row = p.a_row, a_step = p.a_step, b_stride = p.b_stride, c_stride = p.c_stride;
  Vec sums[Rows][Vecs];
#pragma GCC unroll 32
  for (int i = 0; i < Rows * Vecs; ++i)
    sums[i / Vecs][i % Vecs] = p.add ? load(c + i / Vecs * c_stride + i % Vecs * V) : Vec{};
  const auto step = [&]() __attribute__((always_inline)) {
#pragma GCC unroll 32
    for (int i = 0; i < Rows * Vecs; ++i)
      sums[i / Vecs][i % Vecs] += splat(a[i / Vecs * a_row]) * load(b + i % Vecs * V);
    a += a_step, b += b_stride;
  };
  constexpr Index PACE = Rows * Vecs < 16 ? 1 : Rows * Vecs / 8;  // lines for each step
  const Index fetching = least(p.depth, (ahead.count - ahead.next) / PACE);
  const float* const* soon = ahead.lines + ahead.next;
  ahead.next += fetching * PACE;
  for (Index k = fetching; k > 0; --k, step())
    for (Index line = 0; line < PACE; ++line) __builtin_prefetch(*soon++, 0, 2);
#pragma GCC unroll 2
  for (Index k = p.depth - fetching; k > 0; --k) step();
#pragma GCC unroll 32
  for (int i = 0; i < Rows * Vecs; ++i)
    store(c + i / Vecs * c_stride + i % Vecs * V, sums[i / Vecs][i % Vecs]);
}

template <int Rows, int Vecs>
inline void panel(const Product& p, Index row, Index rows, Index column, Lookahead& ahead) {
  // A last tile of one or two rows would wait on latency, so it shares with the one before.
  for (; row + Rows <= rows && (Rows < 4 || rows - row == Rows || rows - row > Rows + 2); row += Rows)
    tile<Rows, Vecs>(p, row, column, ahead);
  if constexpr (Rows > 1) panel<Rows - 1, Vecs>(p, row, rows, column, ahead);
}

// A tile's sums stay in registers: 12 of AVX2's 16, which fills both multiply-add units, and 24 of
// AVX-512's 32, which needs fewer loads for each multiply-add.
__attribute__((noinline)) void multiply(const Product& p, Index rows, Index columns,
                                        Lookahead& ahead) {
  constexpr int WIDEST = V == 16 ? 4 : 3, SUMS = V == 16 ? 24 : 12;
  for (Index left = padded(columns) / V, column = 0; left > 0;) {
    const Index vecs = left == WIDEST + 1 ? WIDEST - 1 : least(left, WIDEST);
    if (vecs == WIDEST) panel<SUMS / WIDEST, WIDEST>(p, 0, rows, column, ahead);
    else if (vecs == 3) panel<SUMS / 3, 3>(p, 0, rows, column, ahead);
    else if (vecs == 2) panel<V == 16 ? 8 : 6, 2>(p, 0, rows, column, ahead);
    else panel<8, 1>(p, 0, rows, column, ahead);
    left -= vecs;
    column += vecs * V;
  }
}

}  // namespace
