// A patch's working memory, its desk. The stages of coding/groups.h and the walk between them hand on their results
// there. On a GPU it is global memory, so it outlasts a launch.
#pragma once

#include "coding/colour_frame.h"

namespace mscn::coding {

// What a patch knows of those around it.
struct Surroundings {
  ColourFrame frame;
  int counts[3], ends[2];  // of the left one's, the upper one's and all four's non-zero symbols
  int mode_rows[3], levels[2];
};

// A source is position << 16 | amount.
MSCN_SHARED int position_of(int32_t source) { return source >> 16; }
MSCN_SHARED int amount_of(int32_t source) { return source & 0xffff; }

inline DeskLayout desk_layout(const ContextTables& t) {
  DeskLayout d = {};
  d.bytes = rounded_up(sizeof(Surroundings), 64);
  const auto take = [&](auto& place, int count) {
    place.offset = d.bytes;
    d.bytes += rounded_up(rounded_up(count, 16) * place.kSize, 64);
  };
  for (int index = 0; index < t.planes(); ++index) {
    const Plane& p = t.plane_at(index);
    take(d.inputs[index], kSlotsOfReduce * p.inputs), take(d.sketches[index], t.modes * t.sketched(index));
    take(d.low[index], p.size), take(d.high[index], p.size);
  }
  take(d.summary, t.summary_start(1) + t.colour.plane.summary + 2 * kPairsAtOnce);
  take(d.probes, kProbes), take(d.survey, kHidden), take(d.survey_bias, kHidden), take(d.advice, kHidden + t.modes);
  take(d.is_wide, 1), take(d.mode_scores, t.modes), take(d.sources, 3 * t.codes), take(d.predictions, 2 * t.codes);
  for (auto* place : {&d.in_planes, &d.wanted_in_planes, &d.wanted, &d.sizes, &d.shares}) take(*place, t.codes);
  for (auto* place : {&d.amounts, &d.trial, &d.doubts}) take(*place, t.codes);
  return d;
}

struct Patch {
  int64_t item, index;
  int row, column;
  char* desk;

  MSCN_SHARED static Patch of(const Grids& grids, int64_t item, int row, int column, char* desk) {
    return {item, (item * grids.rows + row) * grids.columns + column, row, column, desk};
  }
  MSCN_SHARED int sides() const { return (row > 0) + (column > 0); }
  MSCN_SHARED Surroundings& around() const { return *reinterpret_cast<Surroundings*>(desk); }
  template <class T>
  MSCN_SHARED T* operator[](Place<T> place) const {
    return place.on(desk);
  }
};

}  // namespace mscn::coding
