// What the context model is made of, and what it works on. docs/formats.md specifies the tables.
#pragma once

#include "coding/products.h"

namespace mscn::coding {

constexpr int kFilters = 6, kOwnFilters = 3, kFeatures = 16, kHidden = 32;
constexpr int kBuckets = 14, kDecisions = kBuckets + 1;  // more, non-zero, then "above bucket b"
constexpr int kLogits = kDecisions + 1;                  // a whole number of vectors
constexpr int kActivityClasses = 8, kLogitSteps = 768;
constexpr int kLargestSymbol = 1027 + 4095;
constexpr int kMostCodes = 1024, kMostModes = 64;
constexpr int kProbes = 64, kSlotsOfReduce = 6;
constexpr int kModesWithoutSketches =
    16;  // with more, the first quarter of the numbers picks those worth a closer look
// A patch's level is its step size in half octaves. Exponents are in sixteenths of an octave.
constexpr int kLevels = 13, kPlainLevel = 6, kExponentsALevel = 8, kLargestTilt = 24;
constexpr int kSpan = 64, kSpanRoom = kSpan + 16;  // positions whose sums are at hand, and room to look past them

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

// The matrices above as products take them; see coding/packing.h.
struct PackedPlane {
  Matrix reduce;  // the slots side by side
  Matrix expand;  // the modes one below the other, each in whole panels
  Matrix sketch;  // the first rows of each mode
  Matrix turn, unturn;
};

struct Packed {
  const int32_t* header;
  const int32_t *places, *positions;  // `order`, and its inverse
  Matrix layers[3], high_layers[3], probes, survey, advice;
  PackedPlane planes[2];
};

// An array on a patch's desk; see coding/desk.h.
template <class T>
struct Place {
  static constexpr int kSize = sizeof(T);
  int offset;

  MSCN_SHARED T* on(char* desk) const { return reinterpret_cast<T*>(desk + offset); }
  MSCN_SHARED Place operator+(int count) const { return {offset + count * kSize}; }
};

struct DeskLayout {
  int bytes;
  Place<int16_t> inputs[2], summary, probes, survey, low[2], high[2], amounts;
  Place<int32_t> survey_bias, advice, sources, is_wide, in_planes, predictions, sizes, shares;
  Place<int16_t> sketches[2], trial, doubts;  // the encoder's, as are the next
  Place<int32_t> wanted_in_planes, wanted, mode_scores;
};

struct ContextTables {
  int codes, modes;
  Plane plane;
  const uint8_t* filters;        // [kFilters][codes: source][codes: target]
  const int32_t* mode_logits;    // [2 * modes + kActivityClasses][modes]
  const int32_t* mode_bias;      // [modes][kHidden]
  const int32_t* position_bias;  // [codes][kHidden]
  const int32_t* layer1;         // [kFeatures][kHidden]
  const int32_t* layer2;         // [kHidden + 1][kHidden], the bias last
  const int32_t* layer3;         // [kDecisions][kHidden + 1], the bias last
  const int32_t* probability;    // [kLogitSteps]: of a one, in 2^15 slots
  const int32_t* cost;           // [2][kLogitSteps]
  ColourTables colour = {};      // or all zero
  Packed packed = {};            // `lay_out` fills these two
  DeskLayout desk = {};

  MSCN_SHARED bool has_colour() const { return colour.plane.size > 0; }
  MSCN_SHARED int planes() const { return 1 + has_colour(); }
  MSCN_SHARED const Plane& plane_at(int index) const { return index ? colour.plane : plane; }
  MSCN_SHARED int summary_start(int index) const { return index ? rounded_up(plane.summary, 2) : 0; }
  MSCN_SHARED int sketched(int index) const {
    return modes > kModesWithoutSketches ? plane_at(index).predicted / 4 : 0;
  }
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

}  // namespace mscn::coding
