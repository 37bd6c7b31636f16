// Each activation with its first three derivatives. mscn_fast/core/activations.py states their errors.
#pragma once

#include "cpu/engine.h"
#include "cpu/sincos.h"

namespace mscn::cpu {
namespace {

// Where an activation saturates, products end in subnormal numbers, which x86 works on many times more slowly. While
// this lasts, the thread takes them as zero.
class WithoutSubnormals {
#if defined(__x86_64__)
 public:
  explicit WithoutSubnormals(bool applies) : before_(__builtin_ia32_stmxcsr()) {
    if (applies) __builtin_ia32_ldmxcsr(before_ | 0x8040);
  }
  ~WithoutSubnormals() { __builtin_ia32_ldmxcsr(before_); }

 private:
  const unsigned before_;
#else
 public:
  explicit WithoutSubnormals(bool) {}
#endif
};

struct Derivatives {
  Vector f, f1, f2, f3;
};

MSCN_INLINE Vector magnitude(Vector x) { return Vector(Bits(x) & 0x7fffffffu); }
MSCN_INLINE Vector with_sign_of(Vector x, Vector positive) { return Vector(Bits(positive) ^ (Bits(x) & 0x80000000u)); }

// NaN passes through both.
MSCN_INLINE Vector at_least(Vector x, float low) { return x < low ? splat(low) : x; }
MSCN_INLINE Vector within(Vector x, float limit) { return at_least(x > limit ? splat(limit) : x, -limit); }

// For x from 1 to 2^100.
MSCN_INLINE Vector reciprocal(Vector x) {
#if defined(__AVX512F__)
  const Vector rough = _mm512_maskz_rcp14_ps(0xffff, x);
  return rough + rough * (1.f - x * rough);
#else
  return 1.f / x;
#endif
}

// exp(x) = power * (1 + rest), for x <= 0.
struct Decay {
  Vector power, rest;

  MSCN_INLINE explicit Decay(Vector x) {
    constexpr float kLeast = -87, kRounder = 12582912.f + 127;  // below the first it is subnormal, and counts as zero
    const Vector bounded = at_least(x, kLeast), shifted = bounded * 1.44269504f + kRounder, n = shifted - kRounder;
    const Vector r = bounded - n * 0.693359375f + n * 2.12194440e-4f;
    const Vector tail = (((r * 1.3933643e-3f + 8.3691485e-3f) * r + 4.1666465e-2f) * r + 0.16666505f) * r + 0.5f;
    power = x < kLeast ? Vector{} : Vector(Bits(shifted) << 23);
    rest = r * r * tail + r;
  }

  MSCN_INLINE Vector value() const { return power * rest + power; }
  MSCN_INLINE Vector less_one() const { return power * rest + (power - 1.f); }
};

// `decay` is exp(-|u|). No derivative subtracts from the value, so each keeps its digits where that saturates.
MSCN_INLINE Derivatives sigmoid(Vector u, Vector decay) {
  const Vector high = reciprocal(decay + 1.f), low = decay * high, slope = low * high;
  return {u < 0 ? low : high, slope, with_sign_of(u, slope * (low - high)), slope * (1.f - 6.f * slope)};
}
MSCN_INLINE Derivatives sigmoid(Vector u) { return sigmoid(u, Decay(-magnitude(u)).value()); }

// Of g(v(u)), from g's derivatives and v's.
MSCN_INLINE Derivatives composed(Derivatives g, Vector v1, Vector v2, Vector v3) {
  return {g.f, g.f1 * v1, g.f2 * v1 * v1 + g.f1 * v2, (g.f3 * v1 * v1 + 3.f * g.f2 * v2) * v1 + g.f1 * v3};
}

// Of u g(u).
MSCN_INLINE Derivatives gated(Vector u, Derivatives g) {
  return {u * g.f, g.f + u * g.f1, 2.f * g.f1 + u * g.f2, 3.f * g.f2 + u * g.f3};
}

MSCN_INLINE Derivatives sine(Vector angle) {
  Derivatives d;
  sincos<false, 1>(reinterpret_cast<const float*>(&angle), [&](int, Vector s, Vector c) { d = {s, c, -s, -c}; });
  return d;
}

template <Function kFunction>
MSCN_INLINE Derivatives derivatives(Vector u, float p) {
  if constexpr (kFunction == Function::kSine) {
    return sine(u);
  } else if constexpr (kFunction == Function::kCosine) {
    const Derivatives s = sine(u);
    return {s.f1, s.f2, s.f3, s.f};
  } else if constexpr (kFunction == Function::kTanh) {
    const Decay decay(-2.f * magnitude(u));
    const Vector share = reciprocal(decay.value() + 1.f), slope = 4.f * decay.value() * share * share;
    const Vector t = with_sign_of(u, -decay.less_one() * share);
    return {t, slope, -2.f * t * slope, slope * (4.f - 6.f * slope)};
  } else if constexpr (kFunction == Function::kSigmoid) {
    return sigmoid(u);
  } else if constexpr (kFunction == Function::kSilu) {
    return gated(u, sigmoid(u));
  } else if constexpr (kFunction == Function::kSoftplus) {
    const Vector x = u * p, decay = Decay(-magnitude(x)).value();
    const Derivatives s = sigmoid(x, decay);
    // log(1 + e) = 2 atanh(e / (2 + e)), by its series.
    const Vector z = decay * reciprocal(decay + 2.f), w = z * z;
    const Vector high = (w * (1.f / 13) + 1.f / 11) * w + 1.f / 9;
    const Vector series = (((high * w + 1.f / 7) * w + 1.f / 5) * w + 1.f / 3) * w + 1.f;
    return {at_least(u, 0) + z * series * (2 / p), s.f, s.f1 * p, s.f2 * (p * p)};
  } else if constexpr (kFunction == Function::kGelu) {
    // The normal distribution's tail, by formula 26.2.17 of Abramowitz and Stegun.
    const Vector x = within(u, 15), density = 0.39894228f * Decay(-0.5f * x * x).value();
    const Vector t = reciprocal(1.f + 0.2316419f * magnitude(x));
    const Vector fit = (((t * 1.330274429f - 1.821255978f) * t + 1.781477937f) * t - 0.356563782f) * t + 0.319381530f;
    const Vector tail = density * t * fit, share = x < 0 ? tail : 1.f - tail;
    return {u * share, share + x * density, density * (2.f - x * x), density * x * (x * x - 4.f)};
  } else if constexpr (kFunction == Function::kGeluTanh) {
    constexpr float kLinear = 1.59576912f, kCubic = 0.044715f * kLinear;
    const Vector x = within(u, 15);
    const Derivatives s = sigmoid(x * (kLinear + kCubic * x * x));
    return gated(u, composed(s, kLinear + 3 * kCubic * x * x, 6 * kCubic * x, splat(6 * kCubic)));
  } else if constexpr (kFunction == Function::kRelu) {
    return {at_least(u, 0), u <= 0 ? Vector{} : splat(1), Vector{}, Vector{}};
  } else if constexpr (kFunction == Function::kLeakyRelu) {
    const Vector slope = u > 0 ? splat(1) : splat(p);
    return {u * slope, slope, Vector{}, Vector{}};
  } else if constexpr (kFunction == Function::kGaussian) {
    const Vector x = within(u, 10 / __builtin_sqrtf(p)), value = Decay(-p * x * x).value();
    return composed({value, value, value, value}, -2 * p * x, splat(-2 * p), Vector{});
  } else {
    const Vector period = p * (magnitude(u) + 1.f);
    if (kFunction == Function::kFinerDetached) return composed(sine(period * u), period, Vector{}, Vector{});
    const Vector bend = u == 0 ? Vector{} : with_sign_of(u, splat(2 * p));
    return composed(sine(period * u), period + p * magnitude(u), bend, Vector{});
  }
}

// Where the value and its derivatives go, which may be where the inputs lie. The last ones may be null.
struct Destinations {
  float *f, *f1, *f2, *f3;
};

// An exponential and a division are one long chain of dependent operations, so several vectors go at once.
template <Function kFunction>
MSCN_INTERLEAVED void evaluate_run(const float* inputs, int count, float parameter, const Destinations to) {
  constexpr bool kIsLong = kFunction >= Function::kTanh && kFunction <= Function::kGelu;
  constexpr int kCount = kIsLong && kLanes >= 8 ? kLanes / 4 : 1;
  for (int n = 0; n < count; n += kCount * kLanes) {
    const auto each = [&](auto use) __attribute__((always_inline)) {
#pragma GCC unroll 4
      for (int i = 0; i < kCount; ++i) use(i, smaller(n + i * kLanes, count - kLanes));  // the last may be done twice
    };
    Derivatives d[kCount];
    each([&](int i, int at)
             __attribute__((always_inline)) { d[i] = derivatives<kFunction>(load(inputs + at), parameter); });
    each([&](int i, int at) { store(to.f + at, d[i].f); });
    if (!to.f1) continue;
    each([&](int i, int at) { store(to.f1 + at, d[i].f1); });
    if (!to.f2) continue;
    each([&](int i, int at) { store(to.f2 + at, d[i].f2); });
    if (to.f3) each([&](int i, int at) { store(to.f3 + at, d[i].f3); });
  }
}

// `count` is a multiple of kLanes.
template <int kFrom = 0>
void evaluate(Activation activation, const float* inputs, int count, const Destinations& to) {
  if (int(activation.function) == kFrom) return evaluate_run<Function(kFrom)>(inputs, count, activation.parameter, to);
  if constexpr (kFrom + 1 < int(Function::kCount)) evaluate<kFrom + 1>(activation, inputs, count, to);
}

}  // namespace
}  // namespace mscn::cpu
