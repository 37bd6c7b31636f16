// Teams of one CPU thread. Results do not depend on the instruction set; only the speed does.
#pragma once

#include <algorithm>
#include <array>

#include "coding/context_model.h"
#include "coding/team.h"

#if defined(__x86_64__)
#include <immintrin.h>
#endif

namespace mscn::coding {

template <class Team>
struct PlainLoops : PlainProducts<Team> {
  static constexpr bool is_first() { return true; }

  template <class Body>
  void each(int count, Body body) const {
    for (int i = 0; i < count; ++i) body(i);
  }
  template <class Term>
  int64_t sum(int count, Term term) const {
    int64_t total = 0;
    for (int i = 0; i < count; ++i) total += term(i);
    return total;
  }
  void weighted_rows(int32_t* sums, const uint8_t* weights, int stride, const int32_t* sources, int count, bool ones,
                     int width) const {
    std::fill_n(sums, width, 0);
    for (int i = 0; i < count; ++i)
      Team{}.add_multiple(sums, weights + (sources[i] >> 16) * stride, ones ? 1 : sources[i] & 0xffff, width);
  }
  // With all the sums in registers.
  template <int kInputs, int kOutputs, class Weight, class Finish>
  void layer(const int32_t* inputs, const int16_t*, Weight weight, Finish finish) const {
    uint32_t sums[kOutputs] = {};
    for (int i = 0; i < kInputs; ++i) {
      for (int o = 0; o < kOutputs; ++o) sums[o] += times(inputs[i], weight(i, o));
    }
    for (int o = 0; o < kOutputs; ++o) finish(o, sums[o]);
  }
};

struct OneThread : PlainLoops<OneThread> {};

// The three layers in 16 bits, each as [inputs / 2][outputs][2], which is how one instruction multiplies and adds them.
class NarrowLayers {
 public:
  // Gives `tables` a pointer to this copy, if every weight and every step-size index fits.
  NarrowLayers(ContextTables& tables, const Grids& grids) {
    int16_t* out = weights_.data();
    bool fits = std::all_of(grids.steps, grids.steps + grids.items, [](int32_t step) { return step >> 16 == 0; });
    const auto add = [&](int inputs, int outputs, auto weight) {
      for (int at = 0; at < inputs * outputs; ++at, ++out) {
        const int32_t own = weight(at / (2 * outputs) * 2 + at % 2, at / 2 % outputs);
        *out = int16_t(own), fits &= *out == own;
      }
    };
    add(kFeatures, kHidden, [&](int i, int o) { return tables.layer1[i * kHidden + o]; });
    add(kHidden, kHidden, [&](int i, int o) { return tables.layer2[i * kHidden + o]; });
    add(kHidden, kLogits, [&](int i, int o) { return o < kDecisions ? tables.layer3[o * (kHidden + 1) + i] : 0; });
    tables.narrow = fits ? weights_.data() : nullptr;
  }

 private:
  alignas(64) std::array<int16_t, (kFeatures + kHidden + kLogits) * kHidden> weights_;
};

#if defined(__x86_64__)
#define MSCN_AVX2 __attribute__((target("avx2")))

struct Avx2Thread : PlainLoops<Avx2Thread> {
  MSCN_AVX2 static __m256i load(const void* from) { return _mm256_loadu_si256(static_cast<const __m256i*>(from)); }
  MSCN_AVX2 static void store(void* to, __m256i value) { _mm256_storeu_si256(static_cast<__m256i*>(to), value); }

  template <int kInputs, int kOutputs, class Weight, class Finish>
  MSCN_AVX2 void layer(const int32_t* inputs, const int16_t* narrow, Weight weight, Finish finish) const {
    if (!narrow) return PlainLoops::layer<kInputs, kOutputs>(inputs, narrow, weight, finish);
    int32_t pairs[kInputs / 2];
    for (int i = 0; i < kInputs; i += 16) {
      store(pairs + i / 2, _mm256_permute4x64_epi64(_mm256_packs_epi32(load(inputs + i), load(inputs + i + 8)), 0xd8));
    }
    __m256i sums[kOutputs / 8] = {};
    for (const int32_t pair : pairs) {
      for (__m256i& sum : sums)
        sum = _mm256_add_epi32(sum, _mm256_madd_epi16(_mm256_set1_epi32(pair), load(narrow))), narrow += 16;
    }
    uint32_t totals[kOutputs];
    for (int o = 0; o < kOutputs; o += 8) store(totals + o, sums[o / 8]);
#pragma GCC ivdep
    for (int o = 0; o < kOutputs; ++o) finish(o, totals[o]);
  }

  MSCN_AVX2 void products(const int16_t* matrix, const int16_t* vector, int rows, int length, int32_t* out) const {
    int row = 0;
    for (; length % 16 == 0 && row + 4 <= rows; row += 4) {
      __m256i sums[4] = {};
      for (int i = 0; i < length; i += 16) {
        for (int r = 0; r < 4; ++r) {
          sums[r] =
              _mm256_add_epi32(sums[r], _mm256_madd_epi16(load(matrix + (row + r) * length + i), load(vector + i)));
        }
      }
      const __m256i halves =
          _mm256_hadd_epi32(_mm256_hadd_epi32(sums[0], sums[1]), _mm256_hadd_epi32(sums[2], sums[3]));
      const __m128i totals = _mm_add_epi32(_mm256_castsi256_si128(halves), _mm256_extracti128_si256(halves, 1));
      _mm_storeu_si128(reinterpret_cast<__m128i*>(out + row), totals);
    }
    PlainLoops::products(matrix + row * length, vector, rows - row, length, out + row);
  }

  // Two rows at a time, with their bytes interleaved.
  MSCN_AVX2 void weighted_rows(int32_t* sums, const uint8_t* weights, int stride, const int32_t* sources, int count,
                               bool ones, int width) const {
    if (width < kSpan) return PlainLoops::weighted_rows(sums, weights, stride, sources, count, ones, width);
    __m256i totals[kSpan / 8] = {};
    for (int i = 0; i < count; i += 2) {
      const int32_t one = sources[i], other = i + 1 < count ? sources[i + 1] : 0;
      const __m256i amounts =
          _mm256_set1_epi32(ones ? 1 | (other != 0) << 16 : (one & 0xffff) | (other & 0xffff) << 16);
      const auto *const first = reinterpret_cast<const __m128i*>(weights + (one >> 16) * stride),
                        *const second = reinterpret_cast<const __m128i*>(weights + (other >> 16) * stride);
      for (int part = 0; part < kSpan / 16; ++part) {
        const __m128i a = _mm_loadu_si128(first + part), b = _mm_loadu_si128(second + part);
        const __m128i halves[] = {_mm_unpacklo_epi8(a, b), _mm_unpackhi_epi8(a, b)};
        for (int half = 0; half < 2; ++half) {
          __m256i& total = totals[2 * part + half];
          total = _mm256_add_epi32(total, _mm256_madd_epi16(_mm256_cvtepu8_epi16(halves[half]), amounts));
        }
      }
    }
    for (int part = 0; part < kSpan / 8; ++part) store(sums + 8 * part, totals[part]);
  }

  MSCN_AVX2 void add_multiple(int32_t* sums, const uint8_t* weights, int amount, int count) const {
    for (; count % 8; --count) *sums++ += amount * *weights++;
    for (int k = 0; k < count; k += 8) {
      const __m256i wide = _mm256_cvtepu8_epi32(_mm_loadl_epi64(reinterpret_cast<const __m128i*>(weights + k)));
      store(sums + k, _mm256_add_epi32(load(sums + k), _mm256_madd_epi16(wide, _mm256_set1_epi32(amount))));
    }
  }
};

template <class Work>
__attribute__((target("avx2"), flatten)) void with_avx2(Work work) {
  work(Avx2Thread{});
}
#endif

// Calls work(team) with the fastest team that this CPU has.
template <class Work>
void with_best_team(Work work) {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2")) return with_avx2(work);
#endif
  work(OneThread{});
}

}  // namespace mscn::coding
