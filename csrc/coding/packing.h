// Puts a model's matrices into the layout of coding/products.h, in one array.
#pragma once

#include "coding/desk.h"

namespace mscn::coding {

constexpr int kPackedHeader = 16;  // words. The first says whether a layer has a weight beyond 16 bits

// Calls visit(matrix, outputs, inputs, weight(output, input)) for each, in the order in which they are stored.
template <class Visit>
void for_each_matrix(ContextTables& t, Visit visit) {
  const auto plain = [&](Matrix& matrix, const int16_t* table, int outputs, int inputs) {
    visit(matrix, table ? outputs : 0, inputs, [=](int o, int i) { return table[o * inputs + i]; });
  };
  const auto layer = [&](int index, int outputs, int inputs, auto weight) {
    visit(t.packed.layers[index], outputs, inputs, [=](int o, int i) { return low_half(weight(o, i)); });
    visit(t.packed.high_layers[index], outputs, inputs, [=](int o, int i) { return high_half(weight(o, i)); });
  };
  layer(0, kHidden, kFeatures, [&](int o, int i) { return t.layer1[i * kHidden + o]; });
  layer(1, kHidden, kHidden, [&](int o, int i) { return t.layer2[i * kHidden + o]; });
  layer(2, kLogits, kHidden, [&](int o, int i) { return o < kDecisions ? t.layer3[o * (kHidden + 1) + i] : 0; });
  for (int index = 0; index < t.planes(); ++index) {
    const Plane& p = t.plane_at(index);
    PackedPlane& own = t.packed.planes[index];
    const int stride = rounded_up(p.predicted, kPanel), sketched = t.sketched(index);
    const auto expand = [&](int mode, int k, int i) { return p.expand[(mode * p.predicted + k) * p.summary + i]; };
    visit(own.reduce, p.summary, kSlotsOfReduce * p.inputs,
          [&](int o, int i) { return p.reduce[(i / p.inputs * p.summary + o) * p.inputs + i % p.inputs]; });
    visit(own.expand, t.modes * stride, p.summary,
          [&](int o, int i) { return o % stride < p.predicted ? expand(o / stride, o % stride, i) : 0; });
    visit(own.sketch, t.modes * sketched, p.summary,
          [&](int o, int i) { return expand(o / sketched, o % sketched, i); });
    plain(own.turn, p.turn, p.size, p.size);
    plain(own.unturn, p.unturn, p.size, p.size);
  }
  if (!t.has_colour()) return;
  const int first = t.plane.summary, gap = t.summary_start(1) - first, both = first + t.colour.plane.summary;
  visit(t.packed.probes, kProbes, both + gap, [&](int o, int i) {
    return i >= first && i < first + gap ? 0 : t.colour.probes[o * both + (i < first ? i : i - gap)];
  });
  plain(t.packed.survey, t.colour.survey, kHidden, kProbes);
  plain(t.packed.advice, t.colour.advice, kHidden + t.modes, kHidden);
}

// Completes tables whose packed array is at `words`, and gives that array's length. It reads no table.
inline int64_t lay_out(ContextTables& t, const int32_t* words) {
  int64_t length = kPackedHeader;
  for_each_matrix(t, [&](Matrix& matrix, int outputs, int inputs, auto) {
    matrix = {words ? words + length : nullptr, outputs, pairs_for(inputs)};
    length += int64_t{rounded_up(outputs, kPanel)} * matrix.pairs;
  });
  t.packed.header = words;
  if (words) t.packed.places = words + length, t.packed.positions = words + length + t.codes;
  t.desk = desk_layout(t);
  return length + 2 * t.codes;
}

// Fills `words`, which must be zeros, and lays the tables out on them.
inline void pack(ContextTables& t, int32_t* words) {
  int32_t* const places = words + lay_out(t, words) - 2 * t.codes;
  for (int k = 0; k < t.codes; ++k) places[k] = t.has_colour() ? t.colour.order[k] : k, places[t.codes + places[k]] = k;
  for_each_matrix(t, [&](const Matrix& matrix, int outputs, int inputs, auto weight) {
    const bool is_high =
        &matrix == t.packed.high_layers || &matrix == t.packed.high_layers + 1 || &matrix == t.packed.high_layers + 2;
    for (int o = 0; o < outputs; ++o) {
      Pair* out = words + (matrix.weights - words) + o / kPanel * kPanel * matrix.pairs + o % kPanel;
      for (int i = 0; i < inputs; i += 2, out += kPanel) {
        *out = pair_of(weight(o, i), i + 1 < inputs ? weight(o, i + 1) : 0);
        words[0] |= is_high && *out;
      }
    }
  });
}

}  // namespace mscn::coding
