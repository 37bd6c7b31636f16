// The guess at a patch's code from its neighbours' values, and the way between values and what is coded.
// Without a plane for colour the two are the same. With one, what is coded lies in the patch's own colour frame,
// is turned to a sparse basis in each plane, and is then put in order.
#pragma once

#include <cmath>

#include "coding/colour_frame.h"

namespace mscn::coding {

// NaN becomes 0; ties go to the even integer.
MSCN_SHARED int32_t to_fixed(float value, float scale) {
  const float scaled = value * scale, reach = 256.f * kLargestSymbol;
  return scaled == scaled ? int32_t(rintf(clamped(scaled, -reach, reach))) : 0;
}

// Words of working memory. A plane has no more inputs, and no longer summary, than numbers.
MSCN_SHARED int predictor_words(const ContextTables& t) { return (t.has_colour() ? 7 : 5) * t.codes; }

template <class Team>
class Predictor {
 public:
  MSCN_SHARED Predictor(Team team, const ContextTables& t, Scratch& scratch)
      : prediction(scratch.words(t.codes)),
        wanted(scratch.words(t.codes)),
        summary(scratch.halves(t.codes)),
        team_(team),
        t_(t),
        frame_(t),
        inputs_(scratch.halves(4 * t.codes)),
        in_planes_(t.has_colour() ? scratch.words(t.codes) : prediction),
        wanted_in_planes_(t.has_colour() ? scratch.words(t.codes) : wanted) {}

  // Slots 0 to 3 of `reduce` serve an inner patch, 4 the top row and 5 the left column.
  MSCN_SHARED void summarise(const int32_t* const (&neighbours)[4], int first_slot) {
    has_neighbours_ = true;
    const int sources = first_slot ? 1 : 4, length = t_.plane.inputs, pairs = t_.colour.plane.inputs / 2;
    if (t_.has_colour()) frame_.fit(team_, neighbours);
    for (int n = 0; n < sources; ++n) {
      int16_t *const own = inputs_ + n * length, *const colours = inputs_ + 4 * length + n * 2 * pairs;
      const int32_t* const values = neighbours[n];
      team_.each(length, [=](int k) { own[k] = int16_t(to_16_bits(values[k])); });
      team_.each(least(frame_.count, length), [&](int i) {
        const ColourFrame::Triple turned = frame_.inside(values, i);
        own[i] = int16_t(to_16_bits(turned.of[0]));
        for (int c = 0; c < 2 && i < pairs; ++c) colours[2 * i + c] = int16_t(to_16_bits(turned.of[1 + c]));
      });
    }
    for_each_plane([&](const Plane& plane, int first) {
      const int rows = plane.summary, inputs = plane.inputs;
      int32_t* const sums = prediction;  // not yet in use
      int32_t* const totals = wanted;
      team_.each(rows, [=](int s) { totals[s] = 0; });
      for (int n = 0; n < sources; ++n) {
        const int16_t* const own = inputs_ + (first ? 4 * length : 0) + n * inputs;
        team_.products(plane.reduce + (first_slot + n) * rows * inputs, own, rows, inputs, sums);
        team_.each(rows, [=](int s) { totals[s] = int32_t(uint32_t(totals[s]) + uint32_t(sums[s])); });
      }
      team_.each(rows, [=, out = summary_of(first)](int s) { out[s] = int16_t(rescaled(totals[s])); });
    });
  }

  MSCN_SHARED void predict(int mode) {
    for_each_plane([&](const Plane& plane, int first) {
      const int predicted = expand(plane, first, mode);
      team_.each(plane.size, [=, out = in_planes_ + first](int k) { out[k] = k < predicted ? rescaled(out[k]) : 0; });
    });
    put_in_order(in_planes_, prediction);
  }

  // Sets `wanted`, in 256ths of a step.
  MSCN_SHARED void aim_at(const float* targets, float scale) {
    int32_t *const plain = in_planes_, *const out = wanted_in_planes_;
    if (!t_.has_colour()) return team_.each(t_.codes, [=](int k) { out[k] = to_fixed(targets[k], scale); });
    team_.each(t_.codes, [=](int k) { plain[k] = rounded_shift(to_fixed(targets[k], scale), 4); });
    team_.each(frame_.count, [&](int i) { frame_.put(frame_.inside(plain, i), plain, i); });
    for_each_plane([&](const Plane& plane, int first) {
      team_.wide_products(plane.unturn, plain + first, plane.size, inputs_, out + first);
    });
    const int32_t reach = 256 * kLargestSymbol;
    team_.each(t_.codes, [=](int k) { out[k] = clamped(rounded_shift(out[k], kTurnBits - 4), -reach, reach); });
    put_in_order(out, wanted);
  }

  // Adds up measure(what this mode leaves of `wanted`) over the numbers that modes predict, or with a `shift`
  // over the first half, quarter and so on. It spoils `prediction`.
  template <class Measure>
  MSCN_SHARED int64_t misfit(int mode, int shift, Measure measure) {
    int64_t total = 0;
    for_each_plane([&](const Plane& plane, int first) {
      const int32_t *const guess = in_planes_ + first, *const aim = wanted_in_planes_ + first;
      const int predicted = expand(plane, first, mode, shift);
      total += team_.sum(predicted, [=](int k) { return measure(aim[k] - 16 * rescaled(guess[k])); });
    });
    return total;
  }

  // `prediction` must be that of the symbols' mode. `sizes` are those of each position's step, of 4096.
  MSCN_SHARED void dequantise(const int16_t* symbols, const int32_t* sizes, int32_t* values) {
    const int32_t* const predicted = prediction;
    const auto value = [=](int k) { return rounded_shift(times(symbols[k], sizes[k]), 8) + predicted[k]; };
    if (!t_.has_colour()) return team_.each(t_.codes, [=](int k) { values[k] = value(k); });
    int32_t* const coded = in_planes_;
    team_.each(t_.codes, [=, order = t_.colour.order, last = t_.codes - 1](int k) {
      coded[clamped<int>(order[k], 0, last)] = value(k);
    });
    for_each_plane([&](const Plane& plane, int first) {
      team_.wide_products(plane.turn, coded + first, plane.size, inputs_, values + first);
    });
    team_.each(t_.codes, [=](int k) { values[k] = rounded_shift(values[k], kTurnBits); });
    team_.each(frame_.count, [&](int i) { frame_.leave(values, i); });
  }

  MSCN_SHARED static int32_t rescaled(int32_t sum) { return to_16_bits(rounded_shift(sum, 12)); }

  int32_t *const prediction, *const wanted;  // by position; the second is the encoder's
  int16_t* const summary;                    // each plane's in turn

 private:
  static constexpr int kTurnBits = 13;

  // Calls work(plane, the place of its first number).
  template <class Work>
  MSCN_SHARED void for_each_plane(Work work) const {
    for (int index = 0; index <= int(t_.has_colour()); ++index)
      work(index ? t_.colour.plane : t_.plane, index ? t_.plane.size : 0);
  }

  MSCN_SHARED int16_t* summary_of(int first) const { return summary + (first ? t_.plane.summary : 0); }

  // Gives the count of numbers that it has predicted, which are not yet rescaled.
  MSCN_SHARED int expand(const Plane& plane, int first, int mode, int shift = 0) {
    const int predicted = has_neighbours_ ? plane.predicted >> shift : 0;
    team_.products(plane.expand + mode * plane.predicted * plane.summary, summary_of(first), predicted, plane.summary,
                   in_planes_ + first);
    return predicted;
  }

  MSCN_SHARED void put_in_order(const int32_t* from, int32_t* to) const {
    if (!t_.has_colour()) return;
    team_.each(t_.codes, [=, order = t_.colour.order, last = t_.codes - 1](int k) {
      to[k] = from[clamped<int>(order[k], 0, last)];
    });
  }

  const Team team_;
  const ContextTables& t_;
  ColourFrame frame_;
  int16_t* const inputs_;
  int32_t *const in_planes_, *const wanted_in_planes_;
  bool has_neighbours_ = false;
};

}  // namespace mscn::coding
