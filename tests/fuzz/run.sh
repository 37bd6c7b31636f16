#!/usr/bin/env bash
# tests/fuzz/run.sh entropy|container [SECONDS]: fuzzes under the address and undefined-behaviour sanitizers.
# Needs clang with libFuzzer, and for the container `pip install atheris pybind11`. Findings land in build/fuzz.
set -euo pipefail
cd "$(dirname "$0")/../.."
target=${1:?entropy or container} work=$PWD/build/fuzz
mkdir -p "$work/$target"
flags=(-std=c++17 -O2 -gline-tables-only -fno-sanitize-coverage=trace-cmp -Icsrc -fno-sanitize-recover=all csrc/coding/static.cpp csrc/coding/context.cpp)
options=("$work/$target" -max_total_time="${2:-600}" -max_len=4096 -timeout=30 -artifact_prefix="$work/")
if [ "$target" = entropy ]; then
  clang++ "${flags[@]}" -fsanitize=fuzzer,address,undefined tests/fuzz/entropy_decoder.cpp -o "$work/entropy_decoder"
  exec "$work/entropy_decoder" "${options[@]}"
fi
read -ra includes < <(python -m pybind11 --includes)
clang++ "${flags[@]}" "${includes[@]}" -fsanitize=fuzzer-no-link,address,undefined -fno-sanitize=vptr,function \
  -shared -fPIC csrc/bindings/coding.cpp -o "$work/_coding.so"
for file in tests/golden/*.mscn; do head -c -4 "$file" > "$work/container/$(basename "$file")"; done
runtime=$(python -c 'import atheris; print(atheris.path())')/asan_with_fuzzer.so
MSCN_SANITIZED_CODING=$work/_coding.so ASAN_OPTIONS=detect_leaks=0 LD_PRELOAD="$runtime libstdc++.so.6" \
  exec python tests/fuzz/container.py "${options[@]}" -rss_limit_mb=4096
