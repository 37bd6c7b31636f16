// The one kind of product that the context model takes: a few rows of 16-bit inputs times a 16-bit matrix, summed
// modulo 2^32. The rows are patches, or positions of one patch. Vector units and tensor cores read the same layout.
#pragma once

#include "coding/integers.h"

namespace mscn::coding {

using Pair = int32_t;  // two 16-bit numbers that follow one another along a sum, the first in the low half
constexpr int kPanel = 16, kPairsAtOnce = 4, kMostRows = 8;

MSCN_SHARED constexpr int rounded_up(int count, int unit) { return (count + unit - 1) / unit * unit; }
MSCN_SHARED constexpr int pairs_for(int inputs) { return rounded_up(inputs, 2 * kPairsAtOnce) / 2; }
MSCN_SHARED Pair pair_of(int32_t low, int32_t high) { return Pair((uint32_t(low) & 0xffff) | uint32_t(high) << 16); }

// x = low_half(x) + 2^16 high_half(x), modulo 2^32.
MSCN_SHARED int16_t low_half(int32_t x) { return int16_t(x); }
MSCN_SHARED int16_t high_half(int32_t x) { return int16_t((uint32_t(x) + 0x8000) >> 16); }

// [outputs / kPanel][pairs][kPanel], padded with zeros. So the inputs' padding may hold anything.
struct Matrix {
  const Pair* weights;
  int outputs, pairs;

  MSCN_SHARED Matrix part(int first_output, int count) const { return {weights + first_output * pairs, count, pairs}; }
};

struct Product {
  Matrix matrix;
  const Pair* inputs;
  int rows, row_stride, pair_stride;
  int pairs;  // that are summed; at most the matrix's
  // Where one side needs 32 bits, the product of these is added 2^16 times.
  const Pair *high_weights = nullptr, *high_inputs = nullptr;
};

MSCN_SHARED Product product_of(const Matrix& matrix, const int16_t* inputs, int rows = 1, int row_stride = 0) {
  return {matrix, reinterpret_cast<const Pair*>(inputs), rows, row_stride, 1, matrix.pairs};
}

}  // namespace mscn::coding
