// Teams of one CPU thread. Results do not depend on the instruction set; only the speed does.
#pragma once

#include <algorithm>

#include "coding/team.h"

#if defined(__x86_64__)
#include <immintrin.h>
#endif

namespace mscn::coding {

constexpr int kGroup = 4;  // patches. A product may read so many rows, whatever it has

inline Pair pair_at(const Pair* place) {
  Pair pair;
  std::memcpy(&pair, place, sizeof pair);
  return pair;
}

template <class Team>
struct PlainLoops : TeamDefaults<Team> {
  static constexpr bool is_first() { return true; }

  template <class Body>
  void each(int count, Body body) const {
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC ivdep
#pragma GCC unroll 1  // or a short loop is unrolled before it can become vector instructions
#endif
    for (int i = 0; i < count; ++i) body(i);
  }
  template <class Term>
  auto sum(int count, Term term) const {
    return this->sum_alone(count, term);
  }
  int list(const int16_t* amounts, int count, int32_t* sources, int first = 0) const {
    int length = 0;
    for (int k = first; k < count; ++k) sources[length] = k << 16 | amounts[k], length += amounts[k] != 0;
    return length;
  }
  void weighted_rows(int32_t* sums, const uint8_t* weights, int stride, const int32_t* sources, int count, bool ones,
                     int width) const {
    std::fill_n(sums, width, 0);
    for (int i = 0; i < count; ++i) {
      const int16_t amount = int16_t(ones ? 1 : amount_of(sources[i]));
      each(width, [=, row = weights + position_of(sources[i]) * stride](int k) { sums[k] += amount * row[k]; });
    }
  }
};

// Loops that a compiler can put into any CPU's vector instructions.
struct OneThread : PlainLoops<OneThread> {
  __attribute__((noinline)) static void add_products(const Product& p, const Pair* weights, const Pair* inputs,
                                                     uint32_t (&sums)[kPanel]) {
    uint32_t own[2 * kPanel] = {};
    for (int pair = 0; pair < p.pairs; ++pair) {
      int16_t halves[2 * kPanel];
      std::memcpy(halves, weights + pair * kPanel, sizeof halves);
      const Pair input = pair_at(inputs + pair * p.pair_stride);
      for (int o = 0; o < kPanel; ++o) {
        own[2 * o] += uint32_t(halves[2 * o] * int16_t(input));
        own[2 * o + 1] += uint32_t(halves[2 * o + 1] * int16_t(input >> 16));
      }
    }
    for (int o = 0; o < kPanel; ++o) sums[o] = (sums[o] << 16) + own[2 * o] + own[2 * o + 1];
  }

  template <class Finish>
  void multiply(const Product& p, Finish finish) const {
    for (int first = 0; first < p.matrix.outputs; first += kPanel) {
      for (int row = 0; row < p.rows; ++row) {
        const int weights = first * p.matrix.pairs, inputs = row * p.row_stride;
        uint32_t sums[kPanel] = {};
        if (p.high_weights) add_products(p, p.high_weights + weights, p.high_inputs + inputs, sums);
        add_products(p, p.matrix.weights + weights, p.inputs + inputs, sums);
        each(least(kPanel, p.matrix.outputs - first), [&](int o) { finish(row, first + o, sums[o]); });
      }
    }
  }
  template <int kOutputs, class Finish>
  void layer(const Product& p, Finish finish) const {
    multiply(p, finish);
  }
  static int rows_for(int) { return 1; }
};

#if defined(__x86_64__)
namespace avx2 {
#define MSCN_TARGET __attribute__((target("avx2,bmi,popcnt")))

struct Vectors {
  using Vector = uint32_t __attribute__((vector_size(32)));
  static constexpr int kLanes = 8, kSumsARow = 2;

  MSCN_TARGET static Vector load(const void* from) {
    return Vector(_mm256_loadu_si256(static_cast<const __m256i*>(from)));
  }
  MSCN_TARGET static void store(void* to, Vector v) { _mm256_storeu_si256(static_cast<__m256i*>(to), __m256i(v)); }
  MSCN_TARGET static Vector splat(int32_t x) { return Vector(_mm256_set1_epi32(x)); }
  MSCN_TARGET static Vector pair_products(Vector a, Vector b) {
    return Vector(_mm256_madd_epi16(__m256i(a), __m256i(b)));
  }
  MSCN_TARGET static Vector widened(const uint8_t* from) {
    return Vector(_mm256_cvtepu8_epi32(_mm_loadl_epi64(reinterpret_cast<const __m128i*>(from))));
  }
  MSCN_TARGET static int list(const int16_t* amounts, int first, int32_t* sources) {
    const __m128i own = _mm_loadu_si128(reinterpret_cast<const __m128i*>(amounts));
    int length = 0;
    if (_mm_testz_si128(own, own)) return 0;
    for (int k = 0; k < kLanes; ++k) sources[length] = (first + k) << 16 | amounts[k], length += amounts[k] != 0;
    return length;
  }
};

#include "coding/vector_team.h"
#undef MSCN_TARGET
}  // namespace avx2

namespace avx512 {
#define MSCN_TARGET __attribute__((target("avx2,bmi,popcnt,avx512f,avx512bw,avx512dq,avx512vl")))

struct Vectors {
  using Vector = uint32_t __attribute__((vector_size(64)));
  static constexpr int kLanes = 16, kSumsARow = 4;

  MSCN_TARGET static Vector load(const void* from) { return Vector(_mm512_loadu_si512(from)); }
  MSCN_TARGET static void store(void* to, Vector v) { _mm512_storeu_si512(to, __m512i(v)); }
  MSCN_TARGET static Vector splat(int32_t x) { return Vector(_mm512_set1_epi32(x)); }
  MSCN_TARGET static Vector pair_products(Vector a, Vector b) {
    return Vector(_mm512_madd_epi16(__m512i(a), __m512i(b)));
  }
  MSCN_TARGET static Vector widened(const uint8_t* from) {
    return Vector(_mm512_maskz_cvtepu8_epi32(0xffff, _mm_loadu_si128(reinterpret_cast<const __m128i*>(from))));
  }
  // It writes a whole vector, but never past where these amounts would end in a list without zeros.
  MSCN_TARGET static int list(const int16_t* amounts, int first, int32_t* sources) {
    const __m512i own =
        _mm512_maskz_cvtepu16_epi32(0xffff, _mm256_loadu_si256(reinterpret_cast<const __m256i*>(amounts)));
    const Vector positions = Vector{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15} + first;
    const __mmask16 kept = _mm512_test_epi32_mask(own, own);
    _mm512_storeu_si512(sources, _mm512_maskz_compress_epi32(kept, __m512i(positions << 16 | Vector(own))));
    return __builtin_popcount(kept);
  }
};

#include "coding/vector_team.h"
#undef MSCN_TARGET
}  // namespace avx512
#endif

// Calls work(team) with the fastest team that this CPU has, whose vectors have at most so many `bits`.
template <class Work>
void with_best_team([[maybe_unused]] int bits, Work work) {
#if defined(__x86_64__)
  if (bits >= 256 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi")) {
    const bool has_more =
        __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
    return bits >= 512 && has_more ? avx512::run(work) : avx2::run(work);
  }
#endif
  work(OneThread{});
}

}  // namespace mscn::coding
