// The vector type of one build. Everything in the engine has internal linkage and avoids the
// standard library's templates: the linker could otherwise hand an AVX-512 copy to an older CPU.
#pragma once

#include <cstdint>
#include <cstring>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#define MSCN_INLINE inline __attribute__((always_inline))

// GCC otherwise emits independent chains of operations one after another, which costs a tenth of a narrow network's
// time.
#if defined(__clang__)
#define MSCN_INTERLEAVED __attribute__((noinline))
#else
#define MSCN_INTERLEAVED __attribute__((noinline, optimize("schedule-insns", "sched-pressure")))
#endif

namespace mscn::cpu {
namespace {

// MSCN_WIDE gives any CPU the AVX-512 build's shapes, so that tests cover them everywhere.
#if defined(__AVX512F__) || defined(MSCN_WIDE)
constexpr int kLanes = 16, kPanelVectors = 4;
#elif defined(__AVX2__)
constexpr int kLanes = 8, kPanelVectors = 2;
#elif defined(__aarch64__)
constexpr int kLanes = 4, kPanelVectors = 4;
#else
constexpr int kLanes = 4, kPanelVectors = 2;
#endif

// The portable build emulates the bf16 instructions. The other builds without them stay in fp32,
// which is both faster and more exact there.
#if defined(__AVX512BF16__) || defined(MSCN_EMULATE_BF16)
constexpr bool kHasBf16 = true;
#else
constexpr bool kHasBf16 = false;
#endif

using Vector = float __attribute__((vector_size(kLanes * 4)));
using Bits = uint32_t __attribute__((vector_size(kLanes * 4)));

template <class T>
constexpr T smaller(T a, T b) {
  return a < b ? a : b;
}
template <class T>
constexpr T larger(T a, T b) {
  return a < b ? b : a;
}
template <class T>
constexpr T blocks_of(T count, T size) {
  return (count + size - 1) / size;
}
constexpr int padded(int count) { return blocks_of(count, kLanes) * kLanes; }

MSCN_INLINE Vector load(const float* source) {
  Vector v;
  std::memcpy(&v, source, sizeof v);
  return v;
}
MSCN_INLINE void store(float* target, Vector v) { std::memcpy(target, &v, sizeof v); }

// The first `count` numbers, and then zeros.
MSCN_INLINE Vector load_some(const float* source, int count) {
  if (count >= kLanes) return load(source);
#if defined(__AVX512F__)
  return _mm512_maskz_loadu_ps(__mmask16((1 << count) - 1), source);
#elif defined(__AVX2__) && !defined(MSCN_WIDE)
  return _mm256_maskload_ps(source, __m256i(Bits{0, 1, 2, 3, 4, 5, 6, 7} < uint32_t(count)));
#else
  Vector v = {};
  for (int i = 0; i < count; ++i) v[i] = source[i];
  return v;
#endif
}

MSCN_INLINE void store_some(float* target, int count, Vector v) {
  if (count >= kLanes) return store(target, v);
#if defined(__AVX512F__)
  _mm512_mask_storeu_ps(target, __mmask16((1 << count) - 1), v);
#else
  // The constant bound keeps the compiler from calling memcpy for two or three numbers.
#pragma GCC unroll 16
  for (int i = 0; i < kLanes - 1; ++i) {
    if (i < count) target[i] = v[i];
  }
#endif
}

MSCN_INLINE Vector splat(float x) { return x - Vector{}; }

// Left to itself, GCC moves the sums from register to register in a product's loop.
MSCN_INLINE Vector add_products(Vector sum, Vector a, Vector b) {
#if defined(__AVX512F__) || (defined(__FMA__) && !defined(MSCN_WIDE))
  asm("vfmadd231ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
  return sum;
#else
  return sum + a * b;
#endif
}

// Copies bits, so a word that holds two bf16 numbers passes through unchanged.
MSCN_INLINE Vector splat_word(const float* source) {
  uint32_t word;
  std::memcpy(&word, source, sizeof word);
  return Vector(word + Bits{});
}

MSCN_INLINE Vector larger_magnitude(Vector peak, Vector v) {
#if defined(__AVX512F__)
  return _mm512_maskz_range_ps(0xffff, v, peak, 0b1011);
#else
  const Vector magnitude = Vector(Bits(v) & 0x7fffffffu);
#if defined(__AVX2__) && !defined(MSCN_WIDE)
  return _mm256_max_ps(magnitude, peak);
#else
  return magnitude > peak ? magnitude : peak;
#endif
#endif
}

MSCN_INLINE bool any_above(Vector v, float limit) {
#if defined(__AVX512F__)
  return _mm512_cmp_ps_mask(v, splat(limit), _CMP_GT_OQ);
#elif defined(__AVX2__) && !defined(MSCN_WIDE)
  return _mm256_movemask_ps(Vector(v > limit));
#else
  const auto above = v > limit;
  uint64_t words[kLanes / 2], any = 0;
  std::memcpy(words, &above, sizeof words);
  for (const uint64_t word : words) any |= word;
  return any;
#endif
}

MSCN_INLINE float sum_of_lanes(Vector v) {
  using Quarter = float __attribute__((vector_size(16)));
  Quarter parts[kLanes / 4];
  std::memcpy(parts, &v, sizeof v);
  for (int i = 1; i < kLanes / 4; ++i) parts[0] += parts[i];
  return (parts[0][0] + parts[0][2]) + (parts[0][1] + parts[0][3]);
}

// Rounds to nearest even; NaN stays NaN.
inline uint32_t to_bf16(float x) {
  uint32_t bits;
  std::memcpy(&bits, &x, sizeof bits);
  return x != x ? 0x7fc0 : (bits + 0x7fff + ((bits >> 16) & 1)) >> 16;
}

// A "pair" is a 32-bit word with two bf16 numbers that are neighbours along a product's sum.
// adjacent_pairs: lane i holds values[2i], values[2i+1]. stacked_pairs: lane i holds low[i], high[i].
#if defined(__AVX512BF16__)
MSCN_INLINE Vector adjacent_pairs(const float* values) {
  return Vector(_mm512_cvtne2ps_pbh(load(values + kLanes), load(values)));
}
MSCN_INLINE Vector stacked_pairs(Vector low, Vector high) {
  const Bits lane = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  const Bits order = lane | ((lane + 16) << 16);
  return Vector(_mm512_permutexvar_epi16(__m512i(order), __m512i(_mm512_cvtne2ps_pbh(high, low))));
}
MSCN_INLINE Vector add_pair_products(Vector sum, Vector a, Vector b) {
  return _mm512_dpbf16_ps(sum, __m512bh(a), __m512bh(b));
}
#else
MSCN_INLINE Vector stacked_pairs(Vector low, Vector high) {
  Bits pairs;
  for (int i = 0; i < kLanes; ++i) pairs[i] = to_bf16(low[i]) | to_bf16(high[i]) << 16;
  return Vector(pairs);
}
MSCN_INLINE Vector adjacent_pairs(const float* values) {
  Bits pairs;
  for (int i = 0; i < kLanes; ++i) pairs[i] = to_bf16(values[2 * i]) | to_bf16(values[2 * i + 1]) << 16;
  return Vector(pairs);
}
MSCN_INLINE Vector add_pair_products(Vector sum, Vector a, Vector b) {
  sum += Vector(Bits(a) & 0xffff0000u) * Vector(Bits(b) & 0xffff0000u);
  return sum + Vector(Bits(a) << 16) * Vector(Bits(b) << 16);
}
#endif

}  // namespace
}  // namespace mscn::cpu
