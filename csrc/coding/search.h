// The encoder's choices for one patch: its prediction mode, each symbol, and where to stop,
// by the least squared error + price * bits. All in integers or exactly rounded, so CPU and GPU choose alike.
#pragma once

#include "coding/streams.h"

namespace mscn::coding {

template <class Model>
class PatchSearch {
 public:
  MSCN_SHARED PatchSearch(Model& model, const Search& search, const Records& records)
      : m_(model), s_(search), records_(records), wanted_(model.predictor.order_targets()) {}

  // Stores the best symbols, mode, values and decisions, and returns their cost.
  MSCN_SHARED int64_t run() {
    choose_level();
    const int modes = m_.has_mode() ? m_.t.modes : 1, trials = least(s_.modes, modes);
    rank_modes(modes);
    int16_t* const doubts = m_.patch[m_.t.desk.doubts];
    if (s_.second_thoughts) m_.team.each(m_.t.codes, [=](int k) { doubts[k] = kSure; });
    // A greedy choice ignores what a symbol does to the cost of later ones. A whole attempt with it changed does not.
    // So after the modes' trials, one attempt notes the doubts, and each further one turns the closest decision.
    for (int turn = 0; turn < trials + (s_.second_thoughts ? 1 + s_.second_thoughts : 0); ++turn) {
      const int pinned = turn > trials ? pin_the_closest() : 0;
      if (pinned < 0) break;
      const bool is_better = keep_if_better(turn < trials ? take_likeliest(modes) : best_mode_, turn == trials);
      if (turn > trials && !is_better) m_.team.each(1, [=](int) { doubts[pinned] = kSure; });
    }
    m_.team.each(1, [&](int) { m_.mode() = uint8_t(best_mode_); });
    Recorder recorder(m_, records_, free_half_ ^ 1);
    recorder.length = best_.length;
    if (best_.end < m_.t.codes) recorder.bit(best_.closing, false);
    if (recorder.entries) records_.lengths[m_.patch.index] = 2 * recorder.length + (free_half_ ^ 1);
    m_.predictor.take_the_other();
    m_.finish();
    return best_.cost;
  }

 private:
  static constexpr int kFewestBits = 1;  // that a non-zero symbol is taken to cost, to give up an attempt early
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

  MSCN_SHARED static int nearest_level(int32_t residual, int rounding) {
    return least((magnitude(residual) + rounding) >> 8, kLargestSymbol);
  }

  // The most that a candidate can lower the total by.
  MSCN_SHARED int64_t hope_in(int32_t candidate) const {
    const int64_t level = 256 * amount_of(candidate), size = magnitude(m_.residual()[position_of(candidate)]);
    const int64_t gain = level * (2 * size - level) - priced(kFewestBits << kCostBits);
    return gain > 0 ? gain : 0;
  }

  // The price on bits follows the wish closely. So the level need do so only where that saves more bits than it takes.
  MSCN_SHARED void choose_level() {
    price_ = 16 * s_.price;
    if (m_.has_levels()) {
      const int wish = kExponentsALevel * kPlainLevel + clamped<int>(s_.wishes[m_.patch.index], -48, 48);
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

  MSCN_SHARED bool keep_if_better(int mode, bool notes_doubts) {
    const Outcome outcome = attempt(mode, notes_doubts);
    if (outcome.total >= best_.total) return false;
    best_ = outcome, best_mode_ = mode, free_half_ ^= 1;
    m_.predictor.take_the_other();
    m_.team.each(m_.t.codes, [symbols = m_.symbols(), chosen = m_.patch[m_.t.desk.trial], end = best_.end](int k) {
      symbols[k] = int16_t(chosen[k] * (k < end));
    });
    return true;
  }

  // Gives its position, or -1 if no doubt is left.
  MSCN_SHARED int pin_the_closest() {
    int16_t* const doubts = m_.patch[m_.t.desk.doubts];
    int k = 0;
    for (int at = 1; at < m_.t.codes; ++at) k = uint16_t(doubts[at]) < uint16_t(doubts[k]) ? at : k;
    if (uint16_t(doubts[k]) >= kSure) return -1;
    const int other = nearest_level(m_.residual()[k], s_.rounding) - doubts[k] % 4;
    m_.team.each(1, [=](int) { doubts[k] = int16_t(-1 - other); });
    return k;
  }

  // A score is 256 * bits, up to a constant: a residual of r steps costs about 1.5 log2(1 + (r / 0.4)^2).
  MSCN_SHARED void rank_modes(int modes) {
    const int finalists = kSpareFinalists + s_.modes;
    const int knee = 102 * power_q12(kExponentsALevel * (level_ - kPlainLevel)) >> 12;
    const auto measure = [floor = uint32_t(knee * knee)](int32_t left) {
      const uint32_t size = least(magnitude(left), 65000);
      return log2_q8(size * size + floor);
    };
    const auto score = [&](int mode, int32_t logs) {
      BitCounter counter{m_.t};
      code_mode(m_, counter, mode);
      return int32_t(logs * 3 / 2 + (counter.cost >> 8));
    };
    int32_t* const scores = m_.patch[m_.t.desk.mode_scores];
    uint64_t judged = modes > 1 ? ~uint64_t{0} : 0;
    if (modes > kModesWithoutSketches && 2 * finalists <= modes) {
      m_.team.each(modes, [&](int mode) { scores[mode] = score(mode, m_.predictor.rough_misfit(mode, measure)); });
      judged = 0;
      for (int rank = 0; rank < finalists; ++rank) judged |= uint64_t{1} << take_likeliest(modes);
    }
    m_.team.each(modes, [=](int mode) { scores[mode] = INT32_MAX; });
    for (int mode = 0; mode < modes; ++mode) {
      if (!(judged >> mode & 1)) continue;
      const int32_t own = score(mode, m_.predictor.misfit(mode, measure));
      m_.team.each(1, [=](int) { scores[mode] = own; });
    }
  }

  MSCN_SHARED int take_likeliest(int modes) {
    int32_t *const scores = m_.patch[m_.t.desk.mode_scores], lowest = scores[0];
    int mode = 0;
    for (int other = 1; other < modes; ++other)
      mode = scores[other] < lowest ? other : mode, lowest = least(lowest, scores[other]);
    m_.team.each(1, [=](int) { scores[mode] = INT32_MAX; });
    return mode;
  }

  MSCN_SHARED int cheapest_level(int k, int nearest, bool notes_doubt) {
    int chosen = 0, other = 0;
    int64_t lowest = INT64_MAX, second = INT64_MAX;
    for (int level = nearest; level >= 0 && level >= nearest - 1 - (nearest == 2); --level) {
      BitCounter counter{m_.t};
      code_symbol(m_, counter, level);
      const int64_t total = squared(magnitude(m_.residual()[k]) - 256 * level) + priced(counter.cost);
      if (total < lowest) {
        second = lowest, other = chosen, lowest = total, chosen = level;
      } else if (total < second) {
        second = total, other = level;
      }
    }
    if (notes_doubt && second - lowest < priced(kClosest << kCostBits)) {
      const int doubt = int(least<int64_t>((second - lowest) / 4, kSure / 4 - 1)) * 4 + nearest - other;
      m_.team.each(1, [&](int) { m_.patch[m_.t.desk.doubts][k] = int16_t(doubt); });
    }
    return chosen;
  }

  // Leaves the residual, and lists the positions where it does not round to zero. Gives their number.
  MSCN_SHARED int list_candidates() {
    const int codes = m_.t.codes;
    int32_t* const residual = m_.residual();
    m_.team.each(codes, [=, wanted = wanted_, prediction = m_.predictor.prediction()](int k) {
      residual[k] = wanted[k] - 16 * prediction[k];
    });
    if (m_.has_levels()) {  // from here on, errors count in each position's own steps
      m_.team.each(codes, [=, sizes = m_.sizes()](int k) {
        residual[k] = clamped(int32_t(float(residual[k]) * 4096.f / float(sizes[k])), -10'000'000, 10'000'000);
      });
    }
    int16_t* const nearest = m_.patch[m_.t.desk.amounts];
    m_.team.each(codes, [=, trial = m_.patch[m_.t.desk.trial], rounding = s_.rounding](int k) {
      nearest[k] = int16_t(nearest_level(residual[k], rounding)), trial[k] = 0;
    });
    return m_.team.list(nearest, codes, m_.candidates());
  }

  // Greedy from first to last position; the patch could end after any non-zero symbol.
  MSCN_SHARED Outcome attempt(int mode, bool notes_doubts) {
    m_.begin(mode);
    const int codes = m_.t.codes, count = list_candidates();
    const int32_t *const residual = m_.residual(), *const candidates = m_.candidates();
    const int16_t* const doubts = m_.patch[m_.t.desk.doubts];
    int64_t error = m_.team.sum(codes, [=](int k) { return squared(residual[k]); });
    int64_t hope = m_.team.sum(count, [&](int i) { return hope_in(candidates[i]); });
    Recorder spent(m_, records_, free_half_);
    code_level(m_, spent, level_);
    code_mode(m_, spent, mode);
    Outcome best;
    const auto offer = [&](int64_t cost, int end, int closing) {
      if (error + priced(cost) < best.total) best = {error + priced(cost), cost, end, spent.length, closing};
    };
    bool ask = true;
    for (int k = 0, next = 0; k < codes && (ask || next < count); ++k) {
      const int ahead = next < count ? position_of(candidates[next]) - k : 0;
      m_.look(k, ahead + 1);
      if (ask) {
        const int more = m_.decision(0);
        offer(spent.cost + m_.t.cost[more], k, more);
        spent.bit(more, true);
      }
      ask = false;
      if (ahead || next == count) {
        code_symbol(m_, spent, 0);
        continue;
      }
      const int32_t size = magnitude(residual[k]), candidate = candidates[next++];
      const bool is_pinned = s_.second_thoughts && doubts[k] < 0;
      const int chosen = is_pinned ? -1 - doubts[k] : cheapest_level(k, amount_of(candidate), notes_doubts);
      const int symbol = code_symbol(m_, spent, residual[k] < 0 ? -chosen : chosen);
      error += squared(size - 256 * chosen) - squared(size), hope -= hope_in(candidate);
      if (!notes_doubts && error - hope + priced(spent.cost) >= least(best.total, best_.total)) break;
      if (!chosen) continue;
      if (m_.team.is_first()) m_.patch[m_.t.desk.trial][k] = int16_t(symbol);
      m_.note_nonzero(k, chosen);
      ask = true;
      if (k == codes - 1) offer(spent.cost, codes, 0);
    }
    return best;
  }

  Model& m_;
  const Search& s_;
  const Records& records_;
  const int32_t* const wanted_;
  Outcome best_;
  int best_mode_ = 0, free_half_ = 0, level_ = kPlainLevel, price_ = 0;
};

template <class Model>
MSCN_SHARED int64_t search_patch(Model& model, const Search& search, const Records& records) {
  return PatchSearch<Model>(model, search, records).run();
}

}  // namespace mscn::coding
