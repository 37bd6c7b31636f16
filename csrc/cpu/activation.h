// The steps of a layer that work on one number at a time. tile.h has the equations.
#pragma once

#include "cpu/functions.h"
#include "cpu/memory.h"

namespace mscn::cpu {
namespace {

template <Pass kPass>
MSCN_INLINE void store_activation(const LayerMemory& m, int64_t at, Vector h, Vector c, const float* angle_tangent) {
  store(m.h.data + at, h);
  if constexpr (kPass != Pass::kForward) store(m.c.data + at, c);
  if constexpr (kPass == Pass::kCurvature) {
    const Vector u_tangent = load(angle_tangent);
    store(m.h_tangent.data + at, c * u_tangent);
    store(m.bend.data + at, h * u_tangent);
  }
}

// Four vectors at once: a single polynomial is one long chain of dependent operations.
template <Pass kPass, bool kCoarse>
MSCN_INTERLEAVED void activate(const LayerMemory m, const Rows angles, const Rows tangents, int rows, int width) {
  const bool gapless = m.h.stride == padded(width);
  const int runs = gapless ? 1 : rows, length = padded(width) * (gapless ? rows : 1);
  for (int run = 0; run < runs; ++run) {
    const float *from = angles[run], *tangent = kPass == Pass::kCurvature ? tangents[run] : from;
    int n = 0;
    const auto use = [&](int index, Vector h, Vector c) __attribute__((always_inline)) {
      store_activation<kPass>(m, int64_t{run} * m.h.stride + n + index * kLanes, h, c, tangent + n + index * kLanes);
    };
    for (; n + 4 * kLanes <= length; n += 4 * kLanes) sincos<kCoarse, 4>(from + n, use);
    for (; n < length; n += kLanes) sincos<kCoarse, 1>(from + n, use);
  }
}

// Any activation, and as many of its derivatives as there are rows for.
__attribute__((noinline)) inline void evaluate_rows(Activation activation, Rows inputs, int rows, int width, Rows f,
                                                    Rows f1, Rows f2, Rows f3) {
  const int run = padded(width);
  const bool gapless = inputs.stride == run && f.stride == run && (!f1 || f1.stride == run);
  for (int r = 0; r < (gapless ? 1 : rows); ++r) {
    const Destinations to = {f[r], f1.from(r).data, f2.from(r).data, f3.from(r).data};
    evaluate(activation, inputs[r], run * (gapless ? rows : 1), to);
  }
}

// `activate` for any function but the sine.
__attribute__((noinline)) inline void activate_otherwise(Activation activation, const LayerMemory m, const Rows angles,
                                                         const Rows tangents, int rows, int width) {
  evaluate_rows(activation, angles, rows, width, m.h, m.c, tangents ? m.bend : Rows{}, {});
  for (int r = 0; tangents && r < rows; ++r) {
    for (int n = 0; n < width; n += kLanes) {
      const Vector u_tangent = load(tangents[r] + n);
      store(m.h_tangent[r] + n, load(m.c[r] + n) * u_tangent);
      store(m.bend[r] + n, -load(m.bend[r] + n) * u_tangent);
    }
  }
}

// `activate`, for angles that are a tabled part plus the signal's offset.
template <Pass kPass>
__attribute__((noinline)) void activate_by_addition(const LayerMemory m, const AngleTable offset,
                                                    const AngleTable table, const Rows tangents, int64_t first,
                                                    int rows, int width) {
  for (int r = 0; r < rows; ++r) {
    for (int n = 0; n < width; n += kLanes) {
      const Vector s = load(table.sines[first + r] + n), c = load(table.cosines[first + r] + n);
      const Vector offset_s = load(offset.sines.data + n), offset_c = load(offset.cosines.data + n);
      store_activation<kPass>(m, int64_t{r} * m.h.stride + n, s * offset_c + c * offset_s, c * offset_c - s * offset_s,
                              tangents ? tangents[r] + n : nullptr);
    }
  }
}

// The angles may lie where the sines go.
inline void tabulate(Rows angles, int rows, int width, Rows sines, Rows cosines) {
  LayerMemory m;
  m.h = sines;
  m.c = cosines;
  activate<Pass::kGradient, false>(m, angles, {}, rows, width);
}

template <bool kTangent>
__attribute__((noinline)) void up_through_gain(const LayerMemory m, const Rows products, int rows, int width) {
  for (int r = 0; r < rows; ++r) {
    for (int n = 0; n < width; n += kLanes) {
      const Vector z = load(products[r] + n), gain = load(m.gain + n);
      store(m.product[r] + n, z);
      store(m.h[r] + n, z * gain + load(m.offset + n));
      if constexpr (kTangent) {
        const Vector moved = load(m.product_tangent[r] + n) * gain + z * load(m.gain_direction + n);
        store(m.h_tangent[r] + n, moved + load(m.offset_direction + n));
      }
    }
  }
}

// Turns the angle's adjoints into the product's, in place, and adds to the gain's sum.
template <bool kTangent>
__attribute__((noinline)) void down_through_gain(const LayerMemory m, const Rows a, const Rows a_tangent, int rows,
                                                 int width) {
  for (int n = 0; n < width; n += kLanes) {
    const Vector gain = load(m.gain + n), gain_direction = load(m.gain_direction + n);
    Vector sum = {};
    for (int r = 0; r < rows; ++r) {
      const Vector d = load(a[r] + n), z = load(m.product[r] + n);
      if constexpr (kTangent) {
        const Vector d_tangent = load(a_tangent[r] + n);
        sum += d_tangent * z + d * load(m.product_tangent[r] + n);
        store(a_tangent[r] + n, d_tangent * gain + d * gain_direction);
      } else {
        sum += d * z;
      }
      store(a[r] + n, d * gain);
    }
    store(m.gain_sum + n, load(m.gain_sum + n) + sum);
  }
}

// The adjoints of a layer's outputs. `known` is `a` itself, or where it is kept.
struct Adjoints {
  Rows known, a, a_tangent;
};

enum class Slope {
  kOne,   // a linear layer
  kSine,  // d = a c
  kBent,  // d = a c - bend
};

// Leaves d in `a` and d' in `a_tangent`, and adds the last of them to the offset's sum.
template <bool kTangent, Slope kSlope>
__attribute__((noinline)) void through_activation(const LayerMemory m, const Adjoints x, int rows, int width) {
  // Six rows at a time, so that memory is read almost in order, and the sum is seldom stored.
  for (int first = 0; first < rows; first += kBlockRows) {
    const int end = smaller(rows, first + kBlockRows);
    for (int n = 0; n < width; n += kLanes) {
      Vector sum = {};
      for (int r = first; r < end; ++r) {
        Vector d = load(x.known[r] + n), d_tangent = {};
        if constexpr (kTangent) d_tangent = load(x.a_tangent[r] + n);
        if constexpr (kSlope != Slope::kOne) {
          const Vector c = load(m.c[r] + n);
          if constexpr (kTangent) {
            d_tangent = d_tangent * c - d * load(m.bend[r] + n);
            store(x.a_tangent[r] + n, d_tangent);
          }
          d *= c;
          if constexpr (kSlope == Slope::kBent) d -= load(m.bend[r] + n);
          store(x.a[r] + n, d);
        }
        sum += kTangent ? d_tangent : d;
      }
      store(m.offset_sum + n, load(m.offset_sum + n) + sum);
    }
  }
}

}  // namespace
}  // namespace mscn::cpu
