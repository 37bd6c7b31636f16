// Binary arithmetic coding under an adaptive model. Integers only, so every machine reads the same bits.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <string>
#include <string_view>

namespace mscn::bounded {

inline int bit_length(uint64_t x) { return x ? 64 - __builtin_clzll(x) : 0; }

// 16 log2(x), linear between the powers of two, for 1 <= x < 2^59.
inline int log16(uint64_t x) {
  const int whole = bit_length(x) - 1;
  return 16 * whole + int((x << 4) >> whole) - 16;
}

// Writer and Reader share one call, so that a model is written once: each returns the bit that the stream holds.
class Interval {
 protected:
  uint64_t split(int chance) const { return low_ + ((high_ - low_) >> 16) * uint64_t(chance); }
  void narrow(bool bit, uint64_t middle) { (bit ? high_ : low_) = middle + !bit; }
  bool top_byte_is_settled() const { return (low_ ^ high_) >> 56 == 0; }
  void shift() { low_ <<= 8, high_ = high_ << 8 | 255; }
  uint64_t low_ = 0, high_ = ~uint64_t(0);
};

class Writer : Interval {
 public:
  static constexpr bool kWrites = true;

  // `chance` is that of a one, in 65536ths.
  bool code(bool bit, int chance) {
    narrow(bit, split(chance));
    for (; top_byte_is_settled(); shift()) bytes_.push_back(char(low_ >> 56));
    return bit;
  }

  // The reader takes zeros for all that follows the end.
  std::string finish() {
    if (low_) bytes_.push_back(char((low_ >> 56) + 1));
    bytes_.erase(bytes_.find_last_not_of('\0') + 1);
    return std::move(bytes_);
  }

 private:
  std::string bytes_;
};

class Reader : Interval {
 public:
  static constexpr bool kWrites = false;

  explicit Reader(std::string_view bytes) : bytes_(bytes) {
    for (int i = 0; i < 8; ++i) take();
  }

  bool code(bool, int chance) {
    const uint64_t middle = split(chance);
    const bool bit = value_ <= middle;
    narrow(bit, middle);
    for (; top_byte_is_settled(); shift()) take();
    return bit;
  }

 private:
  void take() { value_ = value_ << 8 | (at_ < bytes_.size() ? uint8_t(bytes_[at_++]) : 0); }
  std::string_view bytes_;
  size_t at_ = 0;
  uint64_t value_ = 0;
};

template <class Coder>
uint64_t code_plain(Coder& coder, uint64_t value, int bits) {
  uint64_t result = 0;
  while (bits--) result = result << 1 | coder.code(value >> bits & 1, 32768);
  return result;
}

// A bit's log-odds are the sum of one term for each of its contexts. A term takes Newton steps, which shrink as its
// evidence grows. Both fields are in 65536ths. Any values are safe, so a model file may supply them.
struct Term {
  int32_t log_odds, evidence;
};

struct Learning {
  int gain, least_evidence, most_evidence;  // the gain is in 256ths
};

constexpr int kMostLogOdds = 767;  // in 64ths

constexpr std::array<uint16_t, 2 * kMostLogOdds + 1> make_chances() {
  std::array<uint16_t, 2 * kMostLogOdds + 1> chances{};
  uint64_t odds = uint64_t(1) << 31;
  for (int i = 0; i <= kMostLogOdds; ++i, odds = odds * 4228380000u >> 32) {  // times e^(-1/64)
    const uint64_t chance = std::max<uint64_t>(1, (odds << 16) / (odds + (uint64_t(1) << 31)));
    chances[kMostLogOdds - i] = uint16_t(chance), chances[kMostLogOdds + i] = uint16_t(65536 - chance);
  }
  return chances;
}
inline constexpr auto kChances = make_chances();

template <class Coder, size_t N>
bool code_learning(Coder& coder, bool bit, int64_t log_odds, Term* const (&terms)[N], const Learning& learning) {
  for (const Term* term : terms) log_odds += term->log_odds;
  const int chance = kChances[std::clamp<int64_t>(log_odds >> 10, -kMostLogOdds, kMostLogOdds) + kMostLogOdds];
  bit = coder.code(bit, chance);
  const int error = (int(bit) << 16) - chance, curvature = int(int64_t(chance) * (65536 - chance) >> 16);
  if (error >= -1 && error <= 1) return bit;
  for (Term* term : terms) {
    term->evidence = std::clamp(term->evidence, 0, learning.most_evidence) + curvature;
    const int step = error * learning.gain * 16 / ((term->evidence + learning.least_evidence) >> 4);
    term->log_odds = std::clamp(term->log_odds, -(1 << 20), 1 << 20) + step;
  }
  return bit;
}

}  // namespace mscn::bounded
