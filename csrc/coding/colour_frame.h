// The colour axes of one patch. In a region, colour mostly changes in step with brightness, so the first axis is turned
// the way that the neighbours vary, and little is left for the other two. The origin is the neighbours' mean colour.
#pragma once

#include "coding/tables.h"

namespace mscn::coding {

// A patch's values are cosine coefficients, lowest first: those of brightness, and then pairs for the two colours.
class ColourFrame {
 public:
  struct Triple {
    int32_t of[3];
  };

  MSCN_SHARED explicit ColourFrame(const ContextTables& t) : colours_(t.plane.size), count(t.colour.plane.size / 2) {}

  template <class Team>
  MSCN_SHARED void fit(Team team, const int32_t* const (&neighbours)[4]) {
    const Triple left = at(neighbours[0], 0), up = at(neighbours[1], 0);
    for (int c = 0; c < 3; ++c) origin_.of[c] = (left.of[c] + up.of[c]) >> 1;
    int64_t moments[3] = {kEnergyFloor, 0, 0};
    for (int n = 0; n < 4; ++n) {
      const int32_t* const own = neighbours[n];
      const Triple mean = centred(own, 0);
      const auto add = [&](int c, auto other) {
        const int64_t all = team.sum(count, [=](int i) { return int64_t{own[i]} * other(i); });
        moments[c] += (n < 2 ? 3 : 1) * (4 * (all - int64_t{own[0]} * other(0)) + int64_t{mean.of[0]} * mean.of[c]);
      };
      add(0, [=](int i) { return own[i]; });
      add(1, [pairs = own + colours_](int i) { return pairs[2 * i]; });
      add(2, [pairs = own + colours_](int i) { return pairs[2 * i + 1]; });
    }
    int32_t first[3] = {256};
    for (int c = 1; c < 3; ++c) first[c] = int32_t(clamped<int64_t>(256 * moments[c] / moments[0], -384, 384));
    const int32_t length = square_root(uint32_t(first[0] * first[0] + first[1] * first[1] + first[2] * first[2]) << 12);
    for (int c = 0; c < 3; ++c) axes_[0][c] = first[c] * (1 << 20) / length;
    for (int r = 1; r < 3; ++r) {
      axes_[r][0] = -axes_[0][r];
      for (int c = 1; c < 3; ++c) axes_[r][c] = (r == c) * kOne - axes_[0][r] * axes_[0][c] / (kOne + axes_[0][0]);
    }
  }

  // The first `length` coefficients of each channel, in this frame. `to` may be `from`.
  template <class Team>
  MSCN_SHARED void enter(Team team, const int32_t* from, int32_t* to, int length) const {
    if (!length) return;
    const Triple mean = turned<false>(centred(from, 0));
    team.each(length, [=, own = *this](int i) { own.put(own.turned<false>(own.at(from, i)), to, i); });
    team.each(1, [&](int) { put(mean, to, 0); });
  }

  // The reverse, for all of them.
  template <class Team>
  MSCN_SHARED void leave(Team team, const int32_t* from, int32_t* to) const {
    const auto store = [=, own = *this](int i, const Triple& origin) {
      Triple left = own.turned<true>(own.at(from, i));
      for (int c = 0; c < 3; ++c) left.of[c] = clamped(left.of[c] + origin.of[c], -kReach, kReach);
      own.put(left, to, i);
    };
    team.each(count, [=](int i) { store(i, {}); });
    team.each(1, [&](int) { store(0, origin_); });
  }

 private:
  static constexpr int32_t kOne = 1 << 14, kReach = 1 << 18;
  static constexpr int64_t kEnergyFloor =
      12 * 256;  // a squared step in the left neighbour; below it, the axes hardly turn

  MSCN_SHARED Triple at(const int32_t* values, int i) const {
    return {{values[i], values[colours_ + 2 * i], values[colours_ + 2 * i + 1]}};
  }

  MSCN_SHARED void put(const Triple& own, int32_t* values, int i) const {
    values[i] = own.of[0], values[colours_ + 2 * i] = own.of[1], values[colours_ + 2 * i + 1] = own.of[2];
  }

  MSCN_SHARED Triple centred(const int32_t* values, int i) const {
    Triple own = at(values, i);
    for (int c = 0; c < 3; ++c) own.of[c] -= i ? 0 : origin_.of[c];
    return own;
  }

  template <bool kBack>
  MSCN_SHARED Triple turned(const Triple& given) const {
    Triple result;
    for (int r = 0; r < 3; ++r) {
      int64_t sum = kOne / 2;
      for (int c = 0; c < 3; ++c) sum += int64_t{kBack ? axes_[c][r] : axes_[r][c]} * given.of[c];
      result.of[r] = int32_t(sum >> 14);
    }
    return result;
  }

  int colours_;  // where the pairs begin
  Triple origin_ = {};
  int32_t axes_[3][3] = {{kOne, 0, 0}, {0, kOne, 0}, {0, 0, kOne}};

 public:
  int count;  // of the coefficients that all three channels have
};

}  // namespace mscn::coding
