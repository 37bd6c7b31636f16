cmake_minimum_required(VERSION 3.24)
project(mscn_fast LANGUAGES NONE)

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(FATAL_ERROR "mscn_fast needs a C++17 compiler (GCC 11+ or Clang 14+) and none was found. "
                      "On Debian or Ubuntu: apt-get install g++")
endif()
enable_language(CXX)
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
include_directories(csrc)
add_compile_options("$<$<COMPILE_LANGUAGE:CXX>:-Wall;-Wextra;-Wno-psabi>")

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(OpenMP COMPONENTS CXX)
if(OpenMP_CXX_FOUND)
  link_libraries(OpenMP::OpenMP_CXX)
else()
  message(WARNING "OpenMP was not found: the CPU engine will use one thread")
endif()

# The bindings only check arguments, and take most of their compile time from the optimiser.
set_source_files_properties(csrc/bindings/cpu.cpp csrc/bindings/coding.cpp csrc/bindings/bounded.cpp
                            PROPERTIES COMPILE_OPTIONS -O1)

pybind11_add_module(_cpu NO_EXTRAS csrc/bindings/cpu.cpp csrc/cpu/dispatch.cpp)

function(add_engine_build name)
  add_library(engine_${name} OBJECT csrc/cpu/engine.cpp)
  target_compile_definitions(engine_${name} PRIVATE MSCN_BUILD=${name})
  target_compile_options(engine_${name} PRIVATE -ffp-contract=fast ${ARGN})
  target_link_libraries(_cpu PRIVATE engine_${name})
endfunction()

add_engine_build(portable -DMSCN_EMULATE_BF16 -O2)  # `auto` never takes it, so it should build soon
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  set(avx512 -mavx2 -mfma -mavx512f -mavx512bw -mavx512dq -mavx512vl)
  add_engine_build(avx2 -mavx2 -mfma)
  add_engine_build(avx512 ${avx512})
  add_engine_build(avx512bf16 ${avx512} -mavx512bf16)
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64")
  add_engine_build(neon)
endif()

pybind11_add_module(_coding NO_EXTRAS csrc/bindings/coding.cpp csrc/coding/static.cpp csrc/coding/context.cpp)
pybind11_add_module(_bounded NO_EXTRAS csrc/bindings/bounded.cpp csrc/bounded/numbers.cpp csrc/bounded/bits.cpp
                    csrc/bounded/quick.cpp)
# Its floats must round alike on every machine.
set_source_files_properties(csrc/bounded/quick.cpp PROPERTIES COMPILE_OPTIONS "-ffp-contract=off;-fno-fast-math")

set(MSCN_CUDA AUTO CACHE STRING "Build the CUDA module: AUTO (where nvcc is found), ON or OFF")
if(MSCN_CUDA)
  # Machine code for Turing, Ampere and Hopper, and PTX that later GPUs compile when they load it.
  if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES AND NOT DEFINED ENV{CUDAARCHS})
    set(CMAKE_CUDA_ARCHITECTURES 75-real 80-real 90)
  endif()
  check_language(CUDA)
  if(CMAKE_CUDA_COMPILER)
    enable_language(CUDA)
    set(CMAKE_CUDA_STANDARD 17)
    pybind11_add_module(_cuda NO_EXTRAS csrc/bindings/cuda.cpp csrc/cuda/queue.cu csrc/cuda/static.cu csrc/cuda/context.cu)
    set_target_properties(_cuda PROPERTIES CUDA_RUNTIME_LIBRARY Static)
  elseif(NOT MSCN_CUDA STREQUAL "AUTO")
    message(FATAL_ERROR "MSCN_CUDA is on, but no working nvcc was found")
  endif()
endif()
