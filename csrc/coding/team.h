// What the context model asks of a Team beyond `each` and `sum`, in terms of those two.
#pragma once

#include "coding/integers.h"

namespace mscn::coding {

template <class Team>
struct PlainProducts {
  // finish(o, sum_i inputs[i] * weight(i, o)) for each output o.
  template <int kInputs, int kOutputs, class Weight, class Finish>
  MSCN_SHARED void layer(const int32_t* inputs, const int16_t*, Weight weight, Finish finish) const {
    Team{}.each(kOutputs, [&](int o) {
      uint32_t total = 0;
      for (int i = 0; i < kInputs; ++i) total += times(inputs[i], weight(i, o));
      finish(o, total);
    });
  }

  // out = matrix [rows][length] * vector, wrapping.
  MSCN_SHARED void products(const int16_t* matrix, const int16_t* vector, int rows, int length, int32_t* out) const {
    Team{}.each(rows, [=](int row) {
      uint32_t total = 0;
      for (int i = 0; i < length; ++i) total += uint32_t(matrix[row * length + i] * vector[i]);
      out[row] = int32_t(total);
    });
  }

  // out = matrix [size][size] * vector, wrapping. `spare` has room for the vector in 16 bits.
  MSCN_SHARED void wide_products(const int16_t* matrix, const int32_t* vector, int size, int16_t* spare,
                                 int32_t* out) const {
    if (Team{}.sum(size, [=](int i) { return int(vector[i] != int16_t(vector[i])); }) == 0) {
      Team{}.each(size, [=](int i) { spare[i] = int16_t(vector[i]); });
      return Team{}.products(matrix, spare, size, size, out);
    }
    Team{}.each(size, [=](int row) {
      uint32_t total = 0;
      for (int i = 0; i < size; ++i) total += times(matrix[row * size + i], vector[i]);
      out[row] = int32_t(total);
    });
  }

  // A source is row << 16 | amount. sums = the rows' first `width` weights times their amounts, or with `ones` times 1.
  MSCN_SHARED void weighted_rows(int32_t* sums, const uint8_t* weights, int stride, const int32_t* sources, int count,
                                 bool ones, int width) const {
    Team{}.each(width, [=](int k) {
      int32_t total = 0;
      for (int i = 0; i < count; ++i)
        total += (ones ? 1 : sources[i] & 0xffff) * weights[(sources[i] >> 16) * stride + k];
      sums[k] = total;
    });
  }

  // `amount` has at most 15 bits.
  MSCN_SHARED void add_multiple(int32_t* __restrict__ sums, const uint8_t* __restrict__ weights, int amount,
                                int count) const {
    Team{}.each(count, [=](int k) { sums[k] += amount * weights[k]; });
  }
};

}  // namespace mscn::coding
