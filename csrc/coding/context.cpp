// The context model on CPU threads. A thread takes a band of a few rows, each two patches behind the one above, and so
// has a group of patches at each step. Where there are many items, the band is one row of several of them.
#include <atomic>
#include <thread>
#include <vector>

#include "coding/coding.h"
#include "coding/cpu_teams.h"

namespace mscn::coding {
namespace {

struct alignas(64) Progress {
  std::atomic<int> columns{0};
  int64_t cost = 0;

  void wait_for(int count) const {
    for (int turn = 0; columns.load(std::memory_order_acquire) < count; ++turn) {
      if (turn > 100) std::this_thread::yield();
    }
  }
};

template <class Team>
struct Group {
  Team team;
  char* desks;
  int rows = 0;
  Patch patches[kGroup] = {};

  template <class Body>
  void each(Body body) const {
    for (int row = 0; row < rows; ++row) body(patches[row]);
  }
  template <class Holds>
  bool any(Holds holds) const {
    return std::any_of(patches, patches + rows, holds);
  }
  template <class Finish>
  void multiply(const Product& product, Finish finish) const {
    team.multiply(product, finish);
  }
};

// A row waits only for rows of earlier bands, and bands are taken in order, so some thread can always go on.
struct Bands {
  int height, items, threads;
  int64_t across, count;

  Bands(const Grids& grids, int lanes, int most_threads) {
    const int64_t at_once = least(least(lanes, grids.rows), (grids.columns + 1) / 2);
    threads = int(clamped<int64_t>(grids.items * at_once, 1, most_threads));
    items = int(clamped<int64_t>(grids.items / threads, 1, kGroup));
    across = (grids.items + items - 1) / items;
    height = int(clamped<int64_t>(least(at_once, at_once * across / threads), 1, kGroup / items));
    count = across * ((grids.rows + height - 1) / height);
  }
};

struct alignas(64) CacheLine {
  char bytes[64];
};

// Adds up walk(model) for each item. With a `reading`, a row also waits for all of the one before it in its lane.
template <class Walk>
void for_each_patch(const ContextTables& tables, const Grids& grids, const Search& search, const Reading* reading,
                    Cpu cpu, int64_t* totals, Walk walk) {
  const Bands bands(grids, reading ? reading->fewest_lanes : INT32_MAX, cpu.threads);
  const int desk_bytes = kGroup * tables.desk.bytes, lines = (desk_bytes + pad_bytes(tables, true)) / 64 + 1;
  std::vector<Progress> progress(grids.items * grids.rows);
  std::vector<CacheLine> memory(bands.threads * lines);
  std::atomic<int64_t> next_band = 0, next_thread = 0;
#pragma omp parallel num_threads(bands.threads) if (bands.threads > 1)
  with_best_team(cpu.vector_bits, [&](auto team) {
    Group<decltype(team)> group{team, memory[next_thread++ * lines].bytes};
    const auto progress_of = [&](int64_t item, int row) -> Progress& { return progress[item * grids.rows + row]; };
    for (int64_t band; (band = next_band++) < bands.count;) {
      const int64_t first_item = band % bands.across * bands.items;
      const int top = int(band / bands.across) * bands.height;
      for (int step = 0; step < grids.columns + 2 * (bands.height - 1); ++step) {
        group.rows = 0;
        for (int member = 0; member < bands.height * bands.items; ++member) {
          const int64_t item = first_item + member / bands.height;
          const int row = top + member % bands.height, column = step - 2 * (row - top);
          if (item >= grids.items || row >= grids.rows || column < 0 || column >= grids.columns) continue;
          if (reading && row >= reading->lanes_of(item))
            progress_of(item, row - reading->lanes_of(item)).wait_for(grids.columns);
          if (row) progress_of(item, row - 1).wait_for(least(column + 2, grids.columns));
          group.patches[group.rows] = Patch::of(grids, item, row, column, group.desks + group.rows * tables.desk.bytes);
          ++group.rows;
        }
        if (!group.rows) continue;
        prepare(group, tables, grids, search);
        group.each([&](const Patch& patch) {
          PatchModel<decltype(team)> model(team, tables, grids, patch, group.desks + desk_bytes);
          progress_of(patch.item, patch.row).cost += walk(model);
        });
        conclude(group, tables, grids);
        group.each([&](const Patch& patch) {
          progress_of(patch.item, patch.row).columns.store(patch.column + 1, std::memory_order_release);
        });
      }
    }
  });
  if (!totals) return;
  std::fill_n(totals, grids.items, 0);
  for (size_t row = 0; row < progress.size(); ++row) totals[row / grids.rows] += progress[row].cost;
}

}  // namespace

void quantise_context(const ContextTables& tables, const Grids& grids, const Search& search, const Records& records,
                      int64_t* totals, Cpu cpu) {
  for_each_patch(tables, grids, search, nullptr, cpu, totals,
                 [&](auto& model) { return search_patch(model, search, records); });
}

void replay_context(const ContextTables& tables, const Grids& grids, const Records& records, int64_t* totals, Cpu cpu) {
  for_each_patch(tables, grids, {}, nullptr, cpu, totals, [&](auto& model) { return replay_patch(model, records); });
}

void read_context(const ContextTables& tables, const Grids& grids, const Reading& reading, Cpu cpu) {
  for_each_patch(tables, grids, {}, &reading, cpu, nullptr,
                 [&](auto& model) { return read_patch(model, grids, reading), 0; });
}

void write_context(const ContextTables& tables, const Records& records, const Writing& writing,
                   [[maybe_unused]] Cpu cpu) {
#pragma omp parallel for schedule(dynamic) \
    num_threads(cpu.threads) if (cpu.threads > 1 && writing.items * writing.rows * writing.columns > 256)
  for (int64_t job = 0; job < writing.items * writing.most_lanes; ++job) write_lane(tables, records, writing, job);
}

}  // namespace mscn::coding
