// A Team works on one patch: a CPU thread, or a GPU warp whose lanes all follow the same branches. It has
//   each(count, body(i)), sum(count, term(i)) and is_first(),
//   multiply(product, finish(row, output, sum)), and the same as `layer` for a product whose sizes are constants,
//   list(amounts, count, sources), which lists the non-zero amounts and gives their number,
//   rows_for(wanted), the positions that it looks at where so many are likely to be used.
// These are the rest, in terms of `each`. A team replaces those that it can do better.
#pragma once

#include "coding/desk.h"

namespace mscn::coding {

template <class Team>
struct TeamDefaults {
  template <class Term>
  MSCN_SHARED auto sum_alone(int count, Term term) const {
    decltype(term(0)) total = 0;
    for (int i = 0; i < count; ++i) total += term(i);
    return total;
  }

  MSCN_SHARED void gather(const int32_t* from, const int32_t* places, int count, int32_t* to) const {
    Team{}.each(count, [=](int k) { to[k] = from[clamped(places[k], 0, count - 1)]; });
  }

  // sums = the first `width` weights of the sources' rows, times their amounts or with `ones` times 1.
  MSCN_SHARED void weighted_rows(int32_t* sums, const uint8_t* weights, int stride, const int32_t* sources, int count,
                                 bool ones, int width) const {
    Team{}.each(width, [=](int k) {
      int32_t total = 0;
      for (int i = 0; i < count; ++i)
        total += (ones ? 1 : amount_of(sources[i])) * weights[position_of(sources[i]) * stride + k];
      sums[k] = total;
    });
  }

  // Adds one source to the sums of a patch's own filters, whose weights lie `stride` apart. The third only counts.
  MSCN_SHARED void add_source(int32_t (*sums)[kSpanRoom], const uint8_t* weights, int stride, int amount, int first,
                              int end) const {
    Team{}.each(end - first, [=](int i) {
      for (int f = 0; f < kOwnFilters; ++f)
        sums[f][first + i] += (f == 2 ? 1 : amount) * weights[f * stride + first + i];
    });
  }
};

}  // namespace mscn::coding
