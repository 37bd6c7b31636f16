// Arithmetic that gives the same result on every CPU and GPU. Sums of products wrap modulo 2^32,
// so no table, however hostile, leads to undefined behaviour.
#pragma once

#include <cstdint>
#include <cstring>

#if defined(__CUDACC__)
#define MSCN_SHARED __host__ __device__ inline
#else
#define MSCN_SHARED inline
#endif

namespace mscn::coding {

constexpr int kProbabilityBits = 15;
constexpr int kCostBits = 16;  // costs are in 1/65536 of a bit

template <class T>
MSCN_SHARED T least(T a, T b) {
  return a < b ? a : b;
}
template <class T>
MSCN_SHARED T clamped(T x, T low, T high) {
  return x < low ? low : x > high ? high : x;
}
MSCN_SHARED int32_t magnitude(int32_t x) { return x < 0 ? -x : x; }
MSCN_SHARED uint32_t times(int32_t a, int32_t b) { return uint32_t(a) * uint32_t(b); }

MSCN_SHARED int32_t to_16_bits(int32_t x) { return clamped(x, -32767, 32767); }
MSCN_SHARED int32_t rounded_shift(uint32_t sum, int bits) { return int32_t(sum + (1u << (bits - 1))) >> bits; }

// Rounded down.
MSCN_SHARED int32_t square_root(uint32_t x) {
  uint32_t root = 0;
  for (uint32_t bit = 1 << 15; bit; bit >>= 1) root += (root + bit) * (root + bit) <= x ? bit : 0;
  return int32_t(root);
}

MSCN_SHARED int bit_length(uint32_t x) {
#if defined(__CUDA_ARCH__)
  return 32 - __clz(x);
#else
  return x ? 32 - __builtin_clz(x) : 0;
#endif
}

// 256 log2(x) for x >= 1, within 3.
MSCN_SHARED int32_t log2_q8(uint32_t x) {
  // A float holds the exponent and the next 8 bits. With the ninth cleared, its rounding cannot reach them.
  const float rounded = float(x & ~(x >> 9));
  int32_t bits;
  std::memcpy(&bits, &rounded, sizeof bits);
  const int32_t fraction = bits >> 15 & 255;
  return (bits >> 15) - 127 * 256 + (fraction * (256 - fraction) * 89 >> 16);
}

// 4096 * 2^(x / 16) within 0.4%, for x from -96 to 96.
MSCN_SHARED int32_t power_q12(int x) {
  const int fraction = x & 15;
  return (4096 + (fraction * (336 + 11 * fraction) >> 1)) << (6 + (x >> 4)) >> 6;
}

}  // namespace mscn::coding
