// The activations of one tile, and their way in and out.
#pragma once

#include "cpu/vector.h"

namespace mscn::cpu {
namespace {

// [rows][stride] floats, zero from the true width up to padded(width). A stride of 0 repeats one row.
struct Rows {
  float* data = nullptr;
  int stride = 0;

  explicit operator bool() const { return data != nullptr; }
  float* operator[](int64_t row) const { return data + row * stride; }
  Rows from(int64_t row) const { return data ? Rows{data + row * stride, stride} : Rows{}; }
};

inline void read_rows(const float* source, int rows, int width, Rows target) {
  for (int r = 0; r < rows; ++r, source += width) {
    for (int n = 0; n < width; n += kLanes) store(target[r] + n, load_some(source + n, width - n));
  }
}

inline void write_rows(Rows source, int rows, int width, float* target) {
  for (int r = 0; r < rows; ++r, target += width) {
    for (int n = 0; n < width; n += kLanes) store_some(target + n, width - n, load(source[r] + n));
  }
}

// With copies of `row`, or with zeros. Row by row, the compiler would call memcpy for each.
inline void fill_rows(Rows target, int rows, int width, const float* row = nullptr) {
  for (int n = 0; n < width; n += kLanes) {
    const Vector v = row ? load(row + n) : Vector{};
    for (int r = 0; r < rows; ++r) store(target[r] + n, v);
  }
}

}  // namespace
}  // namespace mscn::cpu
