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

// Numbered as in mscn_fast/core/activations.py.
enum class Function {
  kSine,
  kCosine,
  kTanh,
  kSigmoid,
  kSilu,
  kSoftplus,
  kGelu,
  kGeluTanh,
  kRelu,
  kLeakyRelu,
  kGaussian,
  kFiner,
  kFinerDetached,
  kCount,
};

struct Activation {
  Function function = Function::kSine;
  float parameter = 0;
};

// A hidden layer computes activation(scale * (gain * (weight x) + bias + offset)).
// A last linear layer leaves out the activation.
struct Layer {
  int inputs = 0;
  int outputs = 0;
  bool is_hidden = true;
  float scale = 1;
  Operand weight;  // [outputs][inputs]; a shared weight's gradient is summed over signals
  Operand bias;    // [outputs]; only its value is read
  Operand offset;  // [outputs], always one a signal; its value may be absent
  Operand gain;    // [outputs], one a signal, or absent
  Activation activation = {};
};

// Products that one pass leaves for the later passes over the same values, so that they need not do them again.
// Any size will do: it holds as many tiles as fit. No result depends on it, to the bit.
struct Kept {
  float* data = nullptr;  // 64-byte-aligned
  int64_t size = 0;
  bool is_filled = false;  // by an earlier pass of the same build; otherwise this pass fills it
};

// The floats that it takes to keep every tile.
struct KeptSizes {
  int64_t angles, adjoints;
};

enum class Outcome {
  kOutOfMemory,
  kDone,
  kDoneForAllAtOnce,  // every signal had the same network and coordinates; nothing was kept
};

// The objective is sum_b loss_weight[b] * MSE_b when `squared_error` is set, else <objective, outputs>.
struct Problem {
  Pass pass = Pass::kForward;
  bool squared_error = false;
  bool bf16 = false;
  int threads = 1;
  int64_t signals = 0;
  int64_t points = 0;
  const Layer* layers = nullptr;
  int depth = 0;
  Operand coords;              // [points][inputs]; its direction and gradient are always one a signal
  Operand objective;           // [points][channels]: targets, or the outputs' cotangent
  Operand loss_weight;         // [signals], or absent for ones; the gradient is filled by the curvature pass
  float* result = nullptr;     // [signals][points][channels], or [signals] losses, which the gradient pass also gives
  Kept angles, adjoints;       // from the way up, and from the way down
  Kept tangents;               // of the angles, along the direction of an earlier curvature pass; as large as `angles`
  bool pools_offsets = false;  // of the offsets' gradients, only the sum over signals is needed
  // Each channel of the outputs is followed by its slopes [inputs] and its Hessian [inputs][inputs]. That takes a last
  // linear layer, and no gains, targets or curvature pass. The kept `tangents` are then those along each input.
  bool is_jet = false;
};

constexpr int kMostJetAxes = 4;

constexpr int kMostFilterBlocks = 8;

// The codec's border filter on a batch of pictures; docs/formats.md specifies it.
struct Filter {
  int64_t items;
  int height, width, channels;  // whole patches
  int patch, features, blocks;  // the patch is a multiple of 4
  int threads;
  const float* const* kernels;  // each convolution's in turn, as [height][width][inputs][outputs]
  const float* const* biases;
  const float* place;   // [patch / 2][patch / 2][features]
  const float* hints;   // [items][rows][columns][features]
  const float* steps;   // [items]
  const float* pixels;  // [items][height][width][channels]
  float* filtered;      // the same shape, or null
  uint8_t* levels;      // in its place: the same as 8-bit pixels
};

// A sine network's Jacobian by some of its shifts. It is written, or its products, or the gradients through it.
struct Jacobian {
  int64_t signals, points;  // several signals need a `gram`
  int inputs, width, depth, channels;
  int count, group;  // of the slots; the points whose rows are summed for the `gram`, or else 1
  int threads;
  float omega0;
  const float* const* weights;  // the head's is the last
  const float* const* biases;
  const int64_t* slots;  // rising places in [depth][width]
  const float* coords;   // [signals][points][inputs]
  const float* shifts;   // [signals][depth][width], or null
  const float* mix;      // [signals][points][channels]
  const float* wanted;   // [signals][points / group]: the rows' right-hand sides, which are one more column
  float* gram;           // [signals][count + 1][count + 1], of the rows of the mixed outputs; or null
  float *sines, *rows;   // [points][width] of the last layer and [points][channels][count]; or null
  const float *sines_adjoint, *rows_adjoint;
  float* const* gradients;  // of the weights and then the biases, from those adjoints; or null
};

// One build of the engine.
struct Engine {
  const char* name;
  bool rounds_to_bf16;  // false: a bf16 request runs in fp32
  Outcome (*run)(const Problem&);
  KeptSizes (*kept_sizes)(const Problem&);
  void (*sincos)(const float* angles, int64_t count, bool coarse, float* sines, float* cosines);
  Outcome (*filter)(const Filter&);
  Outcome (*jacobian)(const Jacobian&);
};

// The builds that this CPU can run, fastest first, ending in a null pointer.
const Engine* const* runnable_engines();

// The calling thread's 64-byte-aligned workspaces, or null. They last from call to call, because faulting
// fresh pages in costs as much as a small pass. A new one starts with 64 zero bytes.
enum class Area { kScratch, kPackedWeights };
void* workspace(Area area, size_t bytes);
void trim_workspaces();

}  // namespace mscn::cpu
