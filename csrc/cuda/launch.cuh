// Checked launches. The tests put a host shim in place of <cuda_runtime.h>, and compile the same kernels.
#pragma once

#include <cuda_runtime.h>

#include <stdexcept>
#include <string>

#ifndef MSCN_DYNAMIC_SHARED
#define MSCN_DYNAMIC_SHARED(type, name) extern __shared__ type name[]
#endif

// Some GPUs hold only 16 blocks on a multiprocessor.
#if __CUDA_ARCH__ == 800 || __CUDA_ARCH__ == 900
#define MSCN_MOST_BLOCKS(wanted) wanted
#else
#define MSCN_MOST_BLOCKS(wanted) 16
#endif

namespace mscn::cuda {

constexpr int kWarp = 32;
constexpr unsigned kAllLanes = 0xffffffffu;

inline void check(cudaError_t status) {
  if (status != cudaSuccess) throw std::runtime_error(std::string("CUDA: ") + cudaGetErrorString(status));
}

template <class T>
struct Exactly {
  using Type = T;
};

template <class... Parameters>
void launch(void (*kernel)(Parameters...), int64_t blocks, int threads, size_t shared_bytes, uintptr_t stream,
            typename Exactly<Parameters>::Type... arguments) {
  if (blocks == 0) return;
  if (blocks > INT32_MAX) throw std::runtime_error("CUDA: the batch needs more than 2^31 blocks");
  void* pointers[] = {&arguments...};
  check(cudaLaunchKernel(kernel, dim3(unsigned(blocks)), dim3(threads), pointers, shared_bytes,
                         reinterpret_cast<cudaStream_t>(stream)));
}

template <class T>
void clear(T* memory, int64_t count, uintptr_t stream) {
  if (count) check(cudaMemsetAsync(memory, 0, sizeof(T) * count, reinterpret_cast<cudaStream_t>(stream)));
}

// Every lane gets the sum.
template <class T>
__device__ inline T warp_sum(T value) {
  for (int distance = kWarp / 2; distance; distance /= 2) value += T(__shfl_xor_sync(kAllLanes, value, distance));
  return value;
}

__device__ inline void add_to(int64_t* total, int64_t value) {
  atomicAdd(reinterpret_cast<unsigned long long*>(total), static_cast<unsigned long long>(value));
}

}  // namespace mscn::cuda
