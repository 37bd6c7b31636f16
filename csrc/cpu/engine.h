// The fused SIREN engine's interface. Plain data only: it crosses between translation units
// that are compiled for different instruction sets.
#pragma once

#include <cstddef>
#include <cstdint>

namespace mscn::cpu {

enum class Pass {
  kForward,    // outputs, or each signal's loss
  kGradient,   // the gradient of the objective
  kCurvature,  // the gradient of the objective's derivative along a direction
};

// One input, with its optional direction (same layout) and its optional gradient.
struct Operand {
  const float* value = nullptr;
  const float* direction = nullptr;
  float* gradient = nullptr;
  int64_t signal_stride = 0;  // 0: one copy serves every signal
};

// A sine layer computes sin(scale * (gain * (weight x) + bias + offset)).
// A last linear layer leaves out the sine.
struct Layer {
  int inputs = 0;
  int outputs = 0;
  bool sine = true;
  float scale = 1;
  Operand weight;  // [outputs][inputs]; a shared weight's gradient is summed over signals
  Operand bias;    // [outputs]; only its value is read
  Operand offset;  // [outputs], always one a signal; its value may be absent
  Operand gain;    // [outputs], one a signal, or absent
};

// The objective is sum_b loss_weight[b] * MSE_b when `squared_error` is set, else <top, outputs>.
struct Problem {
  Pass pass = Pass::kForward;
  bool squared_error = false;
  bool bf16 = false;
  int threads = 1;
  int64_t signals = 0;
  int64_t points = 0;
  const Layer* layers = nullptr;
  int depth = 0;
  Operand coords;           // [points][inputs]; its direction and gradient are always one a signal
  Operand top;              // [points][channels]: targets, or the outputs' cotangent
  Operand loss_weight;      // [signals], or absent for ones; the gradient is filled by the curvature pass
  float* result = nullptr;  // forward pass: [signals][points][channels], or [signals] losses
};

// One build of the engine.
struct Engine {
  const char* name;
  bool rounds_to_bf16;          // false: a bf16 request runs in fp32
  bool (*run)(const Problem&);  // false: out of memory
  void (*sincos)(const float* angles, int64_t count, bool coarse, float* sines, float* cosines);
  double (*spin)(int64_t rounds, bool bf16);  // register-only multiply-adds; returns their FLOPs
};

// The builds that this CPU can run, fastest first, ending in a null pointer.
const Engine* const* runnable_engines();

// The calling thread's 64-byte-aligned workspace, or null. It is kept between calls, because
// faulting fresh pages in costs as much as a small pass.
void* workspace(size_t bytes);
void trim_workspace();

}  // namespace mscn::cpu
