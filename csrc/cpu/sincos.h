// Sine and cosine together. For |angle| <= kFastRange the absolute error is below 3e-7, or below
// 1e-3 in the coarse form that serves bf16. Callers send larger angles to the C library.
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

inline void library_sincos(Vector angle, Vector& sine, Vector& cosine) {
  for (int i = 0; i < kLanes; ++i) {
    sine[i] = __builtin_sinf(angle[i]);
    cosine[i] = __builtin_cosf(angle[i]);
  }
}

inline bool in_fast_range(Vector peak) {
  bool inside = true;
  for (int i = 0; i < kLanes; ++i) inside &= peak[i] <= kFastRange;
  return inside;
}

}  // namespace
}  // namespace mscn::cpu
