// What both coders of numbers share: the order of their passes, and their first guesses.
#pragma once

#include <cstdlib>

#include "bounded/bounded.h"

namespace mscn::bounded {

struct Offset {
  int y, x;
};
constexpr Offset kOwnTaps[] = {{-1, 0},  {-1, -1}, {-1, 1},  {0, -2}, {-2, 0},
                               {-1, -2}, {-1, 2},  {-2, -1}, {-2, 1}, {0, -3}};
constexpr Offset kEarlierTaps[] = {{0, 0}, {-1, 0}, {0, 1}, {1, 0}, {-1, -1}, {-1, 1}, {0, -2}};
constexpr int kEarlierCounts[] = {7, 3};

// The places start + index * stride along each axis, and the axis along which they lie between known ones.
struct Lattice {
  int64_t start[3], stride[3];
  int axis;  // or -1
  int64_t tolerance;
  int64_t counts[3] = {};
};

// Calls pass(lattice) for each one that has a place.
template <class Pass>
void for_each_lattice(const Numbers& b, Pass pass) {
  const auto visit = [&](Lattice lattice) {
    for (int a = 0; a < 3; ++a) {
      if (lattice.start[a] >= b.lengths[a]) return;
      lattice.counts[a] = (b.lengths[a] - lattice.start[a] - 1) / lattice.stride[a] + 1;
    }
    pass(lattice);
  };
  if (b.scan == kRaster) return visit({{0, 0, 0}, {1, 1, 1}, -1, b.tolerance});
  const bool is_flat = b.scan == kPlanes;
  const int64_t top = int64_t(1) << bit_length(std::max({is_flat ? 1 : b.lengths[0], b.lengths[1], b.lengths[2]}));
  Lattice known{{0, 0, 0}, {is_flat ? 1 : top, top, top}, -1, b.tolerance / 2};
  visit(known);
  for (int64_t half = top / 2; half; half /= 2) {
    // An error at a coarse level reaches many predictions, so those levels are coded more finely.
    known.tolerance = b.tolerance * (half == 1 ? 16 : half == 2 ? 13 : half == 4 ? 10 : 8) / 16;
    for (int turn = is_flat; turn < 3; ++turn) {
      Lattice between = known;
      between.axis = b.scan == kDepthLast ? 2 - turn : turn;
      between.start[between.axis] = known.stride[between.axis] = half;
      visit(between);
    }
  }
}

// A first prediction, in 16ths.
struct Guess {
  int64_t value, bend, unrest;  // bend: what the cubic adds to a straight line; unrest: how much the neighbours differ
};

// `v` is at `place` on an axis of this `length`. Its known neighbours lie `half` places, or `step` values, away.
inline Guess from_both_sides(const int64_t* v, int64_t step, int64_t half, int64_t place, int64_t length) {
  const bool has_far_before = place >= 3 * half, has_far_after = place + 3 * half < length;
  if (place + half >= length) {
    const int64_t slope = has_far_before ? 8 * (v[-step] - v[-3 * step]) : 0;
    const int64_t bend = place >= 5 * half ? 6 * (v[-step] - 2 * v[-3 * step] + v[-5 * step]) : 0;
    return {16 * v[-step] + slope + (half == 1 ? bend : 0), 0, 2 * std::abs(slope)};
  }
  const int64_t before = has_far_before ? 2 * v[-step] - v[-3 * step] - v[step] : 0;
  const int64_t after = has_far_after ? 2 * v[step] - v[3 * step] - v[-step] : 0;
  const int64_t bend = (before + after) * (has_far_before && has_far_after ? 1 : 2);
  return {8 * (v[-step] + v[step]) + bend, bend, 2 * (std::abs(before) + std::abs(after))};
}

}  // namespace mscn::bounded
