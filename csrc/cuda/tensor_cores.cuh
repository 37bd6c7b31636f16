// The products of coding/products.h on tensor cores. A 16-bit number is a signed high byte and an unsigned low one,
// and the four products of bytes are exact, so the sums are the CPU's.
#pragma once

#include "coding/products.h"
#include "cuda/launch.cuh"

namespace mscn::cuda {

#if defined(__CUDACC__)
// PTX's two instructions, for signed or unsigned bytes on each side. The tests' shim has them for the host.
#define MSCN_BY_SIGNS(instruction)             \
  if constexpr (kLeftSigned && kRightSigned) { \
    instruction("s8.s8");                      \
  } else if constexpr (kLeftSigned) {          \
    instruction("s8.u8");                      \
  } else if constexpr (kRightSigned) {         \
    instruction("u8.s8");                      \
  } else {                                     \
    instruction("u8.u8");                      \
  }

template <bool kLeftSigned, bool kRightSigned>
__device__ inline void mma_m16n8k32(int32_t (&c)[4], const uint32_t (&a)[4], const uint32_t (&b)[2]) {
#define MSCN_LARGE(types)                                                   \
  asm volatile("mma.sync.aligned.m16n8k32.row.col.s32." types               \
               ".s32 {%0,%1,%2,%3}, {%4,%5,%6,%7}, {%8,%9}, {%0,%1,%2,%3};" \
               : "+r"(c[0]), "+r"(c[1]), "+r"(c[2]), "+r"(c[3])             \
               : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b[0]), "r"(b[1]))
  MSCN_BY_SIGNS(MSCN_LARGE)
}

template <bool kLeftSigned, bool kRightSigned>
__device__ inline void mma_m8n8k16(int32_t& c0, int32_t& c1, uint32_t a, uint32_t b) {
#define MSCN_SMALL(types)                                                                         \
  asm volatile("mma.sync.aligned.m8n8k16.row.col.s32." types ".s32 {%0,%1}, {%2}, {%3}, {%0,%1};" \
               : "+r"(c0), "+r"(c1)                                                               \
               : "r"(a), "r"(b))
  MSCN_BY_SIGNS(MSCN_SMALL)
}
#endif

template <bool kLeftSigned, bool kRightSigned>
__device__ inline void add_tile(int32_t (&sums)[4], const uint32_t (&left)[4], const uint32_t (&right)[2]) {
#if __CUDA_ARCH__ >= 800 || defined(MSCN_LARGE_TILES)
  mma_m16n8k32<kLeftSigned, kRightSigned>(sums, left, right);
#else  // Turing has only the small one
  for (int i = 0; i < 4; ++i)
    mma_m8n8k16<kLeftSigned, kRightSigned>(sums[i % 2 * 2], sums[i % 2 * 2 + 1], left[i], right[i / 2]);
#endif
}

struct alignas(8) TwoPairs {
  uint32_t even, odd;
};

// One panel's sums. The matrix is the tile's left factor: lanes 4g to 4g + 3 bring outputs 2g and 2g + 1 as its rows
// g and g + 8, and row g of the inputs as its column g. Both sides take the pairs in one order, and any order will do.
__device__ inline void add_panel(const coding::Product& p, const coding::Pair* weights, const coding::Pair* inputs,
                                 uint32_t (&totals)[4]) {
  constexpr unsigned kLows = 0x6420, kHighs = 0x7531;
  const int g = threadIdx.x % kWarp / 4, part = threadIdx.x % 4;
  const TwoPairs* const own_weights = reinterpret_cast<const TwoPairs*>(weights + part * coding::kPanel) + g;
  const coding::Pair* const own_inputs = inputs + coding::least(g, p.rows - 1) * p.row_stride + part * p.pair_stride;
  int32_t high[4] = {}, middle[4] = {}, low[4] = {};
#pragma unroll 2
  for (int first = 0; first < p.pairs; first += 4 * coding::kPairsAtOnce) {
    TwoPairs w[4] = {};
    uint32_t x[4] = {};
#pragma unroll
    for (int j = 0; j < 4; ++j) {
      const int pair = first + j * coding::kPairsAtOnce;
      if (pair >= p.pairs) continue;
      w[j] = own_weights[pair * (coding::kPanel / 2)];
      std::memcpy(x + j, __builtin_assume_aligned(own_inputs + pair * p.pair_stride, 4), 4);
    }
    uint32_t left[2][4], right[2][2];
#pragma unroll
    for (int i = 0; i < 4; ++i) {
      const int side = i / 2, j = i % 2 * 2;
      const unsigned bytes = side ? kHighs : kLows;
      left[side][j] = __byte_perm(w[j].even, w[j + 1].even, bytes);
      left[side][j + 1] = __byte_perm(w[j].odd, w[j + 1].odd, bytes);
      right[side][j / 2] = __byte_perm(x[j], x[j + 1], bytes);
    }
    add_tile<false, false>(low, left[0], right[0]);
    add_tile<false, true>(middle, left[0], right[1]);
    add_tile<true, true>(high, left[1], right[1]);
    add_tile<true, false>(middle, left[1], right[0]);
  }
#pragma unroll
  for (int i = 0; i < 4; ++i) totals[i] = ((totals[i] + high[i]) << 16) + (uint32_t(middle[i]) << 8) + low[i];
}

// A whole warp calls finish(row, output, sum) for the panel that begins at `first`.
template <class Finish>
__device__ inline void multiply_panel(const coding::Product& p, int first, Finish finish) {
  static_assert(coding::kPanel == 16 && coding::kMostRows == 8 && coding::kPairsAtOnce == 4);
  uint32_t totals[4] = {};
  if (p.high_weights) add_panel(p, p.high_weights + first * p.matrix.pairs, p.high_inputs, totals);
  add_panel(p, p.matrix.weights + first * p.matrix.pairs, p.inputs, totals);
#pragma unroll
  for (int i = 0; i < 4; ++i) {
    const int row = threadIdx.x % 4 * 2 + i % 2, output = first + threadIdx.x % kWarp / 4 * 2 + i / 2;
    if (row < p.rows && output < p.matrix.outputs) finish(row, output, totals[i]);
  }
}

}  // namespace mscn::cuda
