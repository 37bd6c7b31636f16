// Small matrix products with vectors along the result's columns. One register kernel serves
// activations x weights and activations^T x activations, in fp32 words or bf16 pairs.
#pragma once

#include "cpu/packing.h"
#include "cpu/rows.h"

namespace mscn::cpu {
namespace {

constexpr int kBlockRows = 6;

// result[r][n] = addend[r][n] + sum_k left[r][k] * right[k][n]. Strides count 32-bit words.
struct Product {
  const float* left;
  int64_t left_row, left_step;
  const float* right;
  int64_t right_step;   // 0: in panels, see packing.h
  const float* addend;  // may be null, or the result itself; a row stride of 0 repeats one row
  int64_t addend_row;
  float* result;
  int64_t result_row;           // 0: in panels, and the addend is the result
  int rows, columns, steps;     // columns: a multiple of kLanes
  const float* soon = nullptr;  // main memory, of the result's size, that the caller will use next
};

// Memory that will be needed soon. The kernel asks for it a little at a time, so that it never waits.
struct Lookahead {
  uintptr_t next;
  int64_t step;  // bytes for every two steps of a sum

  MSCN_INLINE void fetch() {
    __builtin_prefetch(reinterpret_cast<const void*>(next), 0, 2);
    next += step;
  }
};

// Of one panel, at whose first column the product's pointers stand. A kLeftRow other than 0 is p.left_row.
template <int kRows, int kVectors, bool kPairs, bool kLooksAhead = false, int kLeftRow = 0>
MSCN_INLINE void multiply_block(const Product& p, int row, Lookahead (&ahead)[2]) {
  Vector sums[kRows][kVectors] = {};
  const float *left = p.left + row * p.left_row, *right = p.right;
  const int64_t left_row = kLeftRow ? kLeftRow : p.left_row, left_step = p.left_step, right_step = p.right_step;
  const int64_t addend_row = p.addend_row, result_row = p.result_row;
  const auto for_each_row = [&](auto use) __attribute__((always_inline)) {
#pragma GCC unroll 12
    for (int r = 0; r < kRows; ++r) use(r);
  };
  float* result = p.result + row * result_row;
  const auto step = [&]() __attribute__((always_inline)) {
    Vector b[kVectors];
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) b[v] = load(right + v * kLanes);
    for_each_row([&](int r) __attribute__((always_inline)) {
      const Vector a = kPairs ? splat_word(left + r * left_row) : splat(left[r * left_row]);
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v) {
        sums[r][v] = kPairs ? add_pair_products(sums[r][v], a, b[v]) : add_products(sums[r][v], a, b[v]);
      }
    });
    left += left_step;
    right += right_step;
  };
#pragma GCC unroll 1
  for (int k = p.steps; k > 0; --k) {
    if constexpr (kLooksAhead) ahead[0].fetch();
    step();
    if (--k == 0) break;
    if constexpr (kLooksAhead) ahead[1].fetch();
    step();
  }
  if (p.addend) {
    for_each_row([&, addend = p.addend + row * addend_row](int r) mutable __attribute__((always_inline)) {
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v) sums[r][v] += load(addend + v * kLanes);
      addend += addend_row;
    });
  }
  for_each_row([&](int r) __attribute__((always_inline)) {
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) store(result + v * kLanes, sums[r][v]);
    result += result_row;
  });
}

template <int kVectors, bool kPairs, bool kLooksAhead>
__attribute__((noinline)) void multiply_panel(const Product& p, const Lookahead* given) {
  if constexpr (kVectors > 1) {
    if (p.columns < kVectors * kLanes) return multiply_panel<kVectors - 1, kPairs, false>(p, given);
  }
  Lookahead ahead[2] = {given[0], given[1]};
  int row = 0;
  // Half a panel leaves registers for twice the rows, if their addresses are constants. That serves width 32.
  if constexpr (kVectors == 2 && kPanelVectors == 4) {
    constexpr int kRows = 2 * kBlockRows, kWidth = kVectors * kLanes;
    for (; p.left_row == kWidth && p.rows - row >= kRows; row += kRows) {
      multiply_block<kRows, kVectors, kPairs, false, kWidth>(p, row, ahead);
    }
    for (; p.left_row == 1 && p.rows - row >= kRows; row += kRows) {
      multiply_block<kRows, kVectors, kPairs, false, 1>(p, row, ahead);
    }
    if (p.left_row == 1 && p.rows - row == 8) return multiply_block<8, kVectors, kPairs, false, 1>(p, row, ahead);
  }
  // Eight rows left go as 4 + 4: a block of two rows cannot hide the multiply-add's latency.
  for (; p.rows - row >= kBlockRows && p.rows - row != 8; row += kBlockRows) {
    multiply_block<kBlockRows, kVectors, kPairs, kLooksAhead>(p, row, ahead);
  }
  for (; p.rows - row >= 4; row += 4) multiply_block<4, kVectors, kPairs>(p, row, ahead);
  switch (p.rows - row) {
    case 3:
      return multiply_block<3, kVectors, kPairs>(p, row, ahead);
    case 2:
      return multiply_block<2, kVectors, kPairs>(p, row, ahead);
    case 1:
      return multiply_block<1, kVectors, kPairs>(p, row, ahead);
  }
}

template <bool kPairs>
auto panel_kernel(bool looks_ahead) {
  return looks_ahead ? multiply_panel<kPanelVectors, kPairs, true> : multiply_panel<kPanelVectors, kPairs, false>;
}

// Matrices of a network this large have left the second-level cache by the time that they are used again.
constexpr int kSmallestFarMatrix = 200 * 200;

// A panel of the right factor stays in cache while every row passes over it. Meanwhile the kernel fetches the next
// panel, or where the result is the large matrix, its next rows.
inline void multiply(const Product& whole, bool pairs) {
  const bool sums_in_panels = !whole.result_row;
  const int64_t far_rows = sums_in_panels ? whole.rows : whole.right_step ? 0 : whole.steps;
  const bool is_far = far_rows * whole.columns >= kSmallestFarMatrix;
  const float row_bytes_a_fetch = 8.f * kPanel * kBlockRows / (float(whole.rows) * float(whole.steps));
  const auto over_panel = [&](const float* start, int64_t offset, int64_t rows) {
    return Lookahead{uintptr_t(start) + 4 * offset, int(smaller(64.f, row_bytes_a_fetch * float(rows) + 0.9f))};
  };
  for (int64_t column = 0; column < whole.columns; column += kPanel) {
    Product p = whole;
    p.columns = smaller(kPanel, int(whole.columns - column));
    p.right += whole.right_step ? column : column * whole.steps;
    p.right_step = whole.right_step ? whole.right_step : p.columns;
    if (sums_in_panels) {
      p.addend = p.result += column * whole.rows;
      p.addend_row = p.result_row = p.columns;
    } else {
      p.result += column;
      if (p.addend) p.addend += column;
    }
    Lookahead ahead[2] = {{uintptr_t(p.left), 0}, {uintptr_t(p.left), 0}};
    if (is_far && sums_in_panels) ahead[0] = over_panel(p.result, 2 * kBlockRows * kPanel, far_rows);
    if (is_far && !sums_in_panels) ahead[0] = over_panel(p.right, far_rows * kPanel, far_rows);
    if (whole.soon) ahead[1] = over_panel(whole.soon, column * whole.rows, whole.rows);
    (pairs ? panel_kernel<kHasBf16> : panel_kernel<false>)(is_far || whole.soon)(p, ahead);
  }
}

// sums += left x right, in fp32.
inline void add_product(Rows left, int rows, int steps, Rows right, int columns, Rows sums) {
  multiply({left.data, left.stride, 1, right.data, right.stride, sums.data, sums.stride, sums.data, sums.stride, rows,
            padded(columns), steps},
           false);
}

// result = left^T x packed, in fp32.
inline void apply_transposed(Rows left, int steps, int rows, const float* packed, int columns, Rows result) {
  multiply({left.data, 1, left.stride, packed, 0, nullptr, 0, result.data, result.stride, rows, padded(columns), steps},
           false);
}

// result = addend + input x packed. `spare` holds the input's bf16 form.
inline void apply_weights(Rows input, int rows, int inputs, const float* packed, int outputs, bool pairs, Rows addend,
                          Rows result, Rows spare, const float* soon = nullptr) {
  if (kHasBf16 && pairs) {
    for (int r = 0; r < rows; ++r) {
      for (int k = 0; k < inputs; k += 2 * kLanes) store(spare[r] + k / 2, adjacent_pairs(input[r] + k));
    }
    input = spare;
    inputs = blocks_of(inputs, 2);
  }
  multiply({input.data, input.stride, 1, packed, 0, addend.data, addend.stride, result.data, result.stride, rows,
            padded(outputs), inputs, soon},
           pairs);
}

// sums[i][j] += sum_r left[r][i] * right[r][j], with the sums in panels. `spare` holds both bf16 forms.
inline void add_outer_products(Rows left, int left_width, Rows right, int right_width, int rows, bool pairs,
                               float* sums, Rows spare) {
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
  multiply(
      {left.data, 1, left.stride, right.data, right.stride, sums, 0, sums, 0, left_width, padded(right_width), rows},
      pairs);
}

}  // namespace
}  // namespace mscn::cpu
