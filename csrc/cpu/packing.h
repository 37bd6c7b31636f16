// Lays a product's right factor out as panels of [steps][up to kPanel] words, padded with zeros.
#pragma once

#include "cpu/vector.h"

namespace mscn::cpu {
namespace {

constexpr int kPanel = kPanelVectors * kLanes;

// The lanes of one half of a and b, in turn.
template <int kFirst>
MSCN_INLINE Vector interleave(Vector a, Vector b) {
#if defined(__clang__)
  Vector both;
  for (int i = 0; i < kLanes; ++i) both[i] = (i % 2 ? b : a)[kFirst + i / 2];
  return both;
#else
  Bits order;
#pragma GCC unroll 16
  for (int i = 0; i < kLanes; ++i) order[i] = kFirst + i / 2 + i % 2 * kLanes;
  return __builtin_shuffle(a, b, order);
#endif
}

MSCN_INLINE void transpose(Vector (&square)[kLanes]) {
#pragma GCC unroll 4
  for (int round = 1; round < kLanes; round *= 2) {
    Vector next[kLanes];
#pragma GCC unroll 8
    for (int i = 0; i < kLanes / 2; ++i) {
      next[2 * i] = interleave<0>(square[i], square[i + kLanes / 2]);
      next[2 * i + 1] = interleave<kLanes / 2>(square[i], square[i + kLanes / 2]);
    }
#pragma GCC unroll 16
    for (int i = 0; i < kLanes; ++i) square[i] = next[i];
  }
}

// Calls use(place, vector) for the packed form of scale * source[k * stride + n].
template <class Use>
MSCN_INLINE void for_packed_vectors(const float* source, int steps, int columns, int64_t stride, float scale,
                                    bool pairs, Use use) {
  pairs &= kHasBf16;
  const int64_t words = pairs ? blocks_of(steps, 2) : steps;
  for (int k = 0; k < steps; k += 1 + pairs) {
    for (int n = 0; n < columns; n += kLanes) {
      const auto take = [&](int row) { return load_some(source + row * stride + n, columns - n) * scale; };
      const int first = n / kPanel * kPanel, width = smaller(kPanel, padded(columns) - first);
      const int64_t place = first * words + int64_t{k >> pairs} * width + n - first;
      use(place, pairs ? stacked_pairs(take(k), k + 1 < steps ? take(k + 1) : Vector{}) : take(k));
    }
  }
}

inline void pack(const float* source, int steps, int columns, int64_t stride, float scale, bool pairs, float* packed) {
  for_packed_vectors(source, steps, columns, stride, scale, pairs,
                     [&](int64_t at, Vector v) { store(packed + at, v); });
}

// Whether pack() would leave every bit as it is.
inline bool is_packed(const float* source, int steps, int columns, int64_t stride, float scale, bool pairs,
                      const float* packed) {
  Bits changed = {};
  for_packed_vectors(source, steps, columns, stride, scale, pairs,
                     [&](int64_t at, Vector v) { changed |= Bits(v) ^ Bits(load(packed + at)); });
  for (int i = 1; i < kLanes; ++i) changed[0] |= changed[i];
  return !changed[0];
}

// Of scale * source[n * stride + k].
inline void pack_transposed(const float* source, int steps, int columns, int64_t stride, float scale, bool pairs,
                            float* packed) {
  pairs &= kHasBf16;
  const int64_t words = pairs ? blocks_of(steps, 2) : steps;
  for (int n = 0; n < columns; n += kLanes) {
    const int first = n / kPanel * kPanel, width = smaller(kPanel, padded(columns) - first);
    for (int k = 0; k < steps; k += kLanes) {
      Vector square[kLanes];
      for (int i = 0; i < kLanes; ++i) {
        square[i] = n + i < columns ? load_some(source + (n + i) * stride + k, steps - k) * scale : Vector{};
      }
      transpose(square);
      for (int i = 0; i < smaller(kLanes, steps - k); i += 1 + pairs) {
        float* place = packed + first * words + int64_t{(k + i) >> pairs} * width + n - first;
        store(place, pairs ? stacked_pairs(square[i], square[i | 1]) : square[i]);
      }
    }
  }
}

}  // namespace
}  // namespace mscn::cpu
