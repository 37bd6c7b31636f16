// The encoder's choices for one patch: its prediction mode, each symbol, and where to stop,
// by the least squared error + price * bits. All in integers or exactly rounded, so CPU and GPU choose alike.
#pragma once

#include "coding/streams.h"

namespace mscn::coding {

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

template <class Model>
class PatchSearch {
 public:
  MSCN_SHARED PatchSearch(Model& model, const Search& search, const Records& records, int64_t item)
      : m_(model), s_(search), records_(records) {
    m_.predictor.aim_at(search.targets + model.index * model.t.codes, search.scales[item]);
  }

  // Stores the best symbols, mode, values and decisions, and returns their cost.
  MSCN_SHARED int64_t run() {
    choose_level();
    const int modes = m_.has_mode() ? m_.t.modes : 1;
    rank_modes(modes);
    m_.team.each(m_.t.codes, [doubts = m_.doubts](int k) { doubts[k] = kSure; });
    for (int tried = 0; tried < least(s_.modes, modes); ++tried) keep_if_better(take_likeliest(modes));
    if (s_.second_thoughts) think_again();
    m_.team.each(1, [&](int) { m_.mode() = uint8_t(best_mode_); });
    Recorder recorder(m_, records_, free_half_ ^ 1);
    recorder.length = best_.length;
    if (best_.end < m_.t.codes) recorder.bit(best_.closing, false);
    if (recorder.entries) records_.lengths[m_.index] = 2 * recorder.length + (free_half_ ^ 1);
    m_.predictor.predict(best_mode_);
    m_.finish();
    return best_.cost;
  }

 private:
  static constexpr int kSpareFinalists = 3;
  // A position's doubt is how close its runner-up came, times 4, plus how far that level is below the nearest.
  // A negative one pins the level at -1 - doubt.
  static constexpr int kSure = INT16_MAX, kClosest = 3;  // in bits

  struct Outcome {
    int64_t total = INT64_MAX, cost = 0;
    int end = 0, length = 0, closing = 0;  // the entries up to the decision that ends the patch, and that one
  };

  MSCN_SHARED int64_t priced(int64_t cost) const { return cost * price_ >> 12; }
  MSCN_SHARED static int64_t squared(int64_t x) { return x * x; }

  MSCN_SHARED int nearest_level(int k) const {
    return least((magnitude(m_.residual[k]) + s_.rounding) >> 8, kLargestSymbol);
  }

  // The price on bits follows the wish closely. So the level need do so only where that saves more bits than it takes.
  MSCN_SHARED void choose_level() {
    price_ = 16 * s_.price;
    if (m_.has_levels()) {
      const int wish = kExponentsALevel * kPlainLevel + clamped<int>(s_.wishes[m_.index], -48, 48);
      int64_t lowest = INT64_MAX;
      for (int level = 0; level < kLevels; ++level) {
        BitCounter counter{m_.t};
        code_level(m_, counter, level);
        const int64_t waste = 100 * (4 + m_.nonzeros_beside()) * squared(wish - kExponentsALevel * level);
        if (counter.cost + waste < lowest) lowest = counter.cost + waste, level_ = level;
      }
      price_ = s_.price * power_q12(clamped(2 * (wish - kExponentsALevel * level_), -32, 32)) >> 8;
    }
    m_.use_level(level_);
  }

  MSCN_SHARED bool keep_if_better(int mode, bool notes_doubts = false) {
    const Outcome outcome = attempt(mode, notes_doubts);
    if (outcome.total >= best_.total) return false;
    best_ = outcome, best_mode_ = mode, free_half_ ^= 1;
    m_.team.each(m_.t.codes, [symbols = m_.symbols(), chosen = m_.trial, end = best_.end](int k) {
      symbols[k] = int16_t(k < end ? chosen[k] : 0);
    });
    return true;
  }

  // A greedy choice ignores what a symbol does to the cost of later ones. A whole attempt with it changed does not.
  MSCN_SHARED void think_again() {
    int16_t* const doubts = m_.doubts;
    keep_if_better(best_mode_, true);
    for (int thought = 0; thought < s_.second_thoughts; ++thought) {
      int k = 0;
      for (int at = 1; at < m_.t.codes; ++at) k = uint16_t(doubts[at]) < uint16_t(doubts[k]) ? at : k;
      if (uint16_t(doubts[k]) >= kSure) return;
      const int other = nearest_level(k) - doubts[k] % 4;
      m_.team.each(1, [=](int) { doubts[k] = int16_t(-1 - other); });
      if (!keep_if_better(best_mode_)) m_.team.each(1, [=](int) { doubts[k] = kSure; });
    }
  }

  // Where there are many modes, the first quarter of the numbers picks those that are judged by all.
  MSCN_SHARED void rank_modes(int modes) {
    const int finalists = kSpareFinalists + s_.modes;
    uint64_t judged = ~uint64_t{0};
    if (modes > 16 && 2 * finalists <= modes) {
      score_modes(modes, judged, 2);
      judged = 0;
      for (int rank = 0; rank < finalists; ++rank) judged |= uint64_t{1} << take_likeliest(modes);
    }
    score_modes(modes, judged, 0);
  }

  MSCN_SHARED void score_modes(int modes, uint64_t judged, int shift) {
    for (int mode = 0; mode < modes; ++mode) {
      const int32_t score = modes > 1 && judged >> mode & 1 ? guess_bits(mode, shift) : INT32_MAX;
      m_.team.each(1, [&](int) { m_.mode_scores[mode] = score; });
    }
  }

  MSCN_SHARED int take_likeliest(int modes) {
    int mode = 0;
    for (int other = 1; other < modes; ++other) mode = m_.mode_scores[other] < m_.mode_scores[mode] ? other : mode;
    m_.team.each(1, [&](int) { m_.mode_scores[mode] = INT32_MAX; });
    return mode;
  }

  // 256 * bits, up to a constant: a residual of r steps costs about 1.5 log2(1 + (r / 0.4)^2).
  MSCN_SHARED int32_t guess_bits(int mode, int shift) {
    BitCounter counter{m_.t};
    code_mode(m_, counter, mode);
    const int knee = 102 * power_q12(kExponentsALevel * (level_ - kPlainLevel)) >> 12;
    const int64_t logs = m_.predictor.misfit(mode, shift, [floor = uint32_t(knee * knee)](int32_t left) {
      const uint32_t size = least(magnitude(left), 65000);
      return log2_q8(size * size + floor);
    });
    return int32_t(logs * 3 / 2 + (counter.cost >> 8));
  }

  MSCN_SHARED int cheapest_level(int k, bool notes_doubt) {
    const int nearest = nearest_level(k);
    int chosen = 0, other = 0;
    int64_t lowest = INT64_MAX, second = INT64_MAX;
    for (int level = nearest; nearest && level >= 0 && level >= nearest - 1 - (nearest == 2); --level) {
      BitCounter counter{m_.t};
      code_symbol(m_, counter, level);
      const int64_t total = squared(magnitude(m_.residual[k]) - 256 * level) + priced(counter.cost);
      if (total < lowest) {
        second = lowest, other = chosen, lowest = total, chosen = level;
      } else if (total < second) {
        second = total, other = level;
      }
    }
    if (notes_doubt && nearest && second - lowest < priced(kClosest << kCostBits)) {
      const int doubt = int(least<int64_t>((second - lowest) / 4, kSure / 4 - 1)) * 4 + nearest - other;
      m_.team.each(1, [&](int) { m_.doubts[k] = int16_t(doubt); });
    }
    return chosen;
  }

  // Greedy from first to last position; every place where the patch could end is a candidate.
  MSCN_SHARED Outcome attempt(int mode, bool notes_doubts) {
    const int codes = m_.t.codes;
    m_.begin(mode);
    int32_t* const residual = m_.residual;
    m_.team.each(codes, [=, wanted = m_.predictor.wanted, prediction = m_.predictor.prediction](int k) {
      residual[k] = wanted[k] - 16 * prediction[k];
    });
    if (m_.has_levels()) {  // from here on, errors count in each position's own steps
      m_.team.each(codes, [=, sizes = m_.sizes](int k) {
        residual[k] = int32_t(clamped(float(residual[k]) * 4096.f / float(sizes[k]), -1e7f, 1e7f));
      });
    }
    int64_t error = m_.team.sum(codes, [=](int k) { return squared(residual[k]); });
    int last = codes;
    while (last && magnitude(m_.residual[last - 1]) + s_.rounding < 256) --last;
    Recorder spent(m_, records_, free_half_);
    code_level(m_, spent, level_);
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
      const int chosen = m_.doubts[k] < 0 ? -1 - m_.doubts[k] : cheapest_level(k, notes_doubts);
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
  Outcome best_;
  int best_mode_ = 0, free_half_ = 0, level_ = kPlainLevel, price_ = 0;
};

}  // namespace mscn::coding
