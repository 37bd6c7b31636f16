// The guess at a patch's code from the summary of its neighbours, and the way from symbols to what is coded.
// Without a plane for colour that is the patch's values. With one, what is coded lies in the patch's own colour frame,
// is turned to a sparse basis in each plane, and is then put in order.
#pragma once

#include "coding/desk.h"

namespace mscn::coding {

constexpr int kTurnBits = 13;

MSCN_SHARED int32_t rescaled(uint32_t sum) { return to_16_bits(rounded_shift(sum, 12)); }
MSCN_SHARED int32_t activated(uint32_t sum) { return clamped(int32_t(sum) >> 10, 0, 32767); }

// Calls work(its index, plane, the place of its first number).
template <class Work>
MSCN_SHARED void for_each_plane(const ContextTables& t, Work work) {
  for (int index = 0; index < t.planes(); ++index) work(index, t.plane_at(index), index ? t.plane.size : 0);
}

// Leaves both planes' numbers as inputs of a product.
template <class Team>
MSCN_SHARED void split_for_turning(Team team, const ContextTables& t, const Patch& patch, const int32_t* numbers) {
  for_each_plane(t, [&](int index, const Plane& plane, int first) {
    team.each(plane.size, [own = numbers + first, low = patch[t.desk.low[index]], high = patch[t.desk.high[index]]](
                              int k) { low[k] = low_half(own[k]), high[k] = high_half(own[k]); });
  });
  const int wide = team.sum(t.codes, [=](int k) { return int(high_half(numbers[k]) != 0); });
  team.each(1, [&](int) { *patch[t.desk.is_wide] = wide; });
}

template <class Team>
class Predictor {
 public:
  MSCN_SHARED Predictor(Team team, const ContextTables& t, const Patch& patch) : team_(team), t_(t), patch_(patch) {}

  // By position, in sixteenths of a step. There are two, so that the encoder can keep that of its best mode.
  MSCN_SHARED int32_t* prediction() const { return patch_[t_.desk.predictions] + which_ * t_.codes; }
  MSCN_SHARED void take_the_other() { which_ ^= 1; }

  MSCN_SHARED void predict(int mode) const {
    int32_t* const out = t_.has_colour() ? patch_[t_.desk.in_planes] : prediction();
    expand(mode, out);
    for_each_plane(t_, [&](int, const Plane& plane, int first) {
      team_.each(plane.size - plane.predicted, [rest = out + first + plane.predicted](int k) { rest[k] = 0; });
    });
    if (t_.has_colour()) put_in_order(out, prediction());
  }

  // The encoder's targets by position, in 256ths of a step.
  MSCN_SHARED const int32_t* order_targets() const {
    if (!t_.has_colour()) return patch_[t_.desk.wanted_in_planes];
    put_in_order(patch_[t_.desk.wanted_in_planes], patch_[t_.desk.wanted]);
    return patch_[t_.desk.wanted];
  }

  // Adds up measure(what this mode leaves of the targets) over the numbers that modes predict.
  template <class Measure>
  MSCN_SHARED int32_t misfit(int mode, Measure measure) const {
    int32_t total = 0, *const guesses = patch_[t_.desk.in_planes];
    expand(mode, guesses);
    for_each_plane(t_, [&](int, const Plane& plane, int first) {
      const int32_t *const guess = guesses + first, *const aim = patch_[t_.desk.wanted_in_planes] + first;
      total += team_.sum(plane.predicted, [=](int k) { return measure(aim[k] - 16 * guess[k]); });
    });
    return total;
  }

  // The same over the numbers that have been sketched, by one member of the team alone.
  template <class Measure>
  MSCN_SHARED int32_t rough_misfit(int mode, Measure measure) const {
    int32_t total = 0;
    for_each_plane(t_, [&](int index, const Plane&, int first) {
      const int count = t_.sketched(index);
      const int16_t* const guess = patch_[t_.desk.sketches[index]] + mode * count;
      const int32_t* const aim = patch_[t_.desk.wanted_in_planes] + first;
      total += team_.sum_alone(count, [=](int k) { return measure(aim[k] - 16 * guess[k]); });
    });
    return total;
  }

  // `prediction` must be that of the symbols' mode, and is spoilt. `sizes` are those of each position's step, of 4096.
  MSCN_SHARED void dequantise(const int16_t* symbols, const int32_t* sizes, int32_t* values) const {
    int32_t *const predicted = prediction(), *const out = t_.has_colour() ? predicted : values;
    team_.each(t_.codes, [=](int k) { out[k] = rounded_shift(times(symbols[k], sizes[k]), 8) + predicted[k]; });
    if (!t_.has_colour()) return;
    int32_t* const coded = patch_[t_.desk.in_planes];
    team_.gather(out, t_.packed.positions, t_.codes, coded);
    split_for_turning(team_, t_, patch_, coded);
  }

 private:
  MSCN_SHARED void expand(int mode, int32_t* out) const {
    for_each_plane(t_, [&](int index, const Plane& plane, int first) {
      const Matrix own =
          t_.packed.planes[index].expand.part(mode * rounded_up(plane.predicted, kPanel), plane.predicted);
      team_.multiply(product_of(own, patch_[t_.desk.summary] + t_.summary_start(index)),
                     [to = out + first](int, int k, uint32_t sum) { to[k] = rescaled(sum); });
    });
  }

  MSCN_SHARED void put_in_order(const int32_t* from, int32_t* to) const {
    team_.gather(from, t_.packed.places, t_.codes, to);
  }

  const Team team_;
  const ContextTables& t_;
  const Patch patch_;
  int which_ = 0;
};

}  // namespace mscn::coding
