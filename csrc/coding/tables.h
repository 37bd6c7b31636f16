// What the context model is made of, and what it works on. docs/formats.md specifies the tables.
#pragma once

#include "coding/integers.h"

namespace mscn::coding {

constexpr int kFilters = 6, kOwnFilters = 3, kFeatures = 16, kHidden = 32;
constexpr int kBuckets = 14, kDecisions = kBuckets + 1;  // more, non-zero, then "above bucket b"
constexpr int kLogits = kDecisions + 1;                  // a whole number of vectors
constexpr int kActivityClasses = 8, kLogitSteps = 768;
constexpr int kLargestSymbol = 1027 + 4095;
constexpr int kMostCodes = 1024, kMostModes = 64;
constexpr int kProbes = 64;
// A patch's level is its step size in half octaves. Exponents are in sixteenths of an octave.
constexpr int kLevels = 13, kPlainLevel = 6, kExponentsALevel = 8, kLargestTilt = 24;
constexpr int kSpan = 64;  // positions whose sums are at hand

MSCN_SHARED int bucket_start(int bucket) { return bucket < 4 ? bucket + 1 : 3 + (1 << (bucket - 3)); }
MSCN_SHARED int bucket_bits(int bucket) { return bucket < 4 ? 0 : bucket == kBuckets - 1 ? 12 : bucket - 3; }

// A part of the code that is predicted on its own: all of it, or its brightness, or its colour.
struct Plane {
  int size, inputs, predicted, summary;
  const int16_t* reduce;            // [6][summary][inputs]
  const int16_t* expand;            // [modes][predicted][summary]
  const int16_t* turn = nullptr;    // [size][size]: from what is coded to cosine coefficients
  const int16_t* unturn = nullptr;  // its inverse, for the encoder
};

// The tables of a model that has a plane for colour.
struct ColourTables {
  Plane plane;
  const int16_t* order;        // [codes]: each position's place in the two planes
  const int16_t* probes;       // [kProbes][both summaries]
  const int16_t* survey;       // [kHidden][kProbes]
  const int32_t* survey_bias;  // [2 * modes][kHidden]
  const int16_t* advice;       // [kHidden + modes][kHidden]
};

struct ContextTables {
  int codes, modes;
  Plane plane;
  const uint8_t* filters;           // [kFilters][codes: source][codes: target]
  const int32_t* mode_logits;       // [2 * modes + kActivityClasses][modes]
  const int32_t* mode_bias;         // [modes][kHidden]
  const int32_t* position_bias;     // [codes][kHidden]
  const int32_t* layer1;            // [kFeatures][kHidden]
  const int32_t* layer2;            // [kHidden + 1][kHidden], the bias last
  const int32_t* layer3;            // [kDecisions][kHidden + 1], the bias last
  const int32_t* probability;       // [kLogitSteps]: of a one, in 2^15 slots
  const int32_t* cost;              // [2][kLogitSteps]
  ColourTables colour = {};         // or all zero
  const int16_t* narrow = nullptr;  // the CPU's copy of the three layers, where they fit: see NarrowLayers

  MSCN_SHARED bool has_colour() const { return colour.plane.size > 0; }
};

// A batch of equally sized grids of patches.
struct Grids {
  int64_t items;
  int rows, columns;
  const int32_t* steps;  // [items]: step-size indices
  int16_t* symbols;      // [items][rows][columns][codes]
  uint8_t* modes;        // [items][rows][columns]
  int32_t* values;       // like symbols: the dequantised code, in sixteenths of a step
  // Both may be null. Only an item with a tilt has levels, and steps that grow with the frequency.
  const int32_t* tilts = nullptr;  // [items]
  uint8_t* levels = nullptr;       // like modes
};

// Hands out a patch's working memory.
struct Scratch {
  int32_t* next;

  MSCN_SHARED int32_t* words(int count) { return (next += count) - count; }
  MSCN_SHARED int16_t* halves(int count) { return reinterpret_cast<int16_t*>(words((count + 1) / 2)); }
};

}  // namespace mscn::coding
