// The encoder's choices for one patch: its prediction mode, each symbol, and where to stop,
// by the least squared error + price * bits. All in integers, so CPU and GPU choose alike.
#pragma once

#include <cmath>

#include "coding/streams.h"

namespace mscn::coding {

struct Search {
  const float* targets;  // [items][rows][columns][codes], in whitened units
  const float* scales;   // [items]: 256 / step size
  int rounding;          // of 256: 128 rounds to nearest, less widens the dead zone
  int price;             // squared steps a bit, of 256; 0 turns rate-distortion optimisation off
  int modes;             // how many of the likeliest modes get a full trial
  int zero_bias_trials;  // trials a mode, each more or less eager for zeros
};

// NaN becomes 0; ties go to the even integer.
MSCN_SHARED int32_t to_fixed(float value, float scale) {
  const float scaled = value * scale, reach = 256.f * kLargestSymbol;
  return scaled == scaled ? int32_t(rintf(clamped(scaled, -reach, reach))) : 0;
}

template <class Model>
class PatchSearch {
 public:
  MSCN_SHARED PatchSearch(Model& model, const Search& search, const Records& records, int64_t item)
      : m_(model), s_(search), records_(records) {
    const float *const targets = search.targets + model.index * model.t.codes, scale = search.scales[item];
    m_.team.each(m_.t.codes, [=, wanted = m_.wanted](int k) { wanted[k] = to_fixed(targets[k], scale); });
  }

  // Stores the best symbols, mode, values and decisions, and returns their cost.
  MSCN_SHARED int64_t run() {
    const int modes = m_.has_mode() ? m_.t.modes : 1;
    for (int mode = 0; mode < modes; ++mode) {
      const int32_t score = modes > 1 ? guess_bits(mode) : 0;
      m_.team.each(1, [&](int) { m_.mode_scores[mode] = score; });
    }
    Outcome best;
    int best_mode = 0, free_half = 0;
    for (int tried = 0; tried < least(s_.modes, modes); ++tried) {
      int mode = 0;
      for (int other = 1; other < modes; ++other) mode = m_.mode_scores[other] < m_.mode_scores[mode] ? other : mode;
      m_.team.each(1, [&](int) { m_.mode_scores[mode] = INT32_MAX; });
      for (int trial = 0; trial < s_.zero_bias_trials; ++trial) {
        const int64_t surcharge = (trial + 1) / 2 * (trial % 2 ? 1 : -1) * (int64_t{3} << (kCostBits - 2));
        const Outcome outcome = attempt(mode, surcharge, free_half);
        if (outcome.total >= best.total) continue;
        best = outcome;
        best_mode = mode;
        free_half ^= 1;
        m_.team.each(m_.t.codes, [symbols = m_.symbols(), chosen = m_.trial, end = best.end](int k) {
          symbols[k] = int16_t(k < end ? chosen[k] : 0);
        });
      }
    }
    m_.team.each(1, [&](int) { m_.mode() = uint8_t(best_mode); });
    Recorder recorder(m_, records_, free_half ^ 1);
    recorder.length = best.length;
    if (best.end < m_.t.codes) recorder.bit(best.closing, false);
    if (recorder.entries) records_.lengths[m_.index] = 2 * recorder.length + (free_half ^ 1);
    m_.predict(best_mode);
    m_.finish();
    return best.cost;
  }

 private:
  struct Outcome {
    int64_t total = INT64_MAX, cost = 0;
    int end = 0, length = 0, closing = 0;  // the entries up to the decision that ends the patch, and that one
  };

  MSCN_SHARED int64_t priced(int64_t cost) const { return cost * s_.price >> 8; }
  MSCN_SHARED static int64_t squared(int64_t x) { return x * x; }
  MSCN_SHARED auto left_over() const {
    return [wanted = m_.wanted, prediction = m_.prediction](int k) { return wanted[k] - 16 * prediction[k]; };
  }

  // 256 * bits, up to a constant: a residual of r steps costs about 1.5 log2(1 + (r / 0.4)^2).
  MSCN_SHARED int32_t guess_bits(int mode) {
    BitCounter counter{m_.t};
    code_mode(m_, counter, mode);
    m_.predict(mode);
    const int64_t logs = m_.team.sum(m_.t.predicted, [left = left_over()](int k) {
      const uint32_t size = least(magnitude(left(k)), 65000);
      return log2_q8(size * size + 102 * 102);
    });
    return int32_t(logs * 3 / 2 + (counter.cost >> 8));
  }

  // Greedy from first to last position; every place where the patch could end is a candidate.
  MSCN_SHARED Outcome attempt(int mode, int64_t nonzero_surcharge, int half) {
    const int codes = m_.t.codes;
    m_.begin(mode);
    int32_t* const residual = m_.residual;
    m_.team.each(codes, [=, left = left_over()](int k) { residual[k] = left(k); });
    int64_t error = m_.team.sum(codes, [=](int k) { return squared(residual[k]); });
    int last = codes;
    while (last && magnitude(m_.residual[last - 1]) + s_.rounding < 256) --last;
    Recorder spent(m_, records_, half);
    code_mode(m_, spent, mode);
    Outcome best;
    const auto offer = [&](int64_t cost, int end, int closing) {
      if (error + priced(cost) < best.total) best = {error + priced(cost), cost, end, spent.length, closing};
    };
    bool ask = true;
    for (int k = 0; k < codes && (ask || k < last); ++k) {
      m_.look(k);
      if (ask) {
        const int more = m_.decision(0);
        offer(spent.cost + m_.t.cost[more], k, more);
        spent.bit(more, true);
      }
      const int32_t size = magnitude(m_.residual[k]);
      const int nearest = least((size + s_.rounding) >> 8, kLargestSymbol);
      int chosen = 0;
      int64_t lowest = INT64_MAX;
      for (int level = nearest; nearest && level >= 0 && level >= nearest - 1 - (nearest == 2); --level) {
        BitCounter counter{m_.t};
        code_symbol(m_, counter, level);
        const int64_t total = squared(size - 256 * level) + priced(counter.cost + (level ? nonzero_surcharge : 0));
        if (total < lowest) lowest = total, chosen = level;
      }
      const int symbol = code_symbol(m_, spent, residual[k] < 0 ? -chosen : chosen);
      error += squared(size - 256 * chosen) - squared(size);
      m_.team.each(1, [&](int) { m_.trial[k] = symbol; });
      ask = chosen != 0;
      if (ask) m_.note_nonzero(k, chosen);
      if (ask && k == codes - 1) offer(spent.cost, codes, 0);
    }
    return best;
  }

  Model& m_;
  const Search& s_;
  const Records& records_;
};

}  // namespace mscn::coding
