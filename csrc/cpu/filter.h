// The codec's border filter; mscn_fast/codec/filter.py is its plain twin. A thread takes a band of a picture's rows
// through all layers, and keeps only the few rows of each that are still needed, so they stay in cache.
#pragma once

#include "cpu/memory.h"
#include "cpu/winograd.h"

namespace mscn::cpu {
namespace {

constexpr int kMargin = 2;  // columns of padding on the left. The right has those, and room for a whole square
constexpr int kShortestBand = 64;
constexpr int kMostPlanes = 7 + 2 * kMostFilterBlocks + 1;

// A convolution and its results. Plane 0 is the picture itself.
struct Plane {
  int size = 0, stride = 1, inputs = 0, outputs = 0;
  bool rectifies = false;
  int skip = 0;          // the plane that is added, or 0
  bool unfolds = false;  // its outputs are [2][2][channels]
  int phase = 0;         // squares start this far above a multiple of 4, which halves what two bands both compute
  int height = 0, width = 0, depth = 0, kept_rows = 0;
  float *packed = nullptr, *bias = nullptr;

  int rows_at_once() const { return size == 3 ? kSquare : unfolds ? 2 : 1; }
  int64_t row_floats() const { return int64_t{width + 2 * kMargin + kSquare} * depth; }
};

class FilterLayout {
 public:
  explicit FilterLayout(const Filter& f) {
    planes[0].height = f.height, planes[0].width = f.width, planes[0].depth = planes[0].outputs = f.channels;
    const auto add_block = [&](int channels) {
      add({3, 1, channels, channels, true, 0, false, 2});
      add({3, 1, channels, channels, false, count - 2});
    };
    add({6, 2, f.channels, f.features, true});
    add_block(f.features);
    add({2, 2, f.features, 2 * f.features});
    for (int block = 0; block < f.blocks; ++block) add_block(2 * f.features);
    add({1, 1, 2 * f.features, 4 * f.features, true, 3, true});
    add({3, 1, f.features, 4 * f.channels});
    planes[count - 1].kept_rows = kSquare;
  }

  // The rows of a plain convolution's matrix, for one row of its kernel; and its columns.
  int steps(int index) const { return planes[index].size * planes[index - 1].depth; }
  int columns(int index) const { return (planes[index].unfolds ? 4 : 1) * planes[index].depth; }

  void take_weights(Arena& arena) {
    for (int index = 1; index < count; ++index) {
      Plane& p = planes[index];
      p.packed = arena.take<float>(int64_t{columns(index)} * (p.size == 3 ? kTerms * p.inputs : p.size * steps(index)));
      p.bias = arena.take<float>(columns(index));
    }
  }

  void pack(int index, const float* kernel, const float* bias) const {
    const Plane& p = planes[index];
    const int channels = p.outputs / (p.unfolds ? 4 : 1), depth = planes[index - 1].depth;
    const auto vector_at = [&](const float* row, int column) {
      return load_some(row + column / p.depth * channels + column % p.depth, channels - column % p.depth);
    };
    for (int column = 0; column < columns(index); column += kLanes) store(p.bias + column, vector_at(bias, column));
    if (p.size == 3) return pack_winograd(kernel, p.inputs, p.outputs, p.packed);
    for (int y = 0; y < p.size; ++y) {
      float* const matrix = p.packed + y * steps(index) * columns(index);
      for (int row = 0; row < steps(index); ++row) {
        const int tap = y * p.size + row / depth, input = row % depth;
        for (int column = 0; column < columns(index); column += kLanes) {
          store(matrix + place_in_panels(row, column, steps(index), columns(index)),
                input < p.inputs ? vector_at(kernel + (tap * p.inputs + input) * p.outputs, column) : Vector{});
        }
      }
    }
  }

  Plane planes[kMostPlanes];
  int count = 1;

 private:
  void add(Plane p) {
    const Plane& input = planes[count - 1];
    const int growth = p.unfolds ? 2 : 1;
    p.height = input.height / p.stride * growth, p.width = input.width / p.stride * growth;
    p.depth = padded(p.outputs / (growth * growth));
    keep(count - 1);
    if (p.skip) keep(p.skip);
    planes[count++] = p;
  }

  // Lets a plane keep its rows until the next one to be added has read them. Each layer between runs a little ahead.
  void keep(int index) {
    Plane& kept = planes[index];
    kept.kept_rows = kWindow;
    for (int between = index; between < count; ++between) {
      kept.kept_rows += (planes[between].rows_at_once() + 1) * blocks_of(kept.height, planes[between].height);
    }
  }
};

// One thread's rows.
class FilterBand {
 public:
  FilterBand(const Filter& f, const FilterLayout& layout, Arena& arena) : f_(f), layout_(layout) {
    int64_t longest = 0, spare = int64_t{kSpan} * layout.columns(layout.count - 2);
    for (int index = 0; index < layout.count; ++index) {
      const Plane& p = layout.planes[index];
      rings_[index] = arena.take<float>(p.kept_rows * p.row_floats());
      longest = larger(longest, p.row_floats());
      spare = larger(spare, int64_t{kTerms} * (term_stride(p.inputs) + term_stride(p.outputs)));
    }
    zeros_ = arena.take<float>(longest), zero_count_ = longest;
    spare_ = arena.take<float>(spare);
    line_ = arena.take<float>(layout.planes[0].row_floats());
  }

  // Rows [first, end) of one picture. Both are even.
  void run(int64_t item, int first, int end) {
    item_ = item;
    std::memset(zeros_, 0, sizeof(float) * zero_count_);
    for (int index = 0; index < layout_.count; ++index) done_[index] = kNotBegun;
    const int last = layout_.count - 1, channels = f_.channels, depth = layout_.planes[last].depth;
    const float step = f_.steps[item];
    for (int y = first; y < end; ++y) {
      need(last, y / 2, y / 2 + 1);
      const float *changes = row(last, y / 2) + y % 2 * 2 * channels, *from = f_.pixels + offset_of(y);
      float* to = f_.levels ? line_ : f_.filtered + offset_of(y);
      for (int x = 0; x < f_.width; x += 2, changes += depth, from += 2 * channels, to += 2 * channels) {
        for (int c = 0, count = 2 * channels; c < count; c += kLanes) {
          const Vector change = load_some(changes + c, count - c);
          const Vector bounded = change > 1.f ? splat(1) : change < -1.f ? splat(-1) : change;
          store_some(to + c, count - c, load_some(from + c, count - c) + step * bounded);
        }
      }
      if (f_.levels) to_levels(line_, f_.width * channels, f_.levels + offset_of(y));
    }
  }

 private:
  static constexpr int kNotBegun = INT32_MIN, kSpan = 48;  // a plain convolution takes so many pixels at once

  // NaN becomes 0. Adding 2^23 rounds to the nearest even number, and leaves it in the lowest bits.
  static void to_levels(const float* __restrict__ unit, int count, uint8_t* __restrict__ levels) {
    using Bytes = uint8_t __attribute__((vector_size(kLanes)));
    for (int i = 0; i < count; i += kLanes) {
      const Vector scaled = load_some(unit + i, count - i) * 255, above = scaled > 0 ? scaled : Vector{};
      const Bytes own = __builtin_convertvector(Bits((above < 255 ? above : splat(255)) + 0x1p23f), Bytes);
      count - i >= kLanes ? std::memcpy(levels + i, &own, kLanes) : std::memcpy(levels + i, &own, count - i);
    }
  }

  int64_t offset_of(int y) const { return (item_ * f_.height + y) * f_.width * f_.channels; }

  // At column 0. The picture repeats its edge, and the others have zeros beyond theirs.
  float* row(int index, int y) const {
    const Plane& p = layout_.planes[index];
    if (index == 0) y = smaller(larger(y, 0), p.height - 1);
    return (y < 0 || y >= p.height ? zeros_ : rings_[index] + y % p.kept_rows * p.row_floats()) + kMargin * p.depth;
  }

  // Computes a plane up to row `end`. Rows are asked for from top to bottom.
  void need(int index, int first, int end) {
    const Plane& p = layout_.planes[index];
    const int at_once = p.rows_at_once();
    int& y = done_[index];
    if (y == kNotBegun) y = (larger(first, 0) + p.phase) / at_once * at_once - p.phase;
    for (; y < smaller(end, p.height); y += at_once) {
      index == 0 ? read_picture(y) : p.size == 3 ? convolve_squares(index, y) : convolve_plainly(index, y);
      for (int own = larger(y, 0); index && own < smaller(y + at_once, p.height); ++own) {
        std::memset(row(index, own) - kMargin * p.depth, 0, sizeof(float) * kMargin * p.depth);
        std::memset(row(index, own) + int64_t{p.width} * p.depth, 0, sizeof(float) * (kMargin + kSquare) * p.depth);
      }
    }
  }

  void read_picture(int y) const {
    const float *const from = f_.pixels + offset_of(y), scale = 1 / f_.steps[item_];
    float* const to = row(0, y);
    const int channels = f_.channels, count = f_.width * channels;
    for (int i = 0; i < count; ++i) to[i] = (from[i] - 0.5f) * scale;
    for (int i = 0; i < kMargin * channels; ++i) {
      to[-1 - i] = to[channels - 1 - i], to[count + i] = to[count - channels + i];
    }
  }

  static MSCN_INLINE Vector rectified(Vector v, Vector floor) { return v < floor ? floor : v; }
  static Vector floor_of(const Plane& p) { return splat(p.rectifies ? 0 : -__builtin_inff()); }

  __attribute__((noinline)) void convolve_squares(int index, int y) {
    const Plane& p = layout_.planes[index];
    need(index - 1, y - 1, y + kWindow - 1);
    const float *inputs[kWindow], *skipped[kSquare];
    float* results[kSquare];
    for (int r = 0; r < kWindow; ++r) inputs[r] = row(index - 1, y + r - 1) - layout_.planes[index - 1].depth;
    for (int r = 0; r < kSquare; ++r) {
      const bool exists = y + r >= 0 && y + r < p.height;
      // A row that does not exist goes where its ring has nothing of use.
      results[r] = rings_[index] + (y + r + p.kept_rows) % p.kept_rows * p.row_floats() + kMargin * p.depth;
      skipped[r] = exists && p.skip ? row(p.skip, y + r) : zeros_;
    }
    const auto write = [&, depth = int64_t{p.depth}, bias = p.bias, floor = floor_of(p)](int r, int x, int c,
                                                                                         Vector v) {
      store(results[r] + x * depth + c, rectified(v + load(bias + c) + load(skipped[r] + x * depth + c), floor));
    };
    convolve_winograd(inputs, p.width, p.inputs, p.packed, p.outputs, spare_, write);
  }

  __attribute__((noinline)) void convolve_plainly(int index, int y) {
    const Plane &p = layout_.planes[index], &input = layout_.planes[index - 1];
    const int growth = p.unfolds ? 2 : 1, padding = (p.size - p.stride) / 2, top = y / growth * p.stride - padding;
    const int steps = layout_.steps(index), columns = layout_.columns(index), width = p.width / growth;
    need(index - 1, top, top + p.size);
    for (int x = 0; x < width; x += kSpan) {
      const int count = smaller(kSpan, width - x);
      float* const sums = p.unfolds ? spare_ : row(index, y) + int64_t{x} * p.depth;
      for (int tap = 0; tap < p.size; ++tap) {
        multiply({row(index - 1, top + tap) + int64_t{x * p.stride - padding} * input.depth, p.stride * input.depth, 1,
                  p.packed + tap * steps * columns, 0, tap ? sums : p.bias, tap ? columns : 0, sums, columns, count,
                  columns, steps},
                 false);
      }
      if (index == 1) add_hints(y, x, count, sums);
      if (p.unfolds) unfold(index, y, x, count, sums);
    }
  }

  void add_hints(int y, int first, int count, float* sums) const {
    const int cell = f_.patch / 2, features = f_.features, depth = padded(features), across = f_.width / f_.patch;
    const float* const hints = f_.hints + (item_ * (f_.height / f_.patch) + y / cell) * across * features;
    const float* const places = f_.place + y % cell * cell * features;
    for (int patch = first / cell, x = first % cell; count--; sums += depth) {
      for (int c = 0; c < features; c += kLanes) {
        const Vector hint = load_some(hints + patch * features + c, features - c);
        store(sums + c,
              rectified(load(sums + c) + hint + load_some(places + x * features + c, features - c), Vector{}));
      }
      if (++x == cell) x = 0, ++patch;
    }
  }

  void unfold(int index, int y, int first, int count, const float* sums) const {
    const Plane& p = layout_.planes[index];
    const int64_t pair = 2 * p.depth;
    for (int r = 0; r < 2; ++r) {
      const float *skipped = row(p.skip, y + r) + first * pair, *from = sums + r * pair;
      float* to = row(index, y + r) + first * pair;
      for (int x = 0; x < count; ++x, to += pair, skipped += pair, from += 2 * pair) {
        for (int c = 0; c < pair; c += kLanes) store(to + c, rectified(load(from + c) + load(skipped + c), Vector{}));
      }
    }
  }

  const Filter& f_;
  const FilterLayout& layout_;
  float *rings_[kMostPlanes], *zeros_, *spare_, *line_;
  int done_[kMostPlanes];
  int64_t zero_count_, item_ = 0;
};

// No result depends on the number of threads.
inline Outcome run_filter(const Filter& f) {
  const int bands =
      int(larger<int64_t>(1, smaller<int64_t>(f.height / kShortestBand, blocks_of<int64_t>(f.threads, f.items))));
  const int threads = int(smaller<int64_t>(f.threads, f.items * bands));
  FilterLayout layout(f);
  Arena measure, one_band;
  layout.take_weights(measure);
  FilterBand(f, layout, one_band);
  Arena arena{static_cast<char*>(workspace(Area::kScratch, measure.used + threads * one_band.used))};
  if (!arena.base) return Outcome::kOutOfMemory;
  layout.take_weights(arena);
#pragma omp parallel num_threads(threads) if (threads > 1)
  {
#pragma omp for schedule(dynamic)
    for (int index = 1; index < layout.count; ++index) layout.pack(index, f.kernels[index - 1], f.biases[index - 1]);
#pragma omp for schedule(static) nowait
    for (int thread = 0; thread < threads; ++thread) {
      Arena own{arena.base + arena.used + thread * one_band.used};
      FilterBand band(f, layout, own);
      const auto edge = [&](int number) {
        return number == bands ? f.height : int(int64_t{f.height} / 8 * number / bands * 8);
      };
      for (int64_t job = thread; job < f.items * bands; job += threads) {
        band.run(job / bands, edge(int(job % bands)), edge(int(job % bands) + 1));
      }
    }
  }
  trim_workspaces();
  return Outcome::kDone;
}

}  // namespace
}  // namespace mscn::cpu
