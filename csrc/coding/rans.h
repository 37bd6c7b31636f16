// rANS with a 32-bit state and byte output. A symbol is a range [start, start + width) of 2^15
// slots, so the caller may change its model at every symbol.
#pragma once

#include <algorithm>
#include <cstddef>
#include <string>
#include <vector>

#include "coding/integers.h"

namespace mscn::coding {

constexpr uint32_t kSlots = 1u << kProbabilityBits;
constexpr uint32_t kLowestState = 1u << 23;

// rANS is last in, first out, so symbols are collected and then coded backwards.
class RansEncoder {
 public:
  void put(uint32_t start, uint32_t width) { ranges_.push_back(start << 16 | width); }

  std::string finish() const {
    std::string bytes;
    uint32_t state = kLowestState;
    for (auto range = ranges_.rbegin(); range != ranges_.rend(); ++range) {
      const uint32_t start = *range >> 16, width = *range & 0xffff;
      for (; state >= (kLowestState >> kProbabilityBits << 8) * width; state >>= 8) bytes.push_back(char(state));
      state = (state / width << kProbabilityBits) + state % width + start;
    }
    for (int i = 0; i < 4; ++i, state >>= 8) bytes.push_back(char(state));
    std::reverse(bytes.begin(), bytes.end());
    return bytes;
  }

 private:
  std::vector<uint32_t> ranges_;
};

class RansDecoder {
 public:
  RansDecoder(const uint8_t* bytes, size_t size) : next_(bytes), end_(bytes + size) {
    for (int i = 0; i < 4; ++i) refill();
    if (state_ < kLowestState || state_ >> 31) fail();
  }

  uint32_t slot() const { return state_ & (kSlots - 1); }

  void take(uint32_t start, uint32_t width) {
    state_ = width * (state_ >> kProbabilityBits) + slot() - start;
    while (state_ < kLowestState) refill();
  }

  bool failed() const { return failed_; }
  // A whole stream ends in the encoder's first state, with every byte read.
  bool ended_cleanly() const { return !failed_ && next_ == end_ && state_ == kLowestState; }

 private:
  void fail() {
    failed_ = true;
    state_ = kLowestState;
  }
  void refill() {
    if (next_ == end_) return fail();
    state_ = state_ << 8 | *next_++;
  }

  const uint8_t *next_, *end_;
  uint32_t state_ = 0;
  bool failed_ = false;
};

}  // namespace mscn::coding
