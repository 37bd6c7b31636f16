// The context model on one CPU thread, and its link to the rANS coder.
#include <algorithm>
#include <vector>

#include "coding/coding.h"
#include "coding/rans.h"

// Integer results do not depend on the instruction set; only the speed does.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && !defined(__SANITIZE_ADDRESS__) && \
    !defined(__SANITIZE_THREAD__)
#define MSCN_FOR_EACH_ISA __attribute__((target_clones("avx2", "default"), flatten))
#else
#define MSCN_FOR_EACH_ISA
#endif

namespace mscn::coding {
namespace {

struct OneThread {
  template <class Body>
  void each(int count, Body body) const {
    for (int i = 0; i < count; ++i) body(i);
  }
  template <class Term>
  int64_t sum(int count, Term term) const {
    int64_t total = 0;
    for (int i = 0; i < count; ++i) total += term(i);
    return total;
  }
  template <class Term>
  uint32_t wrapping_sum(int count, Term term) const {
    uint32_t total = 0;
    for (int i = 0; i < count; ++i) total += term(i);
    return total;
  }
  // finish(o, start(o) + sum_i term(i, o)) for each column o, with all the sums in registers.
  template <int kRows, int kColumns, class Start, class Term, class Finish>
  void columns(Start start, Term term, Finish finish) const {
    uint32_t sums[kColumns];
    for (int o = 0; o < kColumns; ++o) sums[o] = start(o);
#pragma GCC unroll 1
    for (int i = 0; i < kRows; ++i) {
      for (int o = 0; o < kColumns; ++o) sums[o] += term(i, o);
    }
    for (int o = 0; o < kColumns; ++o) finish(o, sums[o]);
  }
};

using Model = PatchModel<OneThread>;

// A one takes the first `probability` slots.
struct BitWriter {
  static constexpr bool kReads = false;
  const ContextTables& t;
  RansEncoder encoder;

  bool bit(int decision, bool value) {
    const uint32_t ones = t.probability[decision];
    encoder.put(value ? 0 : ones, value ? ones : kSlots - ones);
    return value;
  }
  int raw(int bits, int value) {
    encoder.put(uint32_t(value) << (kProbabilityBits - bits), kSlots >> bits);
    return value;
  }
};

struct BitReader {
  static constexpr bool kReads = true;
  const ContextTables& t;
  RansDecoder decoder;

  bool bit(int decision, bool) {
    const uint32_t ones = t.probability[decision];
    const bool value = decoder.slot() < ones;
    decoder.take(value ? 0 : ones, value ? ones : kSlots - ones);
    return value;
  }
  int raw(int bits, int) {
    const uint32_t value = decoder.slot() >> (kProbabilityBits - bits);
    decoder.take(value << (kProbabilityBits - bits), kSlots >> bits);
    return int(value);
  }
};

// Raster order, until `visit` returns false.
template <class Visit>
void for_each_patch(const ContextTables& tables, const Grids& grids, int64_t item, Visit visit) {
  std::vector<int32_t> scratch(scratch_words(tables));
  for (int row = 0; row < grids.rows; ++row) {
    for (int column = 0; column < grids.columns; ++column) {
      Model model({}, tables, grids, item, row, column, scratch.data());
      if (!visit(model)) return;
    }
  }
}

}  // namespace

MSCN_FOR_EACH_ISA int64_t quantise_context(const ContextTables& tables, const Grids& grids, const Search& search,
                                           int64_t item) {
  int64_t cost = 0;
  for_each_patch(tables, grids, item, [&](Model& model) {
    cost += PatchSearch<Model>(model, search, item).run();
    return true;
  });
  return cost;
}

MSCN_FOR_EACH_ISA int64_t replay_context(const ContextTables& tables, const Grids& grids, int64_t item) {
  BitCounter counter{tables};
  for_each_patch(tables, grids, item, [&](Model& model) {
    code_patch(model, counter);
    return true;
  });
  return counter.cost;
}

MSCN_FOR_EACH_ISA std::string encode_context(const ContextTables& tables, const Grids& grids, int64_t item) {
  BitWriter writer{tables, {}};
  for_each_patch(tables, grids, item, [&](Model& model) {
    code_patch(model, writer);
    return true;
  });
  return writer.encoder.finish();
}

MSCN_FOR_EACH_ISA bool decode_context(const ContextTables& tables, const Grids& grids, int64_t item,
                                      std::string_view stream) {
  BitReader reader{tables, {reinterpret_cast<const uint8_t*>(stream.data()), stream.size()}};
  for_each_patch(tables, grids, item, [&](Model& model) {
    std::fill_n(model.symbols(), tables.codes, 0);
    code_patch(model, reader);
    return !reader.decoder.failed();
  });
  return reader.decoder.ended_cleanly();
}

}  // namespace mscn::coding
