// 3x3 convolutions by Winograd's F(4x4, 3x3), which takes 36 products for 16 pixels in place of 144.
// See Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks" (2016).
#pragma once

#include "cpu/matmul.h"

namespace mscn::cpu {
namespace {

constexpr int kSquare = 4, kWindow = kSquare + 2, kTerms = kWindow * kWindow;
constexpr int kSquaresAtOnce = 2 * kBlockRows;

MSCN_INLINE void transform_taps(const Vector (&g)[3], Vector (&out)[kWindow]) {
  const Vector ends = (g[0] + g[2]) * (-1.f / 6), far = g[0] * (1.f / 24) + g[2] * (1.f / 6);
  out[0] = g[0] * 0.25f, out[5] = g[2];
  out[1] = ends - g[1] * (1.f / 6), out[2] = ends + g[1] * (1.f / 6);
  out[3] = far + g[1] * (1.f / 12), out[4] = far - g[1] * (1.f / 12);
}

MSCN_INLINE void transform_inputs(const Vector (&d)[kWindow], Vector (&out)[kWindow]) {
  const Vector a = d[4] - 4.f * d[2], b = d[3] - 4.f * d[1], c = d[4] - d[2], e = d[3] - d[1];
  out[0] = c + 4.f * (d[0] - d[2]), out[5] = (d[5] - d[3]) - 4.f * e;
  out[1] = a + b, out[2] = a - b;
  out[3] = c + 2.f * e, out[4] = c - 2.f * e;
}

MSCN_INLINE void transform_sums(const Vector (&m)[kWindow], Vector (&out)[kSquare]) {
  const Vector a = m[1] + m[2], b = m[1] - m[2], c = m[3] + m[4], e = m[3] - m[4];
  out[0] = m[0] + a + c, out[1] = b + 2.f * e, out[2] = a + 4.f * c, out[3] = b + 8.f * e + m[5];
}

// Transforms a square along both axes: read(row, column) gives an entry, and write(row, column, value) takes one.
template <int kFrom, int kTo, void (*kTransform)(const Vector (&)[kFrom], Vector (&)[kTo]), class Read, class Write>
MSCN_INLINE void transform_square(Read read, Write write) {
  Vector across[kFrom][kTo], line[kFrom], result[kTo];
#pragma GCC unroll 6
  for (int row = 0; row < kFrom; ++row) {
#pragma GCC unroll 6
    for (int column = 0; column < kFrom; ++column) line[column] = read(row, column);
    kTransform(line, across[row]);
  }
#pragma GCC unroll 6
  for (int column = 0; column < kTo; ++column) {
#pragma GCC unroll 6
    for (int row = 0; row < kFrom; ++row) line[row] = across[row][column];
    kTransform(line, result);
#pragma GCC unroll 6
    for (int row = 0; row < kTo; ++row) write(row, column, result[row]);
  }
}

// Where a vector of a matrix [rows][columns] lies in its panels.
inline int64_t place_in_panels(int row, int column, int rows, int columns) {
  const int first = column / kPanel * kPanel;
  return int64_t{first} * rows + row * smaller(kPanel, columns - first) + column - first;
}

// kernel [3][3][inputs][outputs] -> kTerms matrices [inputs][padded(outputs)] in panels.
inline void pack_winograd(const float* kernel, int inputs, int outputs, float* packed) {
  const int columns = padded(outputs);
  for (int i = 0; i < inputs; ++i) {
    for (int o = 0; o < outputs; o += kLanes) {
      float* const first = packed + place_in_panels(i, o, inputs, columns);
      transform_square<3, kWindow, transform_taps>(
          [&](int y, int x) { return load_some(kernel + ((3 * y + x) * inputs + i) * outputs + o, outputs - o); },
          [&](int y, int x, Vector v) { store(first + (kWindow * y + x) * inputs * columns, v); });
    }
  }
}

// The floats between one term's matrix and the next. The extra line keeps them in different sets of the cache.
constexpr int term_stride(int channels) { return kSquaresAtOnce * padded(channels) + 16; }

// Four rows of results from six of [width + 2][padded(inputs)], which are read up to a whole square.
// Calls write(row, column, channel, vector). `spare` holds kTerms * (term_stride(inputs) + term_stride(outputs)).
template <class Write>
void convolve_winograd(const float* const (&rows)[kWindow], int width, int inputs, const float* packed, int outputs,
                       float* spare, Write write) {
  const int depth = padded(inputs), columns = padded(outputs);
  const int64_t term_step = term_stride(inputs), sum_step = term_stride(outputs);
  float *const terms = spare, *const sums = spare + kTerms * term_step;
  for (int first = 0; first < width; first += kSquare * kSquaresAtOnce) {
    const int squares = smaller(kSquaresAtOnce, blocks_of(width - first, kSquare));
    for (int square = 0; square < squares; ++square) {
      for (int i = 0; i < depth; i += kLanes) {
        const int64_t from = int64_t{first + kSquare * square} * depth + i;
        float* const to = terms + square * depth + i;
        transform_square<kWindow, kWindow, transform_inputs>(
            [&](int y, int x) { return load(rows[y] + from + x * depth); },
            [&](int y, int x, Vector v) { store(to + (kWindow * y + x) * term_step, v); });
      }
    }
    for (int term = 0; term < kTerms; ++term) {
      multiply({terms + term * term_step, depth, 1, packed + term * inputs * columns, 0, nullptr, 0,
                sums + term * sum_step, columns, squares, columns, inputs},
               false);
    }
    for (int square = 0; square < squares; ++square) {
      for (int o = 0; o < columns; o += kLanes) {
        const float* const from = sums + square * columns + o;
        transform_square<kWindow, kSquare, transform_sums>(
            [&](int y, int x) { return load(from + (kWindow * y + x) * sum_step); },
            [&](int y, int x, Vector v) { write(y, first + kSquare * square + x, o, v); });
      }
    }
  }
}

}  // namespace
}  // namespace mscn::cpu
