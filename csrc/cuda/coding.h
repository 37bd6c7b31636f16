// CUDA twins of csrc/coding/coding.h. Pointers are device memory. Each call only queues work on the
// given stream, and throws std::runtime_error if a launch fails.
#pragma once

#include <cstdint>

#include "coding/search.h"
#include "coding/uniform.h"

namespace mscn::cuda {

// The device memory that the context model needs as `desks`. Streams that are read have so many lanes at most.
int64_t desk_bytes(const coding::ContextTables& tables, const coding::Grids& grids, int most_read = 0);

class Queue {
 public:
  // Makes `device` current until the queue is destroyed. `stream` is a cudaStream_t.
  Queue(int device, uintptr_t stream);
  ~Queue();
  Queue(const Queue&) = delete;
  Queue& operator=(const Queue&) = delete;

  // Throws unless this driver can load the kernels for this device.
  void probe() const;

  void quantise_uniform(const coding::Uniform& uniform, const float* values, int64_t items, uint8_t* symbols) const;
  void dequantise_uniform(const coding::Uniform& uniform, const uint8_t* symbols, int64_t items, float* values) const;
  void sum_moments(const float* values, int64_t items, int64_t codes, double* moments) const;
  void histogram(const uint8_t* symbols, int64_t count, int64_t* counts) const;
  void estimate_static(const coding::StaticTable& costs, const uint8_t* symbols, int64_t items, int64_t codes,
                       int64_t* totals) const;
  void quantise_context(const coding::ContextTables& tables, const coding::Grids& grids, const coding::Search& search,
                        const coding::Records& records, int64_t* totals, char* desks) const;
  void replay_context(const coding::ContextTables& tables, const coding::Grids& grids, const coding::Records& records,
                      int64_t* totals, char* desks) const;
  void write_context(const coding::ContextTables& tables, const coding::Records& records,
                     const coding::Writing& writing) const;
  void read_context(const coding::ContextTables& tables, const coding::Grids& grids, const coding::Reading& reading,
                    char* desks) const;

 private:
  int device_, previous_device_ = 0;
  uintptr_t stream_;
};

}  // namespace mscn::cuda
