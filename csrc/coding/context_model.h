// The learned, integer-only model of one patch's symbols, given the patches to its left and above.
// docs/formats.md specifies it. The same source runs on a CPU thread and on a GPU warp: a Team
// shares out loops, and all of its members follow the same branches.
#pragma once

#include "coding/predictor.h"

namespace mscn::coding {

// 32-bit words of working memory for one patch.
MSCN_SHARED int scratch_words(const ContextTables& t) {
  return predictor_words(t) + 8 * t.codes + (t.codes + 1) / 2 + kFilters * kSpan + 2 * kFeatures + 4 * kHidden +
         kLogits + 2 * kMostModes + 2 * kProbes;
}

template <class Team>
class PatchModel {
 public:
  MSCN_SHARED PatchModel(Team team, const ContextTables& tables, const Grids& grids, int64_t item, int row, int column,
                         Scratch scratch)
      : team(team),
        t(tables),
        index((item * grids.rows + row) * grids.columns + column),
        predictor(team, tables, scratch),
        grids_(grids) {
    sums_ = scratch.words(kFilters * kSpan);
    sources_ = scratch.words(4 * t.codes);
    residual = scratch.words(t.codes);
    sizes = scratch.words(t.codes);
    shares_ = scratch.words(t.codes);
    trial = scratch.words(t.codes);
    doubts = scratch.halves(t.codes);
    features_ = scratch.words(kFeatures);
    hidden1_ = scratch.words(kHidden);
    hidden2_ = scratch.words(kHidden);
    logits_ = scratch.words(kLogits);
    mode_scores = scratch.words(kMostModes);
    offsets_ = scratch.words(kFeatures);
    patch_bias_ = scratch.words(kHidden);
    advice_ = scratch.words(kHidden + kMostModes);
    step_ = grids.steps[item] >> 3;
    tilt_ = grids.tilts ? clamped(grids.tilts[item], 0, kLargestTilt) : 0;
    sides_ = (row > 0) + (column > 0);
    team.each(1, [&](int) {
      const int centres[] = {8, 8, 8, 8, 8, 8, 2, 0, 3, 0, 3, 3, 4, 0, sides_ - 2};
      for (int i = 0; i + 1 < kFeatures; ++i) offsets_[i] = -256 * centres[i];
    });
    // At a border, the neighbour that exists stands in for those that do not.
    const int64_t left = column ? index - 1 : index - grids.columns, up = row ? index - grids.columns : index - 1;
    const int64_t around[4] = {left, up, sides_ == 2 ? up - 1 : up, row && column + 1 < grids.columns ? up + 1 : up};
    team.each(kHidden + t.modes, [advice = advice_](int i) { advice[i] = 0; });
    if (!sides_) return;
    read_neighbours(around);
    const int32_t* values[4];
    for (int n = 0; n < 4; ++n) values[n] = grids.values + around[n] * t.codes;
    predictor.summarise(values, sides_ == 2 ? 0 : column ? 4 : 5);
    if (t.has_colour()) survey(scratch);
  }

  MSCN_SHARED bool has_mode() const { return sides_ && t.modes > 1; }
  MSCN_SHARED int16_t* symbols() const { return grids_.symbols + index * t.codes; }
  MSCN_SHARED uint8_t& mode() const { return grids_.modes[index]; }

  // Decisions are named by their place in `probability`. `node` counts from 1 through a binary tree.
  MSCN_SHARED int mode_decision(int node) const {
    uint32_t logit = advice_[kHidden + node] >> 10;
    for (const int row : mode_rows_) logit += t.mode_logits[row * t.modes + node];
    return logit_step(int32_t(logit));
  }

  MSCN_SHARED bool has_levels() const { return tilt_; }
  MSCN_SHARED int level() const { return has_levels() ? least<int>(grids_.levels[index], kLevels - 1) : kPlainLevel; }
  MSCN_SHARED int level_on_the_left() const { return levels_[0]; }
  MSCN_SHARED int nonzeros_beside() const { return counts_[0] + counts_[1]; }

  // Whether the level is another than the left one's; whether it is higher; and whether it is further off yet.
  MSCN_SHARED int change_decision() const {
    return 254 + 14 * least(bit_length(nonzeros_beside()), 7) + 50 * (levels_[0] != levels_[1]);
  }
  MSCN_SHARED int rise_decision() const { return 384 + 80 * clamped(levels_[1] - levels_[0], -1, 1); }
  MSCN_SHARED int onward_decision(int level, int way) const { return (levels_[1] - level) * way > 0 ? 404 : 314; }

  // Comes before `begin`.
  MSCN_SHARED void use_level(int level) {
    const int exponent = kExponentsALevel * (level - kPlainLevel);
    team.each(1, [&](int) {
      offsets_[13] = step_ + 16 * exponent - 17 * 256;
      if (grids_.levels) grids_.levels[index] = uint8_t(level);
    });
    if (!has_levels()) return team.each(t.codes, [one = sizes, other = shares_](int k) { one[k] = other[k] = 4096; });
    const auto fill = [&](auto place_of) {
      team.each(t.codes, [=, one = sizes, other = shares_, tilt = tilt_, bright = t.plane.size](int k) {
        const int place = place_of(k), is_colour = place >= bright, rank = is_colour ? (place - bright) >> 1 : place;
        const int slope = ((log2_q8(4 + rank) - 512) * 58 >> 12) + 3 * is_colour - 6 * (rank > 0);
        const int own = exponent + ((slope * tilt + 8) >> 4);
        one[k] = power_q12(own), other[k] = power_q12(-own);
      });
    };
    if (!t.has_colour()) return fill([](int k) { return k; });
    fill([order = t.colour.order](int k) { return order[k] & (kMostCodes - 1); });
  }

  // Starts, or starts again, at position 0.
  MSCN_SHARED void begin(int mode) {
    predictor.predict(mode);
    const int64_t total = team.sum(t.codes - 8, [&](int k) { return predicted_size(k + 8); });
    team.each(1, [&](int) { offsets_[15] = log2_q8(uint32_t(total) + 16) - 6 * 256; });
    team.each(kHidden, [out = patch_bias_, advice = advice_, own = t.mode_bias + mode * kHidden](int o) {
      out[o] = int32_t(uint32_t(own[o]) + uint32_t(advice[o]));
    });
    count_ = end_ = latest_ = 0;
  }

  // Runs the network for position k; decision() then reads its outputs. Positions must come in turn.
  MSCN_SHARED void look(int k) {
    if (k % kSpan == 0) open_span(k);
    int32_t* const x = features_;
    team.each(1, [&](int) {
      for (int f = 0; f < kFilters; ++f) x[f] = sums_[f * kSpan + k % kSpan] + 16;
      x[6] = predicted_size(k) + 1, x[7] = 1 + k - end_, x[8] = 1 + count_, x[9] = 1 + latest_;
      for (int side = 0; side < 2; ++side) x[10 + side] = 1 + ends_[side] - least(k, ends_[side]);
      x[12] = 1 + counts_[0] + counts_[1], x[13] = x[14] = x[15] = 1;
    });
    team.each(kFeatures, [=, offsets = offsets_](int i) { x[i] = log2_q8(x[i]) + offsets[i]; });
    const int32_t *const first = t.layer1, *const second = t.layer2, *const third = t.layer3;
    const int32_t *const position = t.position_bias + k * kHidden, *const patch = patch_bias_;
    int32_t *const hidden1 = hidden1_, *const hidden2 = hidden2_, *const logits = logits_;
    team.template layer<kFeatures, kHidden>(
        x, t.narrow, [=](int i, int o) { return first[i * kHidden + o]; },
        [=](int o, uint32_t sum) { hidden1[o] = activated(sum + position[o] + patch[o]); });
    team.template layer<kHidden, kHidden>(
        hidden1, t.narrow ? t.narrow + kFeatures * kHidden : nullptr,
        [=](int i, int o) { return second[i * kHidden + o]; },
        [=](int o, uint32_t sum) { hidden2[o] = activated(sum + second[kHidden * kHidden + o]); });
    team.template layer<kHidden, kLogits>(
        hidden2, t.narrow ? t.narrow + (kFeatures + kHidden) * kHidden : nullptr,
        [=](int i, int o) { return o < kDecisions ? third[o * (kHidden + 1) + i] : 0; },
        [=](int o, uint32_t sum) { logits[o] = int32_t(sum); });
  }

  MSCN_SHARED int decision(int which) const {
    return logit_step(int32_t(uint32_t(logits_[which]) + t.layer3[which * (kHidden + 1) + kHidden]) >> 10);
  }

  MSCN_SHARED void note_nonzero(int k, int size) {
    const int amount = least(size, 255);
    const int first = k / 8 * 8, count = least(k / kSpan * kSpan + kSpan, t.codes) - first;  // whole vectors
    for (int f = 0; f < kOwnFilters; ++f)
      team.add_multiple(sums_ + f * kSpan + first % kSpan, weights(f, k, first), f == 2 ? 1 : amount, count);
    add_source(0, count_, k, amount);
    end_ = k + 1;
    latest_ = amount;
  }

  // Stores the patch's values, for the decoder and for later patches. The prediction must be its mode's.
  MSCN_SHARED void finish() { predictor.dequantise(symbols(), sizes, grids_.values + index * t.codes); }

  Team team;
  const ContextTables& t;
  const int64_t index;
  Predictor<Team> predictor;
  int32_t * sizes;  // each position's step, in 4096ths of the grid's
  int32_t *residual, *trial, *mode_scores;  // the encoder's, as are the doubts
  int16_t* doubts;

 private:
  MSCN_SHARED static int logit_step(int32_t logit) {
    return clamped((logit >> 3) + kLogitSteps / 2, 0, kLogitSteps - 1);
  }
  MSCN_SHARED int32_t predicted_size(int k) const { return magnitude(predictor.prediction[k]) * (shares_[k] >> 4) >> 8; }
  MSCN_SHARED static int32_t activated(uint32_t sum) { return clamped(int32_t(sum) >> 10, 0, 32767); }

  MSCN_SHARED const uint8_t* weights(int filter, int source, int target) const {
    return t.filters + (filter * t.codes + source) * t.codes + target;
  }

  // There are four lists of non-zero sources: this patch's, the left one's, the upper one's, and all neighbours'.
  MSCN_SHARED void add_source(int list, int& length, int position, int amount) {
    if (team.is_first()) sources_[list * t.codes + length] = position << 16 | amount;
    ++length;
  }

  // Most patches end early, so the filters' sums are worked out a span of positions at a time.
  MSCN_SHARED void open_span(int first) {
    for (int f = 0; f < kFilters; ++f) {
      const int list = f < kOwnFilters ? 0 : 1 + f - kOwnFilters, length = list ? counts_[list - 1] : count_;
      team.weighted_rows(sums_ + f * kSpan, weights(f, 0, first), t.codes, sources_ + list * t.codes, length, f == 2,
                         least(kSpan, t.codes - first));
    }
  }

  MSCN_SHARED void read_neighbours(const int64_t (&around)[4]) {
    const int codes = t.codes;
    const int16_t* of[4];
    for (int n = 0; n < 4; ++n) of[n] = grids_.symbols + around[n] * codes;
    const auto size = [=](int n, int k) { return least(magnitude(of[n][k]), 255); };
    int32_t* nearby = residual;  // not yet in use
    team.each(codes, [=](int k) { nearby[k] = size(0, k) + size(1, k) + size(2, k) + size(3, k); });
    for (int k = 0; k < codes; ++k) {
      if (!nearby[k]) continue;
      add_source(3, counts_[2], k, nearby[k]);
      for (int neighbour = 0; neighbour < 2; ++neighbour) {
        if (!of[neighbour][k]) continue;
        add_source(1 + neighbour, counts_[neighbour], k, size(neighbour, k));
        ends_[neighbour] = k + 1;
      }
    }
    for (int neighbour = 0; neighbour < 2; ++neighbour)
      mode_rows_[neighbour] = neighbour * t.modes + grids_.modes[around[neighbour]] % t.modes;
    for (int side = 0; side < 2 && has_levels(); ++side) levels_[side] = least<int>(grids_.levels[around[side]], kLevels - 1);
    mode_rows_[2] = 2 * t.modes + least(bit_length(counts_[0] + counts_[1]), kActivityClasses - 1);
  }

  // A small network looks for edges and textures in the summary, and advises on the mode and on the symbols.
  MSCN_SHARED void survey(Scratch& scratch) {
    const ColourTables& own = t.colour;
    int32_t* const sums = scratch.words(kProbes);
    int16_t* const inputs = scratch.halves(kProbes);
    team.products(own.probes, predictor.summary, kProbes, t.plane.summary + own.plane.summary, sums);
    team.each(kProbes,
              [=](int i) { inputs[i] = int16_t(log2_q8(16 + magnitude(Predictor<Team>::rescaled(sums[i]))) - 1280); });
    team.products(own.survey, inputs, kHidden, kProbes, sums);
    const int32_t *const left = own.survey_bias + mode_rows_[0] * kHidden, *const up = own.survey_bias +
                                                                                       mode_rows_[1] * kHidden;
    team.each(kHidden, [=](int i) { inputs[i] = int16_t(activated(uint32_t(sums[i]) + left[i] + up[i])); });
    team.products(own.advice, inputs, kHidden + t.modes, kHidden, advice_);
  }

  const Grids& grids_;
  int32_t *sums_, *sources_, *features_, *offsets_, *hidden1_, *hidden2_, *logits_, *patch_bias_, *advice_;
  int32_t* shares_;  // about the inverses of `sizes`
  int sides_, step_, tilt_, levels_[2] = {kPlainLevel, kPlainLevel};
  int count_ = 0, end_ = 0, latest_ = 0;  // non-zero symbols so far, the position after the last, and its size
  int counts_[3] = {}, ends_[2] = {}, mode_rows_[3] = {};
};

}  // namespace mscn::coding
