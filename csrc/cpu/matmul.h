// Small matrix products with vectors along the result's columns. One register kernel serves
// activations x weights and activations^T x activations, in fp32 words or bf16 pairs.
#pragma once

#include "cpu/vector.h"

namespace mscn::cpu {
namespace {

constexpr int kBlockRows = 6;
constexpr int kPanel = kPanelVectors * kLanes;

// result[r][n] = addend[r][n] + sum_k left[r][k] * right[k][n]. Strides count 32-bit words.
struct Product {
  const float* left;
  int64_t left_row, left_step;
  const float* right;
  int64_t right_step;   // 0: packed panels, see pack()
  const float* addend;  // may be null, or the result itself; a row stride of 0 repeats one row
  int64_t addend_row;
  float* result;
  int64_t result_row;
  int rows, columns, steps;  // columns: a multiple of kLanes
};

template <int kRows, int kVectors, bool kPairs>
MSCN_INLINE void multiply_block(const Product& p, int row, int column, const float* right, int64_t right_step) {
  Vector sums[kRows][kVectors] = {};
  const float* left = p.left + row * p.left_row;
  const float* addend = p.addend ? p.addend + row * p.addend_row + column : nullptr;
  const int64_t left_row = p.left_row, left_step = p.left_step;
  const int64_t addend_row = p.addend_row, result_row = p.result_row;
  float* result = p.result + row * result_row + column;
#pragma GCC unroll 6
  for (int r = 0; r < kRows; ++r) {
#pragma GCC unroll 4
    for (int word = 0; word < kVectors * kLanes; word += 16) __builtin_prefetch(result + r * result_row + word, 1);
  }
#pragma GCC unroll 2
  for (int k = p.steps; k > 0; --k, left += left_step, right += right_step) {
    Vector b[kVectors];
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) b[v] = load(right + v * kLanes);
#pragma GCC unroll 6
    for (int r = 0; r < kRows; ++r) {
      const Vector a = kPairs ? splat_word(left + r * left_row) : splat(left[r * left_row]);
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v) {
        sums[r][v] = kPairs ? add_pair_products(sums[r][v], a, b[v]) : sums[r][v] + a * b[v];
      }
    }
  }
#pragma GCC unroll 6
  for (int r = 0; r < kRows; ++r) {
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) {
      if (addend) sums[r][v] += load(addend + r * addend_row + v * kLanes);
      store(result + r * result_row + v * kLanes, sums[r][v]);
    }
  }
}

template <int kVectors, bool kPairs>
__attribute__((noinline)) void multiply_panel(const Product& p, int column) {
  if constexpr (kVectors > 1) {
    if (p.columns - column < kVectors * kLanes) return multiply_panel<kVectors - 1, kPairs>(p, column);
  }
  const float* right = p.right + (p.right_step ? column : int64_t{column} * p.steps);
  const int64_t step = p.right_step ? p.right_step : kVectors * kLanes;
  int row = 0;
  // Eight rows left go as 4 + 4: a block of two rows cannot hide the multiply-add's latency.
  for (; p.rows - row >= kBlockRows && p.rows - row != 8; row += kBlockRows) {
    multiply_block<kBlockRows, kVectors, kPairs>(p, row, column, right, step);
  }
  for (; p.rows - row >= 4; row += 4) multiply_block<4, kVectors, kPairs>(p, row, column, right, step);
  switch (p.rows - row) {
    case 3:
      return multiply_block<3, kVectors, kPairs>(p, row, column, right, step);
    case 2:
      return multiply_block<2, kVectors, kPairs>(p, row, column, right, step);
    case 1:
      return multiply_block<1, kVectors, kPairs>(p, row, column, right, step);
  }
}

// A panel of the right factor stays in the first-level cache while every row passes over it.
inline void multiply(const Product& p, bool pairs) {
  for (int column = 0; column < p.columns; column += kPanel) {
    if (kHasBf16 && pairs) {
      multiply_panel<kPanelVectors, kHasBf16>(p, column);
    } else {
      multiply_panel<kPanelVectors, false>(p, column);
    }
  }
}

// Lays scale * source[k * step + n * column_step] out as panels of [steps][up to kPanel] words,
// padded with zeros.
inline void pack(const float* source, int steps, int columns, int64_t step, int64_t column_step, float scale,
                 bool pairs, float* packed) {
  for (int first = 0; first < columns; first += kPanel) {
    const int count = smaller(kPanel, columns - first);
    const auto gather = [&](int k, int n) {
      const float* from = source + k * step + (first + n) * column_step;
      if (column_step == 1 && n + kLanes <= count) return load(from) * scale;
      Vector v = {};
      if (n + kLanes <= count) {
#pragma GCC unroll 16
        for (int i = 0; i < kLanes; ++i) v[i] = from[i * column_step];
      } else {
        for (int i = 0; i < count - n; ++i) v[i] = from[i * column_step];
      }
      return v * scale;
    };
    for (int k = 0; k < steps; k += pairs ? 2 : 1) {
      for (int n = 0; n < count; n += kLanes, packed += kLanes) {
        const Vector v = gather(k, n);
        store(packed, kHasBf16 && pairs ? stacked_pairs(v, k + 1 < steps ? gather(k + 1, n) : Vector{}) : v);
      }
    }
  }
}

// Activations of one tile: [rows][stride] floats, zero from the true width up to padded(width).
struct Rows {
  float* data = nullptr;
  int stride = 0;

  explicit operator bool() const { return data != nullptr; }
  float* operator[](int row) const { return data + int64_t{row} * stride; }
};

// result = addend + input x packed. `spare` holds the input's bf16 form.
inline void apply_weights(Rows input, int rows, int inputs, const float* packed, int outputs, bool pairs, Rows addend,
                          Rows result, Rows spare) {
  if (kHasBf16 && pairs) {
    for (int r = 0; r < rows; ++r) {
      for (int k = 0; k < inputs; k += 2 * kLanes) store(spare[r] + k / 2, adjacent_pairs(input[r] + k));
    }
    input = spare;
    inputs = blocks_of(inputs, 2);
  }
  multiply({input.data, input.stride, 1, packed, 0, addend.data, addend.stride, result.data, result.stride, rows,
            padded(outputs), inputs},
           pairs);
}

// sums[i][j] += sum_r left[r][i] * right[r][j]. `spare` holds both bf16 forms.
inline void add_outer_products(Rows left, int left_width, Rows right, int right_width, int rows, bool pairs, Rows sums,
                               Rows spare) {
  if (kHasBf16 && pairs) {
    const auto stack = [rows](Rows from, int width, Rows to) {
      for (int r = 0; r < rows; r += 2) {
        for (int n = 0; n < width; n += kLanes) {
          store(to[r / 2] + n, stacked_pairs(load(from[r] + n), r + 1 < rows ? load(from[r + 1] + n) : Vector{}));
        }
      }
      return to;
    };
    rows = blocks_of(rows, 2);
    left = stack(left, left_width, spare);
    right = stack(right, right_width, {spare[rows], spare.stride});
  }
  multiply({left.data, 1, left.stride, right.data, right.stride, sums.data, sums.stride, sums.data, sums.stride,
            left_width, padded(right_width), rows},
           pairs);
}

}  // namespace
}  // namespace mscn::cpu
