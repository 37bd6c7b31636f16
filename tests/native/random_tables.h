// A context model with random tables, and the arrays for a batch of grids.
#pragma once

#include <algorithm>
#include <cmath>
#include <list>
#include <numeric>
#include <random>
#include <vector>

#include "coding/coding.h"

using namespace mscn::coding;

struct RandomTables {
  std::mt19937 random;
  std::vector<uint8_t> filters;
  std::list<std::vector<int16_t>> halves;
  std::vector<int32_t> words[9], packed;
  ContextTables tables;

  template <class T>
  const T* fill(std::vector<T>& target, size_t count, int64_t low, int64_t high) {
    target.resize(count);
    for (T& value : target) value = T(std::uniform_int_distribution<int64_t>(low, high)(random));
    return target.data();
  }

  // `hostile` draws from the whole range of each type. The last `colours` of the codes are a plane of their own.
  RandomTables(int codes, int predicted, int summary, int modes, bool hostile = false, int colours = 0)
      : random(codes) {
    const auto weights = [&](int index, size_t count, int64_t reach) {
      return hostile ? fill(words[index], count, INT32_MIN, INT32_MAX) : fill(words[index], count, -reach, reach);
    };
    for (int i = 0; i < kLogitSteps; ++i) {
      words[6].push_back(std::clamp(int(32768 / (1 + std::exp((kLogitSteps / 2 - i - 0.5) / 32))), 1, 32767));
    }
    for (const bool one : {false, true}) {
      for (const int ones : words[6])
        words[7].push_back(int32_t(-65536 * std::log2((one ? ones : 32768 - ones) / 32768.0)));
    }
    const auto narrow = [&](size_t count, int reach) {
      return fill(halves.emplace_back(), count, hostile ? INT16_MIN : -reach, hostile ? INT16_MAX : reach);
    };
    const auto plane = [&](int size, int inputs, int outputs, int length) {
      Plane own{size, inputs, outputs, length, narrow(6 * length * inputs, 700), narrow(modes * outputs * length, 700)};
      if (colours) own.turn = narrow(size * size, 3000), own.unturn = narrow(size * size, 3000);
      return own;
    };
    tables = {codes,
              modes,
              plane(codes - colours, predicted, predicted, summary),
              fill(filters, kFilters * codes * codes, 0, 255),
              weights(0, (2 * modes + kActivityClasses) * modes, 200),
              weights(1, modes * kHidden, 1 << 16),
              weights(2, codes * kHidden, 1 << 16),
              weights(3, kFeatures * kHidden, 200),
              weights(4, (kHidden + 1) * kHidden, 300),
              weights(5, kDecisions * (kHidden + 1), 300),
              words[6].data(),
              words[7].data()};
    if (colours) {
      std::vector<int16_t>& order = halves.emplace_back(codes);
      std::iota(order.begin(), order.end(), 0);
      std::shuffle(order.begin(), order.end(), random);
      tables.colour = {plane(colours, 2, colours - 1, 2),        order.data(),
                       narrow(kProbes * (summary + 2), 2000),    narrow(kHidden * kProbes, 100),
                       weights(8, 2 * modes * kHidden, 1 << 16), narrow((kHidden + modes) * kHidden, 100)};
    }
    packed.resize(lay_out(tables, nullptr));
    pack(tables, packed.data());
  }
};

struct OwnedGrids {
  std::vector<int32_t> steps, values, tilts;
  std::vector<int16_t> symbols;
  std::vector<uint8_t> modes, levels;
  Grids grids;

  OwnedGrids(int items, int rows, int columns, int codes, int step = 34000, int tilt = 0)
      : steps(items, step),
        values(items * rows * columns * codes, -7),
        tilts(items, tilt),
        symbols(values.size(), -7),
        modes(items * rows * columns, 77),
        levels(modes.size(), 77),
        grids{items,        rows,          columns,      steps.data(), symbols.data(),
              modes.data(), values.data(), tilts.data(), levels.data()} {}

  bool operator==(const OwnedGrids& other) const {
    return values == other.values && symbols == other.symbols && modes == other.modes && levels == other.levels;
  }
};
