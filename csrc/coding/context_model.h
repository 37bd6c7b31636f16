// The learned, integer-only model of one patch's symbols, given the patches to its left and above.
// docs/formats.md specifies it. The same source runs on a CPU thread and on a GPU warp: a Team
// shares out loops, and all of its members follow the same branches.
#pragma once

#include "coding/integers.h"

namespace mscn::coding {

constexpr int kFilters = 6, kOwnFilters = 3, kFeatures = 16, kHidden = 32;
constexpr int kBuckets = 14, kDecisions = kBuckets + 1;  // more, non-zero, then "above bucket b"
constexpr int kLogits = kDecisions + 1;                  // a whole number of vectors
constexpr int kActivityClasses = 8, kLogitSteps = 768;
constexpr int kLargestSymbol = 1027 + 4095;
constexpr int kMostCodes = 1024, kMostModes = 64;

MSCN_SHARED int bucket_start(int bucket) { return bucket < 4 ? bucket + 1 : 3 + (1 << (bucket - 3)); }
MSCN_SHARED int bucket_bits(int bucket) { return bucket < 4 ? 0 : bucket == kBuckets - 1 ? 12 : bucket - 3; }

struct ContextTables {
  int codes, predicted, summary, modes;
  const uint8_t* filters;           // [kFilters][codes: source][codes: target]
  const int16_t* reduce;            // [6][summary][predicted]
  const int16_t* expand;            // [modes][predicted][summary]
  const int32_t* mode_logits;       // [2 * modes + kActivityClasses][modes]
  const int32_t* mode_bias;         // [modes][kHidden]
  const int32_t* position_bias;     // [codes][kHidden]
  const int32_t* layer1;            // [kFeatures][kHidden]
  const int32_t* layer2;            // [kHidden + 1][kHidden], the bias last
  const int32_t* layer3;            // [kDecisions][kHidden + 1], the bias last
  const int32_t* probability;       // [kLogitSteps]: of a one, in 2^15 slots
  const int32_t* cost;              // [2][kLogitSteps]
  const int16_t* narrow = nullptr;  // the CPU's copy of the three layers, where they fit: see NarrowLayers
};

// A batch of equally sized grids of patches.
struct Grids {
  int64_t items;
  int rows, columns;
  const int32_t* steps;  // [items]: step-size indices
  int16_t* symbols;      // [items][rows][columns][codes]
  uint8_t* modes;        // [items][rows][columns]
  int32_t* values;       // like symbols: 16 * symbol + prediction, in sixteenths of a step
};

// 32-bit words of working memory for one patch.
MSCN_SHARED int scratch_words(const ContextTables& t) {
  return (kFilters + 4) * t.codes + 2 * t.predicted + t.summary + 2 * kFeatures + 2 * kHidden + kLogits + kMostModes;
}

template <class Team>
class PatchModel {
 public:
  MSCN_SHARED PatchModel(Team team, const ContextTables& tables, const Grids& grids, int64_t item, int row, int column,
                         int32_t* scratch)
      : team(team), t(tables), index((item * grids.rows + row) * grids.columns + column), grids_(grids) {
    const auto take = [&](int words) { return (scratch += words) - words; };
    sums_ = take(kFilters * t.codes);
    prediction = take(t.codes);
    residual = take(t.codes);
    trial = take(t.codes);
    wanted = take(t.codes);
    neighbours_ = reinterpret_cast<int16_t*>(take(2 * t.predicted));
    summary_ = reinterpret_cast<int16_t*>(take(t.summary));
    features_ = take(kFeatures);
    hidden1_ = take(kHidden);
    hidden2_ = take(kHidden);
    logits_ = take(kLogits);
    mode_scores = take(kMostModes);
    offsets_ = take(kFeatures);
    sides_ = (row > 0) + (column > 0);
    team.each(1, [&](int) {
      const int centres[] = {8, 8, 8, 8, 8, 8, 2, 0, 3, 0, 3, 3, 4, 17, sides_ - 2};
      for (int i = 0; i + 1 < kFeatures; ++i) offsets_[i] = -256 * centres[i];
      offsets_[13] += grids.steps[item] >> 3;
    });
    // At a border, the neighbour that exists stands in for those that do not.
    const int64_t left = column ? index - 1 : index - grids.columns, up = row ? index - grids.columns : index - 1;
    const int64_t around[4] = {left, up, sides_ == 2 ? up - 1 : up, row && column + 1 < grids.columns ? up + 1 : up};
    team.each((kFilters - kOwnFilters) * t.codes, [sums = sums_ + kOwnFilters * t.codes](int i) { sums[i] = 0; });
    if (sides_) {
      read_neighbours(around);
      summarise(around, sides_ == 2 ? 0 : column ? 4 : 5);
    }
  }

  MSCN_SHARED bool has_mode() const { return sides_ && t.modes > 1; }
  MSCN_SHARED int16_t* symbols() const { return grids_.symbols + index * t.codes; }
  MSCN_SHARED uint8_t& mode() const { return grids_.modes[index]; }

  // Decisions are named by their place in `probability`. `node` counts from 1 through a binary tree.
  MSCN_SHARED int mode_decision(int node) const {
    uint32_t logit = 0;
    for (const int row : mode_rows_) logit += t.mode_logits[row * t.modes + node];
    return logit_step(int32_t(logit));
  }

  MSCN_SHARED void predict(int mode) {
    const int predicted = sides_ ? t.predicted : 0;
    int32_t* out = prediction;
    team.products(t.expand + mode * t.predicted * t.summary, summary_, predicted, t.summary, out);
    team.each(t.codes, [=](int k) { out[k] = k < predicted ? rescaled(uint32_t(out[k])) : 0; });
  }

  // Starts, or starts again, at position 0.
  MSCN_SHARED void begin(int mode) {
    predict(mode);
    team.each(kOwnFilters * t.codes, [sums = sums_](int i) { sums[i] = 0; });
    const int32_t* predicted = prediction;
    const int64_t total = team.sum(t.predicted, [=](int k) { return k < 8 ? 0 : magnitude(predicted[k]); });
    team.each(1, [&](int) { offsets_[15] = log2_q8(uint32_t(total) + 16) - 6 * 256; });
    mode_ = mode;
    count_ = end_ = latest_ = 0;
  }

  // Runs the network for position k; decision() then reads its outputs.
  MSCN_SHARED void look(int k) {
    int32_t* const x = features_;
    team.each(1, [&](int) {
      for (int f = 0; f < kFilters; ++f) x[f] = sums_[f * t.codes + k] + 16;
      x[6] = magnitude(prediction[k]) + 1, x[7] = 1 + k - end_, x[8] = 1 + count_, x[9] = 1 + latest_;
      for (int side = 0; side < 2; ++side) x[10 + side] = 1 + ends_[side] - least(k, ends_[side]);
      x[12] = 1 + counts_[0] + counts_[1], x[13] = x[14] = x[15] = 1;
    });
    team.each(kFeatures, [=, offsets = offsets_](int i) { x[i] = log2_q8(x[i]) + offsets[i]; });
    const int32_t *const first = t.layer1, *const second = t.layer2, *const third = t.layer3;
    const int32_t *const position = t.position_bias + k * kHidden, *const mode = t.mode_bias + mode_ * kHidden;
    int32_t *const hidden1 = hidden1_, *const hidden2 = hidden2_, *const logits = logits_;
    team.template layer<kFeatures, kHidden>(
        x, t.narrow, [=](int i, int o) { return first[i * kHidden + o]; },
        [=](int o, uint32_t sum) { hidden1[o] = activated(sum + position[o] + mode[o]); });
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
    for (int f = 0; f < kOwnFilters; ++f) spread(f, k, f == 2 ? 1 : amount, k + 1);
    ++count_;
    end_ = k + 1;
    latest_ = amount;
  }

  // Stores the patch's values, for the decoder and for later patches. `prediction` must be its mode's.
  MSCN_SHARED void finish() {
    const int16_t* own = symbols();
    int32_t* values = grids_.values + index * t.codes;
    const int32_t* predicted = prediction;
    team.each(t.codes, [=](int k) { values[k] = 16 * own[k] + predicted[k]; });
  }

  Team team;
  const ContextTables& t;
  const int64_t index;
  int32_t *prediction, *wanted, *residual, *trial, *mode_scores;  // all but the first are the encoder's

 private:
  MSCN_SHARED static int logit_step(int32_t logit) {
    return clamped((logit >> 3) + kLogitSteps / 2, 0, kLogitSteps - 1);
  }
  MSCN_SHARED static int32_t to_16_bits(int32_t x) { return clamped(x, -32767, 32767); }

  MSCN_SHARED static uint32_t dot(const int16_t* a, const int16_t* b, int length) {
    uint32_t sum = 0;
    for (int i = 0; i < length; ++i) sum += uint32_t(a[i] * b[i]);
    return sum;
  }
  MSCN_SHARED static int32_t rescaled(uint32_t sum) { return to_16_bits(int32_t(sum + 2048) >> 12); }
  MSCN_SHARED static int32_t activated(uint32_t sum) { return clamped(int32_t(sum) >> 10, 0, 32767); }

  // Adds one source's share to a filter's sums, from position `first` on. Only non-zero symbols cost time.
  MSCN_SHARED void spread(int filter, int source, int amount, int first) {
    const uint8_t* weights = t.filters + (filter * t.codes + source) * t.codes + first;
    team.add_multiple(sums_ + filter * t.codes + first, weights, amount, t.codes - first);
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
      spread(kFilters - 1, k, nearby[k], 0);
      for (int neighbour = 0; neighbour < 2; ++neighbour) {
        if (!of[neighbour][k]) continue;
        spread(kOwnFilters + neighbour, k, size(neighbour, k), 0);
        ++counts_[neighbour];
        ends_[neighbour] = k + 1;
      }
    }
    for (int neighbour = 0; neighbour < 2; ++neighbour)
      mode_rows_[neighbour] = neighbour * t.modes + grids_.modes[around[neighbour]] % t.modes;
    mode_rows_[2] = 2 * t.modes + least(bit_length(counts_[0] + counts_[1]), kActivityClasses - 1);
  }

  // Slots 0 to 3 of `reduce` serve an inner patch, 4 the top row and 5 the left column.
  MSCN_SHARED void summarise(const int64_t (&around)[4], int first_slot) {
    const int length = t.predicted, sources = first_slot ? 1 : 4, rows = t.summary;
    int16_t *inputs = neighbours_, *summary = summary_;
    for (int n = 0; n < sources; ++n) {
      const int32_t* values = grids_.values + around[n] * t.codes;
      team.each(length, [=](int k) { inputs[n * length + k] = int16_t(to_16_bits(values[k])); });
    }
    const int16_t* reduce = t.reduce + first_slot * rows * length;
    team.each(rows, [=](int s) {
      uint32_t sum = 0;
      for (int n = 0; n < sources; ++n) sum += dot(reduce + (n * rows + s) * length, inputs + n * length, length);
      summary[s] = int16_t(rescaled(sum));
    });
  }

  const Grids& grids_;
  int32_t *sums_, *features_, *offsets_, *hidden1_, *hidden2_, *logits_;
  int16_t *neighbours_, *summary_;
  int sides_, mode_ = 0;
  int count_ = 0, end_ = 0, latest_ = 0;  // non-zero symbols so far, the position after the last, and its size
  int counts_[2] = {}, ends_[2] = {}, mode_rows_[3] = {};
};

}  // namespace mscn::coding
