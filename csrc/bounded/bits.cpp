// Grids of bits, such as shapes and masks. A bit's contexts are its decoded neighbours, and its mirror images.
#include <vector>

#include "bounded/bounded.h"

namespace mscn::bounded {
namespace {

constexpr int kContexts = 12, kHashBits = 14, kBorder = 3;
constexpr Learning kLearning{56, 1 << 14, 40 << 16};

template <class Coder>
void code_item(const Bits& block, uint8_t* values, Coder& coder, std::vector<uint8_t>& padded) {
  const int64_t depth = block.lengths[1], height = block.lengths[2], width = block.lengths[3];
  const int64_t row = width + 2 * kBorder, plane = (height + 2 * kBorder) * row;
  padded.assign((depth + 2) * plane, 0);
  int misses[3] = {};  // for each mirror: how often it was wrong of late, where that was hard to tell
  for (int64_t z = 0; z < depth; ++z) {
    for (int64_t y = 0; y < height; ++y) {
      uint8_t* const line = &padded[(z + 2) * plane + (y + kBorder) * row + kBorder];
      // Sliding windows on this row, the two above, and rows of the two slices before. Bit 0 lies two places ahead.
      const uint8_t* const lines[] = {line - row,         line - 2 * row,         line - plane,    line - plane - row,
                                      line - plane + row, line - plane + 2 * row, line - 2 * plane};
      unsigned windows[7], left = 0;
      for (int i = 0; i < 7; ++i) windows[i] = 2 * lines[i][0] + lines[i][1];
      const uint8_t* const across_z = 2 * z >= depth ? line + (depth - 1 - 2 * z) * plane : nullptr;
      const uint8_t* const across_y = 2 * y >= height ? line + (height - 1 - 2 * y) * row : nullptr;
      for (int64_t x = 0; x < width; ++x, ++values) {
        unsigned any = left, all = left;
        for (int i = 0; i < 7; ++i) windows[i] = 2 * windows[i] + lines[i][x + 2], any |= windows[i], all &= windows[i];
        const unsigned mirrors[] = {across_z ? across_z[x] : 2u, across_y ? across_y[x] : 2u,
                                    2 * x >= width ? line[width - 1 - x] : 2u};
        const unsigned mirrored = (mirrors[0] * 3 + mirrors[1]) * 3 + mirrors[2];
        const unsigned up = windows[0], up2 = windows[1], back = windows[2], back_up = windows[3],
                       back_down = windows[4];
        const auto middle = [](unsigned window) { return window >> 2 & 1; };
        const auto three = [](unsigned window) { return window >> 1 & 7; };
        const auto term = [&](unsigned index, uint32_t context) {
          return block.terms + (index << kHashBits) + ((context + 1) * 0x9E3779B1u >> (32 - kHashBits));
        };
        unsigned trusted[3];
        for (int i = 0; i < 3; ++i)
          trusted[i] = mirrors[i] == 2 ? 0 : 1 + mirrors[i] + 2 * std::min(bit_length(misses[i] >> 6), 7);
        const unsigned place = unsigned(((z * 8 / depth) * 8 + y * 8 / height) * 8 + x * 8 / width);
        bool bit = Coder::kWrites && *values;
        const unsigned same = left & 1;
        const bool is_calm =
            ((same ? ~all : any) & 15) == 0 && mirrors[0] != !same && mirrors[1] != !same && mirrors[2] != !same;
        if (is_calm) {  // most of a grid
          Term* const terms[] = {term(0, (mirrored * 2 + same) | 1 << 20), term(1, (place * 2 + same) | 1 << 20)};
          bit = code_learning(coder, bit, (same ? 6 : -6) * 65536, terms, kLearning);
        } else {
          const unsigned faces = (left & 1) | middle(up) << 1 | middle(back) << 2;
          const unsigned cube =
              faces | (up >> 3 & 1) << 3 | (back >> 3 & 1) << 4 | middle(back_up) << 5 | (back_up >> 3 & 1) << 6;
          const unsigned ahead = (up >> 1 & 1) | (back >> 1 & 1) << 1 | middle(back_down) << 2;
          const unsigned flat = (left & 3) | (up & 31) << 2 | three(up2) << 7;
          const unsigned behind = three(back) | three(back_up) << 3 | three(back_down) << 6;
          // Whether each mirror was right about the three faces.
          const unsigned likeness[] = {
              across_z ? faces ^ (across_z[x - 1] | across_z[x - row] << 1 | across_z[x + plane] << 2) : 8u,
              across_y ? faces ^ (across_y[x - 1] | across_y[x + row] << 1 | across_y[x - plane] << 2) : 8u,
              2 * x >= width
                  ? faces ^ (line[width - x] | line[width - 1 - x - row] << 1 | line[width - 1 - x - plane] << 2)
                  : 8u};
          Term* const terms[kContexts] = {
              term(0, cube),
              term(1, faces | place << 3),
              term(2, cube | ahead << 7 | (left >> 1 & 1) << 10 | middle(up2) << 11 | middle(windows[6]) << 12),
              term(3, flat | middle(back) << 10),
              term(4, behind | (left & 1) << 9 | three(up) << 10),
              term(5, (left & 3) | (back & 31) << 2 | three(windows[6]) << 7 | middle(up) << 10),
              term(6, faces | middle(up2) << 3 | middle(back_up) << 4 | middle(back_down) << 5 |
                          middle(windows[5]) << 6 | middle(windows[6]) << 7 | line[x - 2 * plane - row] << 8 |
                          line[x - 2 * plane + row] << 9 | line[x - 3 * row] << 10),
              term(7, faces | likeness[0] << 3 | trusted[0] << 7),
              term(8, faces | likeness[1] << 3 | trusted[1] << 7),
              term(9, faces | likeness[2] << 3 | trusted[2] << 7),
              term(10, cube | ahead << 7 | mirrored << 10),
              term(11, faces | std::min(bit_length((left ^ up >> 3) & 4095), 12) << 3 |
                           __builtin_ctz((left ^ back >> 3) | 256) << 7 | __builtin_ctz((left ^ up >> 3) | 256) << 11)};
          bit = code_learning(coder, bit, 0, terms, kLearning);
          for (int i = 0; i < 3; ++i) {
            if (mirrors[i] != 2) misses[i] += (mirrors[i] != bit ? 1024 : 0) - ((misses[i] + 63) >> 6);
          }
        }
        line[x] = bit, left = 2 * left + bit;
        if constexpr (!Coder::kWrites) *values = bit;
      }
    }
  }
}

template <class Coder>
void code_items(const Bits& block, Coder& coder) {
  std::vector<uint8_t> padded;
  const int64_t size = block.lengths[1] * block.lengths[2] * block.lengths[3];
  for (int64_t item = 0; item < block.lengths[0]; ++item) code_item(block, block.values + item * size, coder, padded);
}

}  // namespace

std::string write_bits(const Bits& block) {
  Writer writer;
  code_items(block, writer);
  return writer.finish();
}

void read_bits(const Bits& block, std::string_view stream) {
  Reader reader(stream);
  code_items(block, reader);
}

}  // namespace mscn::bounded
