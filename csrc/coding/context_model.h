// The learned, integer-only model of one patch's symbols, given the patches to its left and above.
// docs/formats.md specifies it. The same source runs on a CPU thread and on a GPU warp; see coding/team.h.
//
// Most symbols are zero. So the network takes several positions as the rows of one product, as if zeros came next,
// and a non-zero symbol discards the rest.
#pragma once

#include "coding/groups.h"

namespace mscn::coding {

// What a walk reads at every position. On a GPU it is shared memory. Arrays as long as the code follow it.
struct Pad {
  int32_t sums[kOwnFilters][kSpanRoom], spare[kSpan];
  Pair features[kFeatures / 2][kMostRows];
  int16_t hidden[2][kMostRows][kHidden], decisions[kMostRows][kLogits];
  int32_t patch_bias[kHidden], logit_bias[kLogits];
};

MSCN_SHARED int pad_length(const ContextTables& t) { return rounded_up(t.codes + kMostRows, 32); }
MSCN_SHARED int pad_bytes(const ContextTables& t, bool searches) {
  return int(sizeof(Pad)) + pad_length(t) * (searches ? 20 : 12);
}

template <class Team>
class PatchModel {
 public:
  // The patch must have been through `prepare`.
  MSCN_SHARED PatchModel(Team team, const ContextTables& tables, const Grids& grids, const Patch& patch, char* pad)
      : team(team),
        t(tables),
        patch(patch),
        predictor(team, tables, patch),
        grids_(grids),
        pad_(*reinterpret_cast<Pad*>(pad)),
        length_(pad_length(tables)),
        step_((grids.steps[patch.item] & 0xffff) >> 3),
        tilt_(grids.tilts ? clamped(grids.tilts[patch.item], 0, kLargestTilt) : 0),
        is_wide_(tables.packed.header[0]) {
    const Surroundings& known = patch.around();
    for (int side = 0; side < 2; ++side) levels_[side] = known.levels[side], ends_[side] = known.ends[side];
    nonzeros_beside_ = known.counts[0] + known.counts[1];
    if (!patch.sides() || !t.has_colour())
      team.each(kHidden + t.modes, [advice = patch[t.desk.advice]](int i) { advice[i] = 0; });
    team.each(kLogits,
              [&](int o) { pad_.logit_bias[o] = t.layer3[least(o, kDecisions - 1) * (kHidden + 1) + kHidden]; });
  }

  MSCN_SHARED bool has_mode() const { return patch.sides() && t.modes > 1; }
  MSCN_SHARED int16_t* symbols() const { return grids_.symbols + patch.index * t.codes; }
  MSCN_SHARED uint8_t& mode() const { return grids_.modes[patch.index]; }
  MSCN_SHARED int32_t* sizes() const { return patch[t.desk.sizes]; }  // each position's step, in 4096ths of the grid's
  // The encoder's two arrays on the pad.
  MSCN_SHARED int32_t* residual() const { return sources() + length_; }
  MSCN_SHARED int32_t* candidates() const { return sources() + 2 * length_; }

  // Decisions are named by their place in `probability`. `node` counts from 1 through a binary tree.
  MSCN_SHARED int mode_decision(int node) const {
    uint32_t logit = patch[t.desk.advice][kHidden + node] >> 10;
    for (const int row : patch.around().mode_rows) logit += t.mode_logits[row * t.modes + node];
    return logit_step(int32_t(logit));
  }

  MSCN_SHARED bool has_levels() const { return tilt_; }
  MSCN_SHARED int level() const {
    return has_levels() ? least<int>(grids_.levels[patch.index], kLevels - 1) : kPlainLevel;
  }
  MSCN_SHARED int level_on_the_left() const { return levels_[0]; }
  MSCN_SHARED int nonzeros_beside() const { return nonzeros_beside_; }

  // Whether the level is another than the left one's; whether it is higher; and whether it is further off yet.
  MSCN_SHARED int change_decision() const {
    return 254 + 14 * least(bit_length(nonzeros_beside()), 7) + 50 * (levels_[0] != levels_[1]);
  }
  MSCN_SHARED int rise_decision() const { return 384 + 80 * clamped(levels_[1] - levels_[0], -1, 1); }
  MSCN_SHARED int onward_decision(int level, int way) const { return (levels_[1] - level) * way > 0 ? 404 : 314; }

  // Comes before `begin`.
  MSCN_SHARED void use_level(int level) {
    const int exponent = kExponentsALevel * (level - kPlainLevel);
    level_feature_ = step_ + 16 * exponent - 17 * 256;
    if (grids_.levels) team.each(1, [&](int) { grids_.levels[patch.index] = uint8_t(level); });
    int32_t *const one = sizes(), *const other = patch[t.desk.shares];  // about the inverses of the sizes
    if (!has_levels()) return team.each(t.codes, [=](int k) { one[k] = other[k] = 4096; });
    team.each(t.codes, [=, places = t.packed.places, tilt = tilt_, bright = t.plane.size](int k) {
      const int place = places[k], is_colour = place >= bright, rank = (place - is_colour * bright) >> is_colour;
      const int slope = ((log2_q8(4 + rank) - 512) * 58 >> 12) + 3 * is_colour - 6 * (rank > 0);
      const int own = exponent + ((slope * tilt + 8) >> 4);
      one[k] = power_q12(own), other[k] = power_q12(-own);
    });
  }

  // Starts, or starts again, at position 0.
  MSCN_SHARED void begin(int mode) {
    predictor.predict(mode);
    const auto size = [prediction = predictor.prediction(), shares = patch[t.desk.shares]](int k) {
      return magnitude(prediction[k]) * (shares[k] >> 4) >> 8;
    };
    team.each(t.codes, [=, out = logs(kOwnFilters)](int k) { out[k] = int16_t(log2_q8(size(k) + 1) - 2 * 256); });
    const uint32_t total = team.sum(t.codes, [=](int k) { return k < 8 ? 0 : uint32_t(size(k)); });
    energy_feature_ = log2_q8(total + 16) - 6 * 256;
    team.each(kHidden, [out = pad_.patch_bias, advice = patch[t.desk.advice], own = t.mode_bias + mode * kHidden](
                           int o) { out[o] = int32_t(uint32_t(own[o]) + uint32_t(advice[o])); });
    count_ = end_ = latest_ = seen_end_ = 0;
  }

  // Makes decision() those of position k. Positions must come in turn. So many from k on are `likely` to be reached
  // before the next non-zero symbol has been passed.
  MSCN_SHARED void look(int k, int likely) {
    if (k >= seen_end_) look_ahead(k, likely);
    seen_row_ = k - seen_first_;
  }

  // For one who does not know the symbols.
  MSCN_SHARED void look(int k) { look(k, k < 32 ? 2 : 4); }

  MSCN_SHARED int decision(int which) const { return pad_.decisions[seen_row_][which]; }

  MSCN_SHARED void note_nonzero(int k, int size) {
    const int amount = least(size, 255), first = k / kSpan * kSpan;
    if (team.is_first()) sources()[count_] = k << 16 | amount;
    team.add_source(pad_.sums, weights(0, k, first), t.codes * t.codes, amount, k - first,
                    least(kSpan, t.codes - first));
    ++count_, end_ = k + 1, latest_ = amount, seen_end_ = 0;
  }

  // The prediction must be that of the patch's mode. `conclude` comes next.
  MSCN_SHARED void finish() const { predictor.dequantise(symbols(), sizes(), grids_.values + patch.index * t.codes); }

  const Team team;
  const ContextTables& t;
  const Patch patch;
  Predictor<Team> predictor;

 private:
  MSCN_SHARED static int logit_step(int32_t logit) {
    return clamped((logit >> 3) + kLogitSteps / 2, 0, kLogitSteps - 1);
  }

  MSCN_SHARED const uint8_t* weights(int filter, int source, int target) const {
    return t.filters + (filter * t.codes + source) * t.codes + target;
  }

  // Each position's features from the neighbours' three filters, and then from the prediction.
  MSCN_SHARED int16_t* logs(int which) const { return reinterpret_cast<int16_t*>(&pad_ + 1) + which * length_; }
  MSCN_SHARED int32_t* sources() const { return reinterpret_cast<int32_t*>(logs(4)); }  // the patch's own, so far

  // Most patches end early, so the filters' sums are worked out a span of positions at a time.
  MSCN_SHARED void open_span(int first) {
    const int width = least(kSpan, t.codes - first);
    for (int f = 0; f < (first < logs_end_ ? kOwnFilters : kFilters); ++f) {
      const int list = f - kOwnFilters;
      int32_t* const sums = list < 0 ? pad_.sums[f] : pad_.spare;
      team.weighted_rows(sums, weights(f, 0, first), t.codes,
                         list < 0 ? sources() : patch[t.desk.sources] + list * t.codes,
                         list < 0 ? count_ : patch.around().counts[list], f == 2, width);
      if (list >= 0) team.each(width, [=, out = logs(list) + first](int k) { out[k] = int16_t(sum_feature(sums[k])); });
    }
    if (first >= logs_end_) logs_end_ = first + kSpan;
  }

  MSCN_SHARED static int32_t sum_feature(int32_t sum) { return log2_q8(uint32_t(sum) + 16) - 8 * 256; }

  template <int kOutputs, int kInputs, class Finish>
  MSCN_SHARED void layer(int index, const void* inputs, int rows, int row_stride, int pair_stride,
                         Finish finish) const {
    const Pair* const pairs = static_cast<const Pair*>(inputs);
    const Matrix matrix = {t.packed.layers[index].weights, kOutputs, kInputs / 2};
    const Pair* const high = is_wide_ ? t.packed.high_layers[index].weights : nullptr;
    team.template layer<kOutputs>({matrix, pairs, rows, row_stride, pair_stride, kInputs / 2, high, pairs}, finish);
  }

  MSCN_SHARED void look_ahead(int first, int likely) {
    if (first % kSpan == 0) open_span(first);
    const int rows = least(team.rows_for(likely), least(kSpan - first % kSpan, t.codes - first));
    seen_first_ = first, seen_end_ = first + rows;
    Pad& pad = pad_;
    const Pair so_far = pair_of(log2_q8(1 + count_) - 3 * 256, log2_q8(1 + latest_));
    const Pair beside = pair_of(log2_q8(1 + nonzeros_beside_) - 4 * 256, level_feature_);
    const Pair whole = pair_of(256 * (2 - patch.sides()), energy_feature_);
    team.each(kMostRows, [&pad, first, so_far, beside, whole, sums = &pad.sums[0][first % kSpan],
                          logs = logs(0) + first, length = length_, end = end_, left = ends_[0], up = ends_[1]](int r) {
      const int k = first + r;
      const auto to_come = [=](int last) { return log2_q8(1 + last - least(k, last)) - 3 * 256; };
      pad.features[0][r] = pair_of(sum_feature(sums[r]), sum_feature(sums[kSpanRoom + r]));
      pad.features[1][r] = pair_of(sum_feature(sums[2 * kSpanRoom + r]), logs[r]);
      pad.features[2][r] = pair_of(logs[length + r], logs[2 * length + r]);
      pad.features[3][r] = pair_of(logs[3 * length + r], log2_q8(1 + k - end));
      pad.features[4][r] = so_far;
      pad.features[5][r] = pair_of(to_come(left), to_come(up));
      pad.features[6][r] = beside;
      pad.features[7][r] = whole;
    });
    layer<kHidden, kFeatures>(0, pad.features, rows, 1, kMostRows,
                              [&pad, first, biases = t.position_bias, last = t.codes - 1](int r, int o, uint32_t sum) {
                                const int32_t* const own = biases + least(first + r, last) * kHidden;
                                pad.hidden[0][r][o] = int16_t(activated(sum + own[o] + pad.patch_bias[o]));
                              });
    layer<kHidden, kHidden>(1, pad.hidden[0], rows, kHidden / 2, 1,
                            [&pad, bias = t.layer2 + kHidden * kHidden](int r, int o, uint32_t sum) {
                              pad.hidden[1][r][o] = int16_t(activated(sum + bias[o]));
                            });
    layer<kLogits, kHidden>(2, pad.hidden[1], rows, kHidden / 2, 1, [&pad](int r, int o, uint32_t sum) {
      pad.decisions[r][o] = int16_t(logit_step(int32_t(sum + pad.logit_bias[o]) >> 10));
    });
  }

  const Grids& grids_;
  Pad& pad_;
  const int length_, step_, tilt_;
  const bool is_wide_;
  int levels_[2], ends_[2], nonzeros_beside_, level_feature_ = 0, energy_feature_ = 0;
  int count_ = 0, end_ = 0, latest_ = 0;  // non-zero symbols so far, the position after the last, and its size
  int seen_first_ = 0, seen_end_ = 0, seen_row_ = 0;  // the positions whose decisions are on the pad
  int logs_end_ = 0;
};

}  // namespace mscn::coding
