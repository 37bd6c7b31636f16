// The stages in which the patches of a group, which do not depend on one another, are the rows of one product.
// `prepare` comes before each patch's own walk through its symbols, and `conclude` after it.
//
// A Crew holds the group. It has each(body(patch)), any(holds(patch)), multiply(product, finish(row, output, sum)),
// its number of `rows`, their `desks`, and the `team` that works on one patch. A row need not have a patch.
#pragma once

#include <cmath>

#include "coding/predictor.h"

namespace mscn::coding {

// The encoder's targets, and how hard it looks.
struct Search {
  const float* targets;  // [items][rows][columns][codes], in whitened units
  const float* scales;   // [items]: 256 / step size
  int rounding;          // of 256: 128 rounds to nearest, less widens the dead zone
  int price;             // squared steps a bit, of 256; 0 turns rate-distortion optimisation off
  int modes;             // how many of the likeliest modes get a full trial
  int second_thoughts;   // how many of the closest decisions are tried the other way
  // [items][rows][columns], for grids with tilts: the exponent of the step that would suit each patch.
  const int16_t* wishes = nullptr;
};

// NaN becomes 0; ties go to the even integer.
MSCN_SHARED int32_t to_fixed(float value, float scale) {
  const float scaled = value * scale, reach = 256.f * kLargestSymbol;
  return int32_t(rintf(clamped(scaled == scaled ? scaled : 0.f, -reach, reach)));
}

// Lists the non-zero symbols of the left neighbour, of the upper one, and of all four.
template <class Team>
MSCN_SHARED void list_sources(Team team, const ContextTables& t, const Grids& grids, const Patch& patch,
                              const int64_t (&around)[4], Surroundings& known) {
  const int16_t* of[4];
  for (int n = 0; n < 4; ++n) of[n] = grids.symbols + around[n] * t.codes;
  const auto size = [](int16_t symbol) { return least(magnitude(symbol), 255); };
  int16_t* const amounts = patch[t.desk.amounts];
  for (int list = 0; list < 3; ++list) {
    if (list < 2) {
      team.each(t.codes, [=, own = list ? of[1] : of[0]](int k) { amounts[k] = int16_t(size(own[k])); });
    } else {
      team.each(t.codes, [=](int k) {
        amounts[k] = int16_t(size(of[0][k]) + size(of[1][k]) + size(of[2][k]) + size(of[3][k]));
      });
    }
    int32_t* const sources = patch[t.desk.sources] + list * t.codes;
    const int count = known.counts[list] = team.list(amounts, t.codes, sources);
    if (list < 2 && count) known.ends[list] = position_of(sources[count - 1]) + 1;
  }
}

// Slots 0 to 3 of `reduce` serve an inner patch, 4 the top row and 5 the left column. The others get zeros.
template <class Team>
MSCN_SHARED void gather_inputs(Team team, const ContextTables& t, const Patch& patch, const ColourFrame& frame,
                               const int32_t* values, int slot) {
  const int length = t.plane.inputs, pairs = t.colour.plane.inputs / 2, turned = least(frame.count, length);
  int16_t *const own = patch[t.desk.inputs[0]] + slot * length, *const colours =
                                                                    patch[t.desk.inputs[1]] + slot * 2 * pairs;
  int32_t* const inside = patch[t.desk.in_planes];
  frame.enter(team, values, inside, turned);
  team.each(length, [=](int k) { own[k] = int16_t(to_16_bits(values[k])); });
  team.each(turned, [=](int k) { own[k] = int16_t(to_16_bits(inside[k])); });
  team.each(2 * pairs, [=, from = inside + t.plane.size](int k) { colours[k] = int16_t(to_16_bits(from[k])); });
}

template <class Team>
MSCN_SHARED void look_around(Team team, const ContextTables& t, const Grids& grids, const Patch& patch) {
  Surroundings known = {ColourFrame(t), {}, {}, {}, {kPlainLevel, kPlainLevel}};
  const int sides = patch.sides(), has_levels = grids.tilts && grids.tilts[patch.item] > 0;
  for_each_plane(t, [&](int index, const Plane& plane, int) {
    const int kept = sides == 2 ? 4 * plane.inputs : 0;
    team.each(kSlotsOfReduce * plane.inputs - kept, [out = patch[t.desk.inputs[index]] + kept](int k) { out[k] = 0; });
  });
  if (sides) {
    // At a border, the neighbour that exists stands in for those that do not.
    const int64_t before = patch.index - 1, above = patch.index - grids.columns;
    const int64_t left = patch.column ? before : above, up = patch.row ? above : before;
    const int64_t around[4] = {left, up, up - (sides == 2), up + (patch.row && patch.column + 1 < grids.columns)};
    list_sources(team, t, grids, patch, around, known);
    for (int side = 0; side < 2; ++side) {
      known.mode_rows[side] = side * t.modes + grids.modes[around[side]] % t.modes;
      if (has_levels) known.levels[side] = least<int>(grids.levels[around[side]], kLevels - 1);
    }
    known.mode_rows[2] = 2 * t.modes + least(bit_length(known.counts[0] + known.counts[1]), kActivityClasses - 1);
    const int32_t* values[4];
    for (int n = 0; n < 4; ++n) values[n] = grids.values + around[n] * t.codes;
    if (t.has_colour()) known.frame.fit(team, values);
    for (int n = 0; n < (sides == 2 ? 4 : 1); ++n)
      gather_inputs(team, t, patch, known.frame, values[n], sides == 2 ? n : patch.column ? 4 : 5);
  }
  if (t.has_colour()) {
    team.each(kHidden, [out = patch[t.desk.survey_bias], left = t.colour.survey_bias + known.mode_rows[0] * kHidden,
                        up = t.colour.survey_bias + known.mode_rows[1] * kHidden](int i) {
      out[i] = int32_t(uint32_t(left[i]) + uint32_t(up[i]));
    });
  }
  team.each(1, [&](int) { patch.around() = known; });
}

// The targets in 256ths of a step; or with a plane for colour, in sixteenths, in the patch's frame, ready to be turned.
template <class Team>
MSCN_SHARED void take_aim(Team team, const ContextTables& t, const Search& search, const Patch& patch) {
  const float *const targets = search.targets + patch.index * t.codes, scale = search.scales[patch.item];
  int32_t* const out = patch[t.desk.wanted_in_planes];
  team.each(t.codes, [=](int k) { out[k] = to_fixed(targets[k], scale); });
  if (!t.has_colour()) return;
  team.each(t.codes, [=](int k) { out[k] = rounded_shift(out[k], 4); });
  const ColourFrame frame = patch.around().frame;
  frame.enter(team, out, out, frame.count);
  split_for_turning(team, t, patch, out);
}

// `to` at each patch's desk = finished(the matrix times what is at `from`).
template <class Crew, class T, class Finished>
MSCN_SHARED void multiply_desks(const Crew& crew, const ContextTables& t, const Product& product, Place<T> to,
                                Finished finished) {
  crew.multiply(product, [=, desks = crew.desks, bytes = t.desk.bytes](int row, int o, uint32_t sum) {
    char* const desk = desks + row * bytes;
    to.on(desk)[o] = T(finished(sum, desk, o));
  });
}

template <class Crew>
MSCN_SHARED Product product_on_desks(const Crew& crew, const ContextTables& t, const Matrix& matrix,
                                     Place<int16_t> from) {
  return product_of(matrix, from.on(crew.desks), crew.rows, t.desk.bytes / int(sizeof(Pair)));
}

// Multiplies what `split_for_turning` has left, in each plane.
template <class Crew, class Finished>
MSCN_SHARED void turn_planes(const Crew& crew, const ContextTables& t, Matrix PackedPlane::*matrix, Place<int32_t> to,
                             Finished finished) {
  const bool is_wide = crew.any([&](const Patch& patch) { return *patch[t.desk.is_wide] != 0; });
  for_each_plane(t, [&](int index, const Plane&, int first) {
    Product product = product_on_desks(crew, t, t.packed.planes[index].*matrix, t.desk.low[index]);
    if (is_wide) {
      product.high_weights = product.matrix.weights;
      product.high_inputs = reinterpret_cast<const Pair*>(t.desk.high[index].on(crew.desks));
    }
    multiply_desks(crew, t, product, to + first, finished);
  });
}

// A small network looks for edges and textures in the summary, and advises on the mode and on the symbols.
template <class Crew>
MSCN_SHARED void survey(const Crew& crew, const ContextTables& t) {
  const DeskLayout& d = t.desk;
  multiply_desks(crew, t, product_on_desks(crew, t, t.packed.probes, d.summary), d.probes,
                 [](uint32_t sum, char*, int) { return log2_q8(16 + magnitude(rescaled(sum))) - 1280; });
  multiply_desks(crew, t, product_on_desks(crew, t, t.packed.survey, d.probes), d.survey,
                 [bias = d.survey_bias](uint32_t sum, char* desk, int o) { return activated(sum + bias.on(desk)[o]); });
  multiply_desks(crew, t, product_on_desks(crew, t, t.packed.advice, d.survey), d.advice,
                 [](uint32_t sum, char*, int) { return sum; });
}

// Without targets in the `search`, it prepares for symbols that are given or read.
template <class Crew>
MSCN_SHARED void prepare(const Crew& crew, const ContextTables& t, const Grids& grids, const Search& search) {
  crew.each([&](const Patch& patch) {
    look_around(crew.team, t, grids, patch);
    if (search.targets) take_aim(crew.team, t, search, patch);
  });
  const bool is_at_a_border = crew.any([](const Patch& patch) { return patch.sides() == 1; });
  const auto rescale = [](uint32_t sum, char*, int) { return rescaled(sum); };
  for_each_plane(t, [&](int index, const Plane& plane, int) {
    const PackedPlane& packed = t.packed.planes[index];
    const Place<int16_t> summary = t.desk.summary + t.summary_start(index);
    Product reducing = product_on_desks(crew, t, packed.reduce, t.desk.inputs[index]);
    if (!is_at_a_border) reducing.pairs = pairs_for(4 * plane.inputs);
    multiply_desks(crew, t, reducing, summary, rescale);
    if (search.targets)
      multiply_desks(crew, t, product_on_desks(crew, t, packed.sketch, summary), t.desk.sketches[index], rescale);
  });
  if (!t.has_colour()) return;
  survey(crew, t);
  if (!search.targets) return;
  turn_planes(crew, t, &PackedPlane::unturn, t.desk.wanted_in_planes, [](uint32_t sum, char*, int) {
    return clamped(rounded_shift(sum, kTurnBits - 4), -256 * kLargestSymbol, 256 * kLargestSymbol);
  });
}

// Stores the values of patches with a plane for colour. Those without one have theirs already.
template <class Crew>
MSCN_SHARED void conclude(const Crew& crew, const ContextTables& t, const Grids& grids) {
  if (!t.has_colour()) return;
  turn_planes(crew, t, &PackedPlane::turn, t.desk.in_planes,
              [](uint32_t sum, char*, int) { return rounded_shift(sum, kTurnBits); });
  crew.each([&](const Patch& patch) {
    const ColourFrame frame = patch.around().frame;
    const int32_t* const turned = patch[t.desk.in_planes];
    int32_t* const values = grids.values + patch.index * t.codes;
    crew.team.each(t.plane.size, [=](int k) { values[k] = turned[k]; });
    frame.leave(crew.team, turned, values);
  });
}

}  // namespace mscn::coding
