// The quick coder of numbers. All that comes from earlier rows is worked out for a run of places at once, in vector
// instructions. Its floats are single IEEE 754 operations in a fixed order, so this file must be built without fused
// multiply-adds.
#include <cmath>
#include <memory>
#include <vector>

#include "bounded/lattices.h"
#include "bounded/levels.h"

namespace mscn::bounded {
namespace {

constexpr int kRun = 16, kInputs = 8, kLeft = 3, kRight = 2;
constexpr float kFloor = 1.f / 32, kMostRefinement = 0x1p30f;

template <class T>
T limited(T x, T most) {
  return __builtin_expect(std::abs(x) <= most, 1) ? x : x < 0 ? -most : most;
}
double to_whole(double x) { return x + 0x1.8p52 - 0x1.8p52; }
float to_1024ths(float x) { return x + 0x1.8p13f - 0x1.8p13f; }

template <class Body>
void each(Body body, int count = kRun) {
#if !defined(__clang__)
#pragma GCC ivdep
#pragma GCC unroll 1  // or the loop is unrolled before it can become vector instructions
#endif
  for (int k = 0; k < count; ++k) body(k);
}

// Slices that take turns, each with a border. A run may read past its row's end.
template <class T>
class Slices {
 public:
  void reset(int64_t count, int64_t rows, int64_t columns, T fill) {
    pitch = columns + kLeft + kRight, size_ = (rows + 3) * pitch, count_ = count;
    all_.assign(count * size_ + 2 * kRun, fill);
  }
  T* row(int64_t slice, int64_t y) { return all_.data() + slice % count_ * size_ + (y + 2) * pitch + kLeft; }

  int64_t pitch = 0;

 private:
  std::vector<T> all_;
  int64_t size_ = 0, count_ = 1;
};

template <class Coder>
class Scanner {
 public:
  Scanner(const Numbers& block, Coder coder)
      : coder(coder), b_(block), pitch_{block.lengths[1] * block.lengths[2], block.lengths[2], 1} {}

  void pass(const Lattice& lattice) {
    const auto [slices, rows, columns] = lattice.counts;
    const bool is_raster = b_.scan == kRaster;
    const int64_t lag = is_raster && b_.lags[0] < slices ? b_.lags[0] : 1;
    errors_.reset(std::min(slices, lag + 1), rows, columns, 0.f);
    sizes_.reset(std::min(slices, lag + 1), rows, columns, kFloor);
    if (is_raster) decoded_.reset(std::min(slices, std::max(b_.lags[0], b_.lags[1]) + 1), rows, columns, 0.0);
    step_ = double(2 * lattice.tolerance + 1);
    for (int64_t i = 0; i < slices; ++i) {
      for (int64_t j = 0; j < rows; ++j) {
        if (is_raster) begin_raster_row(i, j);
        for (int64_t k = 0; k < columns; k += kRun) {
          const int64_t place[] = {lattice.start[0] + i * lattice.stride[0], lattice.start[1] + j * lattice.stride[1],
                                   lattice.start[2] + k * lattice.stride[2]};
          const int64_t at = place[0] * pitch_[0] + place[1] * pitch_[1] + place[2];
          Run run{int(std::min<int64_t>(kRun, columns - k)),
                  b_.values + at,
                  b_.is_skipped ? b_.is_skipped + at : nullptr,
                  lattice.stride[2],
                  errors_.row(i, j) + k,
                  sizes_.row(i, j) + k,
                  is_raster ? decoded_.row(i, j) + k : nullptr};
          is_raster ? guess_from_rows(run, k, j > 0) : guess_from_lattice(run, lattice, place);
          const bool has_earlier = i >= lag;
          look_back(run, has_earlier ? errors_.row(i - lag, j) + k : nullptr,
                    has_earlier ? sizes_.row(i - lag, j) + k : nullptr, j > 0);
          float* const weights = refinements_[lattice.axis + 1];
          if (is_raster) {
            lattice.tolerance ? walk<true, false>(run, weights, j > 0) : walk<true, true>(run, weights, j > 0);
          } else {
            lattice.tolerance ? walk<false, false>(run, weights, false) : walk<false, true>(run, weights, false);
          }
          learn(weights);
        }
        if (is_raster) end_raster_row(i, j);
      }
    }
  }

  Coder coder;

 private:
  struct Run {
    int count;
    int64_t* values;
    const uint8_t* is_skipped;
    int64_t stride;
    float *errors, *sizes;
    double* decoded;
  };

  // The raster scan's weights, multiplied out, so that each multiplies one value.
  void begin_raster_row(int64_t z, int64_t y) {
    double* const own = decoded_.row(z, y);
    const int64_t pitch = decoded_.pitch;
    own[-1] = own[-2] = own[-3] = y ? own[-pitch] : z >= b_.lags[0] ? decoded_.row(z - b_.lags[0], 0)[0] : 0;
    const int32_t* weight = b_.weights + z * kTaps;
    const double unit = 1.0 / double(int64_t{1} << b_.weight_bits);
    left_[0] = 1, terms_ = 0;
    const auto add = [&](const double* row, double factor) { rows_[terms_] = row, factors_[terms_++] = factor; };
    for (const Offset& offset : kOwnTaps) {
      const double factor = *weight++ * unit;
      if (y + offset.y < 0) continue;
      left_[0] -= factor;
      offset.y ? add(own + offset.y * pitch + offset.x, factor) : void(left_[-offset.x - 1] = factor);
    }
    left_[0] -= *weight++ * unit;
    for (int which = 0; which < 2; weight += 1 + kEarlierCounts[which++]) {
      if (z < b_.lags[which]) continue;
      const double* const there = decoded_.row(z - b_.lags[which], y);
      double its_left = weight[0] * unit;
      left_[0] -= its_left;
      for (int i = 0; i < kEarlierCounts[which]; ++i) {
        const Offset offset = kEarlierTaps[i];
        if (y + offset.y < 0) continue;
        its_left -= weight[1 + i] * unit;
        add(there + (y + offset.y < b_.lengths[1] ? offset.y : 0) * pitch + offset.x, weight[1 + i] * unit);
      }
      add(there - 1, its_left);
    }
  }

  void end_raster_row(int64_t z, int64_t y) {
    double* const end = decoded_.row(z, y) + b_.lengths[2];
    end[0] = end[1] = end[-1];
  }

  void guess_from_rows(const Run& run, int64_t first, bool has_above) {
    using Doubles = double __attribute__((vector_size(32)));
    Doubles sums[kRun / 4] = {};
    for (int term = 0; term < terms_; ++term) {
#pragma GCC unroll 4
      for (int v = 0; v < kRun / 4; ++v) {
        Doubles values;
        std::memcpy(&values, rows_[term] + first + 4 * v, sizeof values);
        sums[v] += factors_[term] * values;
      }
    }
    std::memcpy(guesses_, sums, sizeof guesses_);
    const double *const up = run.decoded - decoded_.pitch, share = has_above ? 0.5 / step_ : 0;
    each([&](int k) {
      unrests_[k] = float((std::abs(up[k] - up[k - 1]) + std::abs(up[k + 1] - up[k])) * share), inputs_[7][k] = 0;
    });
  }

  void guess_from_lattice(const Run& run, const Lattice& lattice, const int64_t (&place)[3]) {
    const int axis = std::max(lattice.axis, 0);
    const int64_t half = lattice.start[axis], step = half * pitch_[axis], onward = axis == 2 ? run.stride : 0;
    const double share = 1 / (16 * step_);
    for (int k = 0; k < run.count; ++k) {
      const int64_t* const v = run.values + k * run.stride;
      const Guess guess = lattice.axis < 0 ? Guess{place[0] ? 16 * v[-pitch_[0]] : 0, 0, 0}
                                           : from_both_sides(v, step, half, place[axis] + k * onward, b_.lengths[axis]);
      guesses_[k] = double(guess.value) * (1.0 / 16), lines_[k] = double(guess.value - guess.bend) * (1.0 / 16);
      inputs_[7][k] = float(double(guess.bend) * share), unrests_[k] = float(double(guess.unrest) * share);
    }
  }

  // What the rows above and an earlier slice say of a place's error, and of its size.
  void look_back(const Run& run, const float* earlier_errors, const float* earlier, bool has_above) {
    const int64_t pitch = errors_.pitch;
    const float *const e = run.errors - pitch, *const s = run.sizes - pitch;
    each([&](int k) {
      inputs_[2][k] = e[k], inputs_[3][k] = e[k - 1], inputs_[4][k] = e[k + 1], inputs_[5][k] = e[k - pitch];
      inputs_[6][k] = expected_[k] = 0;
    });
    if (has_above) {
      each([&](int k) {
        const float far = (s[k - 2] + s[k + 2]) + (s[k - pitch - 1] + s[k - pitch + 1]);
        expected_[k] = 16 * s[k] + 6 * (s[k - 1] + s[k + 1]) + 4 * s[k - pitch] + 3 * far;
      });
    }
    if (earlier) {
      each([&](int k) {
        inputs_[6][k] = earlier_errors[k];
        expected_[k] +=
            10 * earlier[k] + 4 * ((earlier[k - 1] + earlier[k + 1]) + (earlier[k - pitch] + earlier[k + pitch]));
      });
    }
    share_ = 1.f / float(32 + 44 * has_above + 26 * (earlier != nullptr));
  }

  template <bool kIsRaster, bool kIsExact>
  void walk(const Run& run, const float* weights, bool has_above) {
    alignas(64) float known[kRun];
    alignas(64) int unrest[kRun];
    each([&](int k) {
      known[k] = ((weights[2] * inputs_[2][k] + weights[3] * inputs_[3][k]) +
                  (weights[4] * inputs_[4][k] + weights[5] * inputs_[5][k])) +
                 (weights[6] * inputs_[6][k] + weights[7] * inputs_[7][k]);
      misses_[k] = 0, expected_[k] = (expected_[k] + 12 * recent_) * share_;
      unrest[k] = quarter_octaves(unrests_[k] + kFloor) + 10;
    });
    Coder own = coder;
    const double step = step_, per_step = 1 / step, most = double(kMostValue), c1 = left_[0], c2 = left_[1],
                 c3 = left_[2];
    const float w1 = weights[0], w2 = weights[1], near = 16 * share_, far = 4 * share_;
    float e1 = run.errors[-1], e2 = run.errors[-2], s1 = run.sizes[-1], s2 = run.sizes[-2], total = 0;
    double v1 = 0, v2 = 0, v3 = 0;
    if (kIsRaster) v1 = run.decoded[-1], v2 = run.decoded[-2], v3 = run.decoded[-3];
    for (int k = 0; k < run.count; ++k) {
      const float expected = expected_[k] + far * s2 + near * s1;
      float error = 0, size = expected;
      double value;
      if (run.is_skipped && run.is_skipped[k * run.stride]) {
        value = to_whole(limited(!kIsRaster  ? lines_[k]
                                 : has_above ? (v1 + run.decoded[k - decoded_.pitch]) / 2
                                             : v1,
                                 most));
      } else {
        const float refinement = to_1024ths(limited(known[k] + w2 * e2 + w1 * e1, kMostRefinement));
        const double guess = guesses_[k] + double(refinement) * step;
        const double fine = limited(kIsRaster ? guess + c3 * v3 + c2 * v2 + c1 * v1 : guess, most),
                     predicted = to_whole(fine);
        const int octaves = std::max(0, quarter_octaves(expected));
        const int kind =
            kIsExact ? int((fine - predicted) * 5.9 + 3) : std::clamp((unrest[k] - octaves) >> 2, 0, kKinds - 1);
        double steps = 0;
        if constexpr (Coder::kWrites)
          steps = to_whole((double(limited(run.values[k * run.stride], kMostValue)) - predicted) * per_step);
        const int64_t level = levels_.code(own, int64_t(steps), octaves, kind);
        if constexpr (!Coder::kWrites) steps = double(level);
        value = limited(predicted + steps * step, most);
        misses_[k] = kIsExact ? to_1024ths(float(steps + (predicted - fine))) : float(steps);
        error = refinement + misses_[k];
        size = std::abs(Coder::kWrites ? float(steps) : float(level)) + kFloor;
      }
      run.values[k * run.stride] = int64_t(value);
      inputs_[0][k] = e1, inputs_[1][k] = e2;
      e2 = e1, e1 = run.errors[k] = error, s2 = s1, s1 = run.sizes[k] = size, total += size;
      if (kIsRaster) v3 = v2, v2 = v1, v1 = run.decoded[k] = value;
    }
    recent_ += (total - float(run.count) * recent_) * (1.f / 32);
    if constexpr (!Coder::kWrites) coder = own;
  }

  // By normalised least mean squares, once for the whole run.
  void learn(float* weights) {
    alignas(64) float gains[kRun], terms[kInputs][kRun];
    each([&](int k) { gains[k] = 0x1p-8f + 4 * misses_[k] * misses_[k]; });
    for (const auto& input : inputs_) each([&](int k) { gains[k] += input[k] * input[k]; });
    each([&](int k) { gains[k] = misses_[k] / gains[k]; });
    for (int i = 0; i < kInputs; ++i) each([&](int k) { terms[i][k] = gains[k] * inputs_[i][k]; });
    for (int i = 0; i < kInputs; ++i) {
      float* const t = terms[i];
      each([&](int k) { t[k] = (t[k] + t[k + 8]) + (t[k + 4] + t[k + 12]); }, 4);
      weights[i] = limited(weights[i] + ((t[0] + t[2]) + (t[1] + t[3])) * (1.f / 64), 1.f);
    }
  }

  const Numbers& b_;
  const int64_t pitch_[3];
  Levels levels_;
  Slices<float> errors_, sizes_;  // in steps: of the first guess, and the level's magnitude plus kFloor
  Slices<double> decoded_;
  const double* rows_[kTaps];
  double factors_[kTaps], left_[3] = {}, step_ = 1;
  int terms_ = 0;
  float refinements_[4][kInputs] = {}, recent_ = 1, share_ = 0;
  // Of the run in hand.
  alignas(64) double guesses_[kRun] = {}, lines_[kRun] = {};
  alignas(64) float inputs_[kInputs][kRun] = {}, expected_[kRun] = {}, unrests_[kRun] = {}, misses_[kRun] = {};
};

template <class Coder>
__attribute__((flatten, noinline)) void plain_pass(Scanner<Coder>& scanner, const Lattice& lattice) {
  scanner.pass(lattice);
}

#if defined(__x86_64__)
template <class Coder>
__attribute__((target("avx2,bmi,bmi2"), flatten)) void avx2_pass(Scanner<Coder>& scanner, const Lattice& lattice) {
  scanner.pass(lattice);
}
#endif

template <class Coder>
Coder scan(const Numbers& block, Coder coder, [[maybe_unused]] bool may_use_avx2) {
  const auto scanner = std::make_unique<Scanner<Coder>>(block, coder);
  for_each_lattice(block, [&](const Lattice& lattice) {
#if defined(__x86_64__)
    if (may_use_avx2 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi2"))
      return avx2_pass(*scanner, lattice);
#endif
    plain_pass(*scanner, lattice);
  });
  return scanner->coder;
}

}  // namespace

std::string write_quickly(const Numbers& block, bool may_use_avx2) {
  coding::RansEncoder rans;
  rans.reserve(block.lengths[0] * block.lengths[1] * block.lengths[2] * 2);
  scan(block, LevelWriter{rans}, may_use_avx2);
  return rans.finish();
}

bool read_quickly(const Numbers& block, std::string_view stream, bool may_use_avx2) {
  const LevelReader reader{{reinterpret_cast<const uint8_t*>(stream.data()), stream.size()}};
  return scan(block, reader, may_use_avx2).rans.ended_cleanly();
}

}  // namespace mscn::bounded
