// Sine and cosine together. For |angle| <= kFastRange the absolute error is below 3e-7, or below
// 1e-3 in the coarse form that serves bf16. Larger angles go to the C library.
#pragma once

#include "cpu/vector.h"

namespace mscn::cpu {
namespace {

constexpr float kFastRange = 8192;

template <bool kCoarse>
MSCN_INLINE void fast_sincos(Vector angle, Vector& sine, Vector& cosine) {
  // Adding 1.5 * 2^23 rounds to an integer and leaves its parity in the lowest bit.
  constexpr float kRounder = 12582912.f;
  const Vector shifted = angle * 0.318309886f + kRounder;
  const Vector half_turns = shifted - kRounder;
  const Bits sign = Bits(shifted) << 31;
#if defined(__FMA__) || defined(__aarch64__)
  Vector r = angle - half_turns * 3.14159274f;
  if (!kCoarse) r += half_turns * 8.74227766e-8f;
#else
  // Without a fused multiply-add, pi comes in parts whose products are exact.
  Vector r = angle - half_turns * 3.140625f;
  r -= half_turns * 9.67502593994140625e-4f;
  r -= half_turns * 1.509957990978376e-7f;
#endif
  // Minimax fits on [-pi/2, pi/2].
  const Vector z = r * r;
  Vector s, c;
  if (kCoarse) {
    s = z * 7.629741773e-3f - 1.660717351e-1f;
    c = z * 3.710584531e-2f - 4.965653322e-1f;
  } else {
    s = ((z * 2.599144670e-6f - 1.980620513e-4f) * z + 8.333011640e-3f) * z - 1.666665687e-1f;
    c = ((z * 2.318502517e-5f - 1.385553814e-3f) * z + 4.166394167e-2f) * z - 4.999993067e-1f;
  }
  sine = Vector(Bits(s * z * r + r) ^ sign);
  cosine = Vector(Bits(c * z + 1.f) ^ sign);
}

__attribute__((noinline, cold)) inline void library_sincos(const float* angles, int count, float* sines,
                                                           float* cosines) {
  for (int i = 0; i < count; ++i) {
    sines[i] = __builtin_sinf(angles[i]);
    cosines[i] = __builtin_cosf(angles[i]);
  }
}

// Calls use(index, sine, cosine) for each of kCount vectors of angles, which `use` may overwrite.
template <bool kCoarse, int kCount, class Use>
MSCN_INLINE void sincos(const float* angles, Use use) {
  Vector angle[kCount], sine[kCount], cosine[kCount], peak = {};
#pragma GCC unroll 4
  for (int i = 0; i < kCount; ++i) peak = larger_magnitude(peak, angle[i] = load(angles + i * kLanes));
  if (__builtin_expect(any_above(peak, kFastRange), 0)) {
    float sines[kCount * kLanes], cosines[kCount * kLanes];
    library_sincos(angles, kCount * kLanes, sines, cosines);
    for (int i = 0; i < kCount; ++i) use(i, load(sines + i * kLanes), load(cosines + i * kLanes));
    return;
  }
#pragma GCC unroll 4
  for (int i = 0; i < kCount; ++i) fast_sincos<kCoarse>(angle[i], sine[i], cosine[i]);
#pragma GCC unroll 4
  for (int i = 0; i < kCount; ++i) use(i, sine[i], cosine[i]);
}

}  // namespace
}  // namespace mscn::cpu
