// libFuzzer harness for the correction layer. The first eight bytes choose the block; the rest is stream and tables.
#include <cstdlib>
#include <cstring>
#include <vector>

#include "bounded/bounded.h"

using namespace mscn::bounded;

namespace {

// Whatever a model file could hold: the input over and over.
template <class T>
std::vector<T> hostile(size_t count, std::string_view bytes) {
  std::vector<T> table(count);
  char* const out = reinterpret_cast<char*>(table.data());
  for (size_t at = 0; !bytes.empty() && at < count * sizeof(T); at += bytes.size()) {
    std::memcpy(out + at, bytes.data(), std::min(bytes.size(), count * sizeof(T) - at));
  }
  return table;
}

void fuzz_bits(const uint8_t* head, std::string_view stream, std::string_view tables) {
  std::vector<uint8_t> read((1 + head[4] % 2) * (1 + head[1] % 7) * (1 + head[2] % 9) * (1 + head[3] % 19)),
      again(read);
  const auto code = [&](std::vector<uint8_t>& values, auto call) {
    auto terms = hostile<Term>(kBitTerms, tables);
    call(Bits{values.data(), {1 + head[4] % 2, 1 + head[1] % 7, 1 + head[2] % 9, 1 + head[3] % 19}, terms.data()});
  };
  std::string written;
  code(read, [&](const Bits& block) { read_bits(block, stream); });
  code(read, [&](const Bits& block) { written = write_bits(block); });
  code(again, [&](const Bits& block) { read_bits(block, written); });
  if (read != again) std::abort();
}

void fuzz_numbers(const uint8_t* head, std::string_view stream, std::string_view tables) {
  const int64_t depth = 1 + head[1] % 6, height = 1 + head[2] % 9, width = 1 + head[3] % 37, plane = height * width;
  const int64_t tolerance = (int64_t(1) << head[4] % 37) - 1;
  auto weights = hostile<int32_t>(depth * kTaps, stream), local = hostile<int32_t>(plane * kTaps, tables);
  auto spread = hostile<int64_t>(plane, tables);
  auto skipped = hostile<uint8_t>(depth * plane, stream);
  for (uint8_t& each : skipped) each = each % 4 == 0;
  const auto code = [&](std::vector<int64_t>& values, auto call) {
    auto terms = hostile<Term>(kNumberTerms, tables);
    call(Numbers{values.data(),
                 {depth, height, width},
                 tolerance,
                 Scan(head[5] % kScans),
                 head[0] & 4 ? skipped.data() : nullptr,
                 head[0] & 8 ? spread.data() : nullptr,
                 terms.data(),
                 {1 + head[6] % 7, 1 + head[6] / 8},
                 weights.data(),
                 8 + head[7] % 13,
                 head[0] & 16 ? local.data() : nullptr});
  };
  std::vector<int64_t> read(depth * plane), again(read);
  const bool is_quick = head[0] & 32;  // it is written with AVX2, if there is that, and read without
  const auto read_from = [&](std::string_view bytes) {
    return
        [=](const Numbers& block) { is_quick ? void(read_quickly(block, bytes, false)) : read_numbers(block, bytes); };
  };
  code(read, read_from(stream));
  // Whatever came out of a bad stream must itself come back within the tolerance.
  std::vector<int64_t> coded = read;
  std::string written;
  code(coded, [&](const Numbers& block) { written = is_quick ? write_quickly(block) : write_numbers(block); });
  code(again, read_from(written));
  for (size_t i = 0; i < read.size(); ++i) {
    const bool is_skipped = head[0] & 4 && skipped[i];
    if (again[i] != coded[i] || (!is_skipped && std::abs(again[i] - read[i]) > tolerance)) std::abort();
  }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  if (size < 8) return 0;
  const std::string_view stream(reinterpret_cast<const char*>(data) + 8, size - 8);
  (data[0] & 1 ? fuzz_bits : fuzz_numbers)(data, stream, data[0] & 2 ? stream : std::string_view());
  return 0;
}
