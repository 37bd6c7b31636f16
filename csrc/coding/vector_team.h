// A CPU thread with vector instructions. coding/cpu_teams.h includes this once for each `Vectors` and MSCN_TARGET.

struct Thread : PlainLoops<Thread> {
  using Vector = Vectors::Vector;
  static constexpr int kLanes = Vectors::kLanes, kWidth = Vectors::kSumsARow * kLanes;

  template <int kRows, int kVectors>
  MSCN_TARGET static void add_products(const Product& p, const Pair* weights, const Pair* inputs,
                                       Vector (&sums)[kRows][kVectors]) {
#pragma GCC unroll 4
    for (int pair = 0; pair < p.pairs; ++pair) {
      Vector own[kVectors];
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v)
        own[v] = Vectors::load(weights + (v * kLanes / kPanel * p.matrix.pairs + pair) * kPanel + v * kLanes % kPanel);
#pragma GCC unroll 4
      for (int r = 0; r < kRows; ++r) {
        const Vector input = Vectors::splat(pair_at(inputs + r * p.row_stride + pair * p.pair_stride));
#pragma GCC unroll 4
        for (int v = 0; v < kVectors; ++v) sums[r][v] += Vectors::pair_products(input, own[v]);
      }
    }
  }

  // From this row and output on, with all the sums in registers.
  template <int kRows, int kVectors>
  MSCN_TARGET static void block(const Product& p, int row, int output, uint32_t (*out)[kWidth]) {
    Vector sums[kRows][kVectors] = {};
    const int weights = output * p.matrix.pairs, inputs = row * p.row_stride;
    if (__builtin_expect(p.high_weights != nullptr, 0)) {
      add_products(p, p.high_weights + weights, p.high_inputs + inputs, sums);
#pragma GCC unroll 16
      for (int i = 0; i < kRows * kVectors; ++i) sums[i / kVectors][i % kVectors] <<= 16;
    }
    add_products(p, p.matrix.weights + weights, p.inputs + inputs, sums);
#pragma GCC unroll 16
    for (int i = 0; i < kRows * kVectors; ++i)
      Vectors::store(out[i / kVectors] + i % kVectors * kLanes, sums[i / kVectors][i % kVectors]);
  }

  // Gives the number of outputs that it took.
  template <int kRows>
  MSCN_TARGET __attribute__((noinline, flatten)) static int widest_block(const Product& p, int output,
                                                                         uint32_t (*out)[kWidth]) {
    const int left = rounded_up(p.matrix.outputs - output, kPanel);
    if (left >= kWidth) return block<kRows, kWidth / kLanes>(p, 0, output, out), kWidth;
    return block<kRows, kPanel / kLanes>(p, 0, output, out), kPanel;
  }

  template <class Finish>
  MSCN_TARGET void multiply(const Product& p, Finish finish) const {
    static_assert(kGroup == 4);
    alignas(64) uint32_t sums[kGroup][kWidth];
    for (int first = 0, taken; first < p.matrix.outputs; first += taken) {
      taken = p.rows == 1   ? widest_block<1>(p, first, sums)
              : p.rows == 2 ? widest_block<2>(p, first, sums)
                            : widest_block<kGroup>(p, first, sums);
      for (int r = 0; r < p.rows; ++r)
        each(least(taken, p.matrix.outputs - first), [&](int o) { finish(r, first + o, sums[r][o]); });
    }
  }

  // Two rows at a time, so `rows_for` is even, and there must be room for that.
  template <int kOutputs, class Finish>
  MSCN_TARGET void layer(const Product& p, Finish finish) const {
    constexpr int kAtOnce = kOutputs < kWidth ? kOutputs : kWidth;
    for (int row = 0; row < p.rows; row += 2) {
#pragma GCC unroll 2
      for (int first = 0; first < kOutputs; first += kAtOnce) {
        alignas(64) uint32_t sums[2][kWidth];
        block<2, kAtOnce / kLanes>(p, row, first, sums);
#pragma GCC unroll 2
        for (int r = 0; r < 2; ++r) each(kAtOnce, [&](int o) { finish(row + r, first + o, sums[r][o]); });
      }
    }
  }
  static int rows_for(int wanted) { return rounded_up(least(wanted, kMostRows), 2); }

  MSCN_TARGET int list(const int16_t* amounts, int count, int32_t* sources) const {
    int length = 0, k = 0;
    for (; k + kLanes <= count; k += kLanes) length += Vectors::list(amounts + k, k, sources + length);
    return length + PlainLoops::list(amounts, count, sources + length, k);
  }

  MSCN_TARGET void gather(const int32_t* from, const int32_t* places, int count, int32_t* to) const {
#pragma GCC unroll 4
    for (int k = 0; k < count; ++k) to[k] = from[places[k]];
  }

  MSCN_TARGET void weighted_rows(int32_t* sums, const uint8_t* weights, int stride, const int32_t* sources, int count,
                                 bool ones, int width) const {
    if (width < kSpan) return PlainLoops::weighted_rows(sums, weights, stride, sources, count, ones, width);
    Vector totals[kSpan / kLanes] = {};
    for (int i = 0; i < count; ++i) {
      const Vector amount = Vectors::splat(ones ? 1 : amount_of(sources[i]));
      const uint8_t* const row = weights + position_of(sources[i]) * stride;
#pragma GCC unroll 8
      for (int v = 0; v < kSpan / kLanes; ++v)
        totals[v] += Vectors::pair_products(Vectors::widened(row + v * kLanes), amount);
    }
#pragma GCC unroll 8
    for (int v = 0; v < kSpan / kLanes; ++v) Vectors::store(sums + v * kLanes, totals[v]);
  }

  // The whole span: a loop of varying length would cost more than the sums that nobody reads.
  MSCN_TARGET void add_source(int32_t (*sums)[kSpanRoom], const uint8_t* weights, int stride, int amount, int first,
                              int end) const {
    if (end < kSpan) return PlainLoops::add_source(sums, weights, stride, amount, first, end);
#pragma GCC unroll 3
    for (int f = 0; f < kOwnFilters; ++f) {
#pragma GCC unroll 8
      for (int k = 0; k < kSpan; k += kLanes) {
        const Vector own = Vectors::widened(weights + f * stride + k);
        Vectors::store(sums[f] + k, Vectors::load(sums[f] + k) +
                                        (f == 2 ? own : Vectors::pair_products(own, Vectors::splat(amount))));
      }
    }
  }
};

template <class Work>
MSCN_TARGET __attribute__((flatten)) void run(Work work) {
  work(Thread{});
}
