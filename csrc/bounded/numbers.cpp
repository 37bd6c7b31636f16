// The thorough coder of numbers. Each is predicted from decoded ones, and the difference is rounded to steps of twice
// the tolerance, plus one.
#include <cstdlib>
#include <vector>

#include "bounded/lattices.h"

namespace mscn::bounded {
namespace {

constexpr int kRefiningShift = 10;
constexpr int kUnary = 14, kRefinements = 8, kPadding = 2;
constexpr Learning kLearning{80, 4 << 16, 160 << 16};

int64_t limited(int64_t value, int64_t most) { return std::clamp(value, -most, most); }

struct MarkedGuess : Guess {
  int marks;
};

struct Seen {
  int64_t error, size;  // of the first prediction, in 16ths; the coded level's magnitude
};

template <class Coder>
class Scanner {
 public:
  Scanner(const Numbers& block, Coder& coder)
      : b_(block), coder_(coder), pitch_{block.lengths[1] * block.lengths[2], block.lengths[2], 1} {}

  void run() {
    if (b_.scan != kRaster) marks_.resize(b_.lengths[0] * pitch_[0]);
    for_each_lattice(b_, [this](const Lattice& lattice) { pass(lattice); });
  }

 private:
  MarkedGuess from_raster(int64_t z, int64_t y, int64_t x) const {
    int64_t taps[kTaps];
    const int64_t base = raster_taps(b_, z, y, x, taps);
    const int32_t* weights = b_.weights + z * kTaps;
    uint64_t sum = 0;  // wraps
    for (int i = 0; i < kTaps; ++i) sum += uint64_t(taps[i]) * uint64_t(weights[i]);
    if (b_.local_weights) {
      weights = b_.local_weights + (y * pitch_[1] + x) * kTaps;
      for (int i = 0; i < kTaps; ++i) sum += uint64_t(taps[i]) * uint64_t(weights[i]);
    }
    const int64_t unrest = std::abs(taps[1]) + std::abs(taps[0] - taps[1]) + std::abs(taps[2] - taps[0]);
    const int marks = (taps[0] == 0) + 2 * (taps[1] == 0) + 4 * (taps[0] == taps[1]);
    return {{16 * base + limited(int64_t(sum) >> (b_.weight_bits - 4), 32 * kMostValue), 0, 4 * unrest}, marks};
  }

  MarkedGuess from_lattice(const Lattice& lattice, int64_t at, int64_t place) const {
    const int64_t half = lattice.start[lattice.axis], step = half * pitch_[lattice.axis],
                  length = b_.lengths[lattice.axis];
    return {from_both_sides(b_.values + at, step, half, place, length),
            place + half < length ? std::min(marks_[at - step] + marks_[at + step], 6) : 7};
  }

  void pass(const Lattice& lattice) {
    const auto& counts = lattice.counts;
    // Slices of what was seen take turns, with a border of zeros. A single row needs no rows above it.
    const int64_t lag = b_.scan == kRaster && b_.lags[0] < counts[0] ? b_.lags[0] : 1,
                  slices = counts[0] > 1 ? lag + 1 : 1;
    const int64_t row = counts[2] + 2 * kPadding, slice = (counts[1] + kPadding + 1) * row;
    seen_.assign(slices * slice, Seen{});
    int32_t* const refinement = refinements_[lattice.axis + 1];
    for (int64_t i = 0; i < counts[0]; ++i) {
      Seen* const own = &seen_[i % slices * slice + kPadding * row + kPadding];
      const Seen* const earlier = i < lag ? nullptr : &seen_[(i - lag) % slices * slice + kPadding * row + kPadding];
      for (int64_t j = 0; j < counts[1]; ++j) {
        for (int64_t k = 0; k < counts[2]; ++k) {
          const int64_t place[] = {lattice.start[0] + i * lattice.stride[0], lattice.start[1] + j * lattice.stride[1],
                                   lattice.start[2] + k * lattice.stride[2]};
          const int64_t at = place[0] * pitch_[0] + place[1] * pitch_[1] + place[2];
          const MarkedGuess guess = b_.scan == kRaster ? from_raster(place[0], place[1], place[2])
                                    : lattice.axis >= 0
                                        ? from_lattice(lattice, at, place[lattice.axis])
                                        : MarkedGuess{{i ? 16 * b_.values[at - pitch_[0]] : 0, 0, 0}, 7};
          Seen* const here = own + j * row + k;
          if (b_.is_skipped && b_.is_skipped[at]) {
            const int64_t nearest = k && j ? (b_.values[at - 1] + b_.values[at - pitch_[1]]) / 2
                                    : at   ? b_.values[at - 1]
                                           : 0;
            b_.values[at] = b_.scan == kRaster ? nearest : limited((guess.value - guess.bend) >> 4, kMostValue);
            *here = {0, (here[-1].size + here[-row].size) / 2};
            continue;
          }
          const int64_t spread = b_.spread ? b_.spread[place[1] * pitch_[1] + place[2]] : -1;
          const Neighbours around{here, earlier ? earlier + j * row + k : nullptr, row, j == 0, spread};
          *here = code_value(b_.values[at], guess, around, refinement, lattice);
          if (!marks_.empty()) marks_[at] = uint8_t(bit_length(here->size));
        }
      }
    }
  }

  struct Neighbours {
    const Seen *own, *earlier;  // at this place; the second may be null
    int64_t row;
    bool is_top;
    int64_t spread;  // or -1
  };

  Seen code_value(int64_t& value, const MarkedGuess& guess, const Neighbours& n, int32_t* refinement,
                  const Lattice& lattice) {
    const Seen* const s = n.own;
    const int64_t inputs[kRefinements] = {s[-1].error,
                                          s[-n.row].error,
                                          s[-n.row - 1].error,
                                          s[-n.row + 1].error,
                                          s[-2].error,
                                          s[-2 * n.row].error,
                                          n.earlier ? n.earlier->error : 0,
                                          guess.bend};
    int64_t sum = 0, total = 0;
    for (int i = 0; i < kRefinements; ++i) sum += inputs[i] * refinement[i], total += std::abs(inputs[i]);
    const int64_t fine = limited(guess.value + (sum >> 16), 16 * kMostValue), predicted = (fine + 8) >> 4;
    const int64_t tolerance = lattice.tolerance, step = 2 * tolerance + 1;
    int64_t level = 0;
    if constexpr (Coder::kWrites) {
      const int64_t miss = limited(value, kMostValue) - predicted;
      if (std::abs(miss) > tolerance) level = (miss + (miss < 0 ? -tolerance : tolerance)) / step;
    }
    level = code_level(level, guess, n, step, tolerance ? 4 : int((fine + 8) & 15) / 2,
                       lattice.axis >= 0 && lattice.start[lattice.axis] > 1);
    value = limited(predicted + int64_t(uint64_t(level) * uint64_t(step) << 8) / 256, kMostValue);
    // The refinement's weights follow by normalised least mean squares, on inputs cut down to 12 bits.
    if (const int64_t miss = 16 * value - fine; level || !tolerance) {
      const int cut = std::max(0, bit_length(total + std::abs(miss)) - 12);
      int64_t energy = 1 + (miss >> cut) * (miss >> cut) * 4;
      for (const int64_t input : inputs) energy += (input >> cut) * (input >> cut);
      const int64_t gain = (miss >> cut) * (1 << 20) / energy;
      for (int i = 0; i < kRefinements; ++i) {
        refinement[i] = int32_t(limited(
            refinement[i] + ((gain * (inputs[i] >> cut) + (1 << (kRefiningShift - 1))) >> kRefiningShift), 1 << 16));
      }
    }
    return {limited(16 * value - guess.value, 32 * kMostValue), std::abs(level)};
  }

  int64_t code_level(int64_t level, const MarkedGuess& guess, const Neighbours& n, int64_t step, int fraction,
                     bool is_coarse) {
    // Estimates of the level's magnitude, in 64ths.
    const Seen *const s = n.own, *const e = n.earlier;
    const int64_t row = n.row, near = n.is_top ? 64 * s[-1].size : 32 * (s[-1].size + s[-row].size);
    const int64_t wide =
        n.is_top ? 64 * s[-2].size
                 : 12 * (s[-row - 1].size + s[-row + 1].size) + 8 * (s[-2].size + s[-2 * row].size) +
                       6 * (s[-row - 2].size + s[-row + 2].size + s[-2 * row - 1].size + s[-2 * row + 1].size);
    const int64_t before =
        e ? 24 * e->size + 10 * (e[-1].size + e[1].size + e[-row].size + e[row].size) : (near + wide) / 2;
    int64_t scale = (5 * near + 5 * wide + 4 * before + 2 * (recent_ >> 5)) >> 4;
    const int64_t usual = n.spread < 0 ? scale : std::min(n.spread, 16 * kMostValue) * 4 / step;
    scale = (scale + usual) / 2;
    const int low_bits = std::max(0, bit_length(scale) - 7), logarithm = log16(scale + 2);
    const int size = std::min((logarithm - 16 - 16 * low_bits) / 4, 23) + 4 * (low_bits > 0), coarse = size / 8;
    const auto beside = [&](int64_t other) {
      return std::clamp((log16(other + 8) - log16(scale + 8) + 64) / 8, 0, 15);
    };
    const auto side = [](const Seen& seen) { return seen.size ? 1 + (seen.error < 0) : 0; };
    const int unrest = std::clamp((log16(4 * guess.unrest + 1) - log16(step) - logarithm + 96) / 10, 0, 15);

    // Each context has a row of terms: one for each of the first decisions, and one for the sign.
    constexpr int kRow = 8, kSign = kRow - 1, kRows = 256;
    const int contexts[] = {size * 2 + is_coarse,
                            coarse * 16 + beside(near),
                            coarse * 16 + beside(n.spread < 0 ? before : usual),
                            (coarse * 16 + unrest) * 2 + is_coarse,
                            (coarse * 8 + guess.marks) * 8 + fraction,
                            ((coarse * 3 + side(s[-1])) * 3 + side(s[-row])) * 3 + (e ? side(*e) : 0)};
    const auto decide = [&](bool bit, int column, int64_t log_odds) {
      const auto term = [&](int i) { return b_.terms + (i * kRows + contexts[i]) * kRow + column; };
      Term* const terms[] = {term(0), term(1), term(2), term(3), term(4), term(5)};
      return code_learning(coder_, bit, log_odds, terms, kLearning);
    };
    // The odds of a further step are the mean of a geometric distribution. 2839 is ln(2) / 16, in 65536ths.
    const int64_t log_odds = 2839 * (logarithm - 96 - 16 * low_bits);
    bool is_negative = level < 0;
    const uint64_t magnitude = std::abs(level) - (low_bits && is_negative), wanted = magnitude >> low_bits;
    uint64_t high = 0;
    while (high < kUnary && decide(wanted > high, std::min<int>(high, kSign - 1), log_odds + (high ? 0 : 20000)))
      ++high;
    if (high == kUnary) {
      const uint64_t rest = wanted - kUnary + 1;
      int bits = 0;
      while (bits + low_bits < 40 && coder_.code(bits + 1 < bit_length(rest), 40000)) ++bits;
      high += ((uint64_t(1) << bits) | code_plain(coder_, rest, bits)) - 1;
    }
    const int64_t found =
        std::min<uint64_t>(high << low_bits | code_plain(coder_, magnitude, low_bits), 4 * kMostValue);
    if (low_bits) {
      is_negative = code_plain(coder_, is_negative, 1);
    } else if (found) {
      is_negative = decide(is_negative, kSign, 0);
    }
    recent_ += 64 * found - ((recent_ + 31) >> 5);
    return is_negative ? -found - (low_bits > 0) : found;
  }

  const Numbers& b_;
  Coder& coder_;
  const int64_t pitch_[3];
  std::vector<Seen> seen_;
  std::vector<uint8_t> marks_;  // the bit length of each place's level
  int32_t refinements_[4][kRefinements] = {};
  int64_t recent_ = 0;  // 32 times the running mean of the magnitudes, in 64ths
};

}  // namespace

int64_t raster_taps(const Numbers& block, int64_t z, int64_t y, int64_t x, int64_t* taps) {
  const int64_t height = block.lengths[1], width = block.lengths[2], plane = height * width;
  const int64_t *const here = block.values + z * plane + y * width + x, back = x ? 1 : y ? width : 0;
  const int64_t base = back ? here[-back] : z >= block.lags[0] ? here[-block.lags[0] * plane] : 0;
  const auto gather = [&](auto offset_of) {
    int64_t* tap = taps;
    for (const Offset& offset : kOwnTaps) {
      const int64_t at = offset_of(offset);
      *tap++ = at < 0 ? here[at] - base : 0;
    }
    *tap++ = -base;
    for (int which = 0; which < 2; ++which) {
      const bool exists = z >= block.lags[which];
      const int64_t *const there = here - (exists ? block.lags[which] * plane : 0),
                           its_base = exists ? there[-back] : base;
      *tap++ = its_base - base;
      for (int i = 0; i < kEarlierCounts[which]; ++i)
        *tap++ = exists ? there[offset_of(kEarlierTaps[i])] - its_base : 0;
    }
  };
  if (y >= 2 && y + 1 < height && x >= 3 && x + 2 < width) {
    gather([&](Offset offset) { return offset.y * width + offset.x; });
  } else {  // the nearest place inside, unless that is yet to come
    gather([&](Offset offset) {
      if (y + offset.y < 0) return -back;
      return (std::min(y + offset.y, height - 1) - y) * width + std::clamp<int64_t>(x + offset.x, 0, width - 1) - x;
    });
  }
  return base;
}

std::string write_numbers(const Numbers& block) {
  Writer writer;
  Scanner(block, writer).run();
  return writer.finish();
}

void read_numbers(const Numbers& block, std::string_view stream) {
  Reader reader(stream);
  Scanner(block, reader).run();
}

}  // namespace mscn::bounded
