#include "cuda/coding.h"
#include "cuda/launch.cuh"

namespace mscn::cuda {

Queue::Queue(int device, uintptr_t stream) : stream_(stream) {
  check(cudaGetDevice(&previous_device_));
  check(cudaSetDevice(device));
}

Queue::~Queue() { cudaSetDevice(previous_device_); }

}  // namespace mscn::cuda
