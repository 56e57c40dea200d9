// Arithmetic on vectors of LANES floats. Everything has internal linkage, because each
// instruction set compiles a copy of its own.
#pragma once
#include <math.h>
#include <stdint.h>
#include <string.h>
#if defined(__x86_64__)
// GCC 12 warns of the undefined lanes in its own AVX-512 intrinsics.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#if !defined(__clang__)
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#endif

namespace {

using Index = int64_t;
constexpr Index V = LANES;
typedef float Vec __attribute__((vector_size(4 * LANES)));
typedef uint32_t Bits __attribute__((vector_size(4 * LANES)));
typedef float Unaligned __attribute__((vector_size(4 * LANES), aligned(4)));

inline Index least(Index a, Index b) { return a < b ? a : b; }
inline Index padded(Index n) { return (n + V - 1) / V * V; }
inline Vec splat(float x) { return x - Vec{}; }
inline Vec load(const float* from) { return *reinterpret_cast<const Unaligned*>(from); }
inline void store(float* to, Vec x) { *reinterpret_cast<Unaligned*>(to) = x; }

// At most `count` floats; the other lanes are zero.
inline Vec load(const float* from, Index count) {
  if (__builtin_expect(count >= V, 1)) return load(from);
#if defined(__AVX512F__)
  return _mm512_maskz_loadu_ps((1u << count) - 1, from);
#elif defined(__AVX2__) && LANES == 8
  const __m256i lane = _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7);
  return _mm256_maskload_ps(from, _mm256_cmpgt_epi32(_mm256_set1_epi32(count), lane));
#else
  Vec x{};
  for (Index i = 0; i < count; ++i) x[i] = from[i];
  return x;
#endif
}

// AVX2's masked store is microcoded on AMD processors, so a tail goes in halving pieces.
inline void store(float* to, Vec x, Index count) {
  if (__builtin_expect(count >= V, 1)) return store(to, x);
#if defined(__AVX512F__)
  _mm512_mask_storeu_ps(to, (1u << count) - 1, x);
#else
  float lanes[V];
  store(lanes, x);
#pragma GCC unroll 4
  for (Index piece = V / 2; piece > 0; piece /= 2) {
    const Index done = count & ~(2 * piece - 1);
    if (count & piece) memcpy(to + done, lanes + done, 4 * piece);
  }
#endif
}

// Both return b where it is NaN, so that a NaN in the data reaches the output.
#if defined(__AVX512F__)
inline Vec larger(Vec a, Vec b) { return _mm512_max_ps(a, b); }
inline Vec smaller(Vec a, Vec b) { return _mm512_min_ps(a, b); }
#elif defined(__AVX2__) && LANES == 8
inline Vec larger(Vec a, Vec b) { return _mm256_max_ps(a, b); }
inline Vec smaller(Vec a, Vec b) { return _mm256_min_ps(a, b); }
#else
inline Vec larger(Vec a, Vec b) { return a > b ? a : b; }
inline Vec smaller(Vec a, Vec b) { return a < b ? a : b; }
#endif

inline Vec root(Vec x) {
  for (Index i = 0; i < V; ++i) x[i] = __builtin_sqrtf(x[i]);
  return x;
}

inline float total(Vec x) {
  float sum = 0;
  for (Index i = 0; i < V; ++i) sum += x[i];
  return sum;
}

// Lane by lane, over `count` rows. Four sums hide the latency of the multiply-add.
inline Vec dot(const float* a, const float* b, Index count, Index stride) {
  Vec sums[4]{};
  for (; count >= 4; count -= 4)
#pragma GCC unroll 4
    for (int k = 0; k < 4; ++k, a += stride, b += stride) sums[k] += load(a) * load(b);
  for (; count > 0; --count, a += stride, b += stride) sums[0] += load(a) * load(b);
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// 2^t = power * (1 + rest), for |t| < 126. Adding 1.5 * 2^23 rounds t to the integer k, and
// rest is the Taylor series of 2^(t - k) - 1.
struct Power {
  Vec power, rest;
  explicit Power(Vec t) {
    const Vec shifted = t + (12582912.f + 127.f);
    const Vec r = t - (shifted - (12582912.f + 127.f));
    power = (Vec)((Bits)shifted << 23);
    rest = r * (.69314718f + r * (.24022651f + r * (.05550411f +
           r * (.00961813f + r * (.00133336f + r * .00015404f)))));
  }
};

inline Vec exp_of_negative(Vec x) {
  const Power e(larger(splat(-120), x * 1.44269504f));
  return e.power * e.rest + e.power;
}

// Through e^2x - 1, which keeps the relative error small near zero.
inline Vec tanh(Vec x) {
  const Power e(smaller(splat(30), larger(splat(-30), x * 2.88539008f)));
  const Vec less_one = e.power * e.rest + (e.power - 1.f);
  return less_one / (less_one + 2.f);
}

// to[c][r] = from[r][c]. Both counts are multiples of V.
inline void transpose(const float* from, Index from_stride, float* to, Index to_stride,
                      Index rows, Index columns) {
#if defined(__AVX2__)
  for (Index r = 0; r < rows; r += 8)
    for (Index c = 0; c < columns; c += 4) {
      __m256 x[4];
      for (Index i = 0; i < 4; ++i)
        x[i] = _mm256_set_m128(_mm_loadu_ps(from + (r + i + 4) * from_stride + c),
                               _mm_loadu_ps(from + (r + i) * from_stride + c));
      const __m256 low01 = _mm256_unpacklo_ps(x[0], x[1]), high01 = _mm256_unpackhi_ps(x[0], x[1]);
      const __m256 low23 = _mm256_unpacklo_ps(x[2], x[3]), high23 = _mm256_unpackhi_ps(x[2], x[3]);
      float* out = to + c * to_stride + r;
      _mm256_storeu_ps(out, _mm256_shuffle_ps(low01, low23, 0x44));
      _mm256_storeu_ps(out + to_stride, _mm256_shuffle_ps(low01, low23, 0xEE));
      _mm256_storeu_ps(out + 2 * to_stride, _mm256_shuffle_ps(high01, high23, 0x44));
      _mm256_storeu_ps(out + 3 * to_stride, _mm256_shuffle_ps(high01, high23, 0xEE));
    }
#else
  for (Index r = 0; r < rows; ++r)
    for (Index c = 0; c < columns; ++c) to[c * to_stride + r] = from[r * from_stride + c];
#endif
}

// out[i] = the total of x[i], for `count` of them, which is a multiple of V.
inline void totals(const Vec* x, float* out, Index count) {
  for (; count > 0; count -= V, x += V, out += V) {
#if defined(__AVX2__) && LANES == 8
    const Vec low = _mm256_hadd_ps(_mm256_hadd_ps(x[0], x[1]), _mm256_hadd_ps(x[2], x[3]));
    const Vec high = _mm256_hadd_ps(_mm256_hadd_ps(x[4], x[5]), _mm256_hadd_ps(x[6], x[7]));
    store(out, _mm256_permute2f128_ps(low, high, 0x20) + _mm256_permute2f128_ps(low, high, 0x31));
#else
    Vec lanes[V], sum{};
    transpose(reinterpret_cast<const float*>(x), V, reinterpret_cast<float*>(lanes), V, V, V);
    for (Index i = 0; i < V; ++i) sum += lanes[i];
    store(out, sum);
#endif
  }
}

// Denormals cost a hundred cycles each, and saturated softmaxes make many.
struct FlushDenormals {
#if defined(__x86_64__)
  const unsigned before = _mm_getcsr();
  FlushDenormals() { _mm_setcsr(before | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(before); }
#else
  ~FlushDenormals() {}
#endif
};

}  // namespace
