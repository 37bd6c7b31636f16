// The steps of a jet's layer that work on one number at a time. jet_tile.h has the equations.
#pragma once

#include "cpu/memory.h"

namespace mscn::cpu {
namespace {

// A layer's streams before its activation. Stream i of a group starts at its row i * rows.
struct JetInputs {
  Rows tangents, seconds;
  int rows, width;
  int second_count;
  Rows mixtures;  // for each row [second_count][pairs]: how much of each t_i t_j a second-order stream carries
};

template <int kAxes>
struct JetSteps {
  static constexpr int kPairs = kAxes * (kAxes + 1) / 2;

  // Calls use(pair, i, j) for each i <= j.
  template <class Use>
  static MSCN_INLINE void for_pairs(Use use) {
#pragma GCC unroll 4
    for (int i = 0, pair = 0; i < kAxes; ++i) {
#pragma GCC unroll 4
      for (int j = i; j < kAxes; ++j) use(pair++, i, j);
    }
  }

  static MSCN_INLINE void load_tangents(const JetInputs& x, int r, int n, Vector (&t)[kAxes]) {
#pragma GCC unroll 4
    for (int i = 0; i < kAxes; ++i) t[i] = load(x.tangents[i * x.rows + r] + n);
  }

  static void up(const JetMemory m, const JetInputs x, const Rows after) {
    for (int r = 0; r < x.rows; ++r) {
      for (int n = 0; n < x.width; n += kLanes) {
        const Vector f1 = load(m.f1[r] + n), f2 = load(m.f2[r] + n);
        Vector t[kAxes];
        load_tangents(x, r, n, t);
#pragma GCC unroll 4
        for (int i = 0; i < kAxes; ++i) store(after[(1 + i) * x.rows + r] + n, f1 * t[i]);
        for (int k = 0; k < x.second_count; ++k) {
          const float* mixture = x.mixtures[r] + k * kPairs;
          Vector source = {};
          for_pairs([&](int pair, int i, int j) { source += mixture[pair] * (t[i] * t[j]); });
          store(after[(1 + kAxes + k) * x.rows + r] + n, f1 * load(x.seconds[k * x.rows + r] + n) + f2 * source);
        }
      }
    }
  }

  // From the adjoints after the activation to those before it, in place.
  static void down(const JetMemory m, const JetInputs x, const Rows adjoints, float* offset_sum) {
    for (int r = 0; r < x.rows; ++r) {
      for (int n = 0; n < x.width; n += kLanes) {
        const Vector f1 = load(m.f1[r] + n), f2 = load(m.f2[r] + n);
        Vector t[kAxes], weights[kPairs] = {}, pulls[kAxes] = {}, bent = {}, twisted = {};
        load_tangents(x, r, n, t);
        for (int k = 0; k < x.second_count; ++k) {
          float* const at = adjoints[(1 + kAxes + k) * x.rows + r] + n;
          const float* mixture = x.mixtures[r] + k * kPairs;
          const Vector c = load(at);
          for_pairs([&](int pair, int, int) { weights[pair] += mixture[pair] * c; });
          bent += c * load(x.seconds[k * x.rows + r] + n);
          store(at, c * f1);
        }
        for_pairs([&](int pair, int i, int j) {
          pulls[i] += weights[pair] * t[j];
          pulls[j] += weights[pair] * t[i];
        });
#pragma GCC unroll 4
        for (int i = 0; i < kAxes; ++i) {
          float* const at = adjoints[(1 + i) * x.rows + r] + n;
          const Vector b = load(at);
          bent += b * t[i];
          twisted += pulls[i] * t[i];
          store(at, b * f1 + f2 * pulls[i]);
        }
        const Vector d = load(adjoints[r] + n) * f1 + f2 * bent + load(m.f3[r] + n) * (0.5f * twisted);
        store(adjoints[r] + n, d);
        store(offset_sum + n, load(offset_sum + n) + d);
      }
    }
  }

  // For one output: adds a f'' t_i t_j to `sums` [rows][pairs][lanes], and leaves a f' in the place of a.
  static void add_to_hessian(const JetMemory m, const JetInputs x, const Rows adjoints, float* sums) {
    for (int r = 0; r < x.rows; ++r, sums += kPairs * kLanes) {
      Vector total[kPairs];
      for_pairs([&](int pair, int, int) { total[pair] = load(sums + pair * kLanes); });
      for (int n = 0; n < x.width; n += kLanes) {
        const Vector a = load(adjoints[r] + n), bend = a * load(m.f2[r] + n);
        Vector t[kAxes];
        load_tangents(x, r, n, t);
        for_pairs([&](int pair, int i, int j) { total[pair] += bend * t[i] * t[j]; });
        store(adjoints[r] + n, a * load(m.f1[r] + n));
      }
      for_pairs([&](int pair, int, int) { store(sums + pair * kLanes, total[pair]); });
    }
  }
};

// Calls use(steps) with the JetSteps for so many axes.
template <int kAxes = 1, class Use>
MSCN_INLINE void with_jet_steps(int axes, Use use) {
  if (axes == kAxes) return use(JetSteps<kAxes>{});
  if constexpr (kAxes < kMostJetAxes) with_jet_steps<kAxes + 1>(axes, use);
}

}  // namespace
}  // namespace mscn::cpu
