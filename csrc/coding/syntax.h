// A patch as a sequence of binary decisions. One routine serves writing, reading and counting:
// a Coder is told the value to write and answers with the value in the stream.
#pragma once

#include "coding/context_model.h"

namespace mscn::coding {

// The Coder that adds up costs.
struct BitCounter {
  static constexpr bool kReads = false;
  const ContextTables& t;
  int64_t cost = 0;

  MSCN_SHARED bool bit(int decision, bool value) {
    cost += t.cost[value * kLogitSteps + decision];
    return value;
  }
  MSCN_SHARED int raw(int bits, int value) {
    cost += int64_t{bits} << kCostBits;
    return value;
  }
};

template <class Model, class Coder>
MSCN_SHARED int code_mode(const Model& model, Coder& coder, int mode) {
  if (!model.has_mode()) return 0;
  int node = 1;
  for (int bit = model.t.modes >> 1; bit; bit >>= 1) node = 2 * node + coder.bit(model.mode_decision(node), mode & bit);
  return node - model.t.modes;
}

// As steps away from the left patch's.
template <class Model, class Coder>
MSCN_SHARED int code_level(const Model& model, Coder& coder, int wanted) {
  if (!model.has_levels()) return kPlainLevel;
  int level = model.level_on_the_left();
  if (!coder.bit(model.change_decision(), wanted != level)) return level;
  const int way = coder.bit(model.rise_decision(), wanted > level) ? 1 : -1;
  for (level += way; level > 0 && level < kLevels - 1; level += way) {
    if (!coder.bit(model.onward_decision(level, way), wanted != level)) break;
  }
  return clamped(level, 0, kLevels - 1);
}

// One symbol at the position that the model last looked at.
template <class Model, class Coder>
MSCN_SHARED int code_symbol(const Model& model, Coder& coder, int symbol) {
  if (!coder.bit(model.decision(1), symbol != 0)) return 0;
  const int size = magnitude(symbol);
  int bucket = 0;
  while (bucket < kBuckets - 1 && coder.bit(model.decision(2 + bucket), size >= bucket_start(bucket + 1))) ++bucket;
  const int tail = coder.raw(bucket_bits(bucket) + 1, 2 * (size - bucket_start(bucket)) + (symbol < 0));
  return (bucket_start(bucket) + tail / 2) * (tail % 2 ? -1 : 1);
}

// At the start and after each non-zero symbol, one decision says whether any more follow.
// A reading coder needs the symbols zeroed beforehand.
template <class Model, class Coder>
MSCN_SHARED void code_patch(Model& model, Coder& coder) {
  int16_t* symbols = model.symbols();
  int end = Coder::kReads ? 0 : model.t.codes;
  while (end && !symbols[end - 1]) --end;
  model.use_level(code_level(model, coder, Coder::kReads ? 0 : model.level()));
  const int mode = code_mode(model, coder, Coder::kReads ? 0 : model.mode());
  if (Coder::kReads && model.team.is_first()) model.mode() = uint8_t(mode);
  model.begin(mode);
  bool ask = true;
  for (int k = 0; k < model.t.codes; ++k) {
    model.look(k);
    if (ask && !coder.bit(model.decision(0), k < end)) break;
    const int symbol =
        code_symbol(model, coder, Coder::kReads ? 0 : clamped<int>(symbols[k], -kLargestSymbol, kLargestSymbol));
    if (Coder::kReads && model.team.is_first()) symbols[k] = int16_t(symbol);
    ask = symbol != 0;
    if (ask) model.note_nonzero(k, magnitude(symbol));
  }
  model.finish();
}

}  // namespace mscn::coding
