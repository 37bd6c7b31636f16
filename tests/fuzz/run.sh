#!/usr/bin/env bash
# tests/fuzz/run.sh entropy|bounded|container [SECONDS]: fuzzes under the address and undefined-behaviour sanitizers.
# Needs clang with libFuzzer, and for the container `pip install atheris pybind11`. Findings land in build/fuzz.
set -euo pipefail
cd "$(dirname "$0")/../.."
target=${1:?entropy, bounded or container} work=$PWD/build/fuzz
mkdir -p "$work/$target"
flags=(-std=c++17 -O2 -ffp-contract=off -gline-tables-only -fno-sanitize-coverage=trace-cmp -Icsrc -fno-sanitize-recover=all)
options=("$work/$target" -max_total_time="${2:-600}" -timeout=30 -artifact_prefix="$work/")
declare -A sources=([entropy]=coding [bounded]=bounded)
if [ "$target" != container ]; then
  clang++ "${flags[@]}" -fsanitize=fuzzer,address,undefined csrc/"${sources[$target]}"/*.cpp \
    "tests/fuzz/${target}_decoder.cpp" -o "$work/${target}_decoder"
  exec "$work/${target}_decoder" "${options[@]}" -max_len=1024 -len_control=0
fi
read -ra includes < <(python -m pybind11 --includes)
for module in "${sources[@]}"; do
  clang++ "${flags[@]}" "${includes[@]}" -fsanitize=fuzzer-no-link,address,undefined -fno-sanitize=vptr,function \
    -shared -fPIC csrc/"$module"/*.cpp "csrc/bindings/$module.cpp" -o "$work/_$module.so"
done
runtime=$(python -c 'import atheris; print(atheris.path())')/asan_with_fuzzer.so
MSCN_FUZZ_FOLDER=$work PYTHONPATH=tests/support ASAN_OPTIONS=detect_leaks=0 LD_PRELOAD="$runtime libstdc++.so.6" \
  exec python tests/fuzz/container.py "${options[@]}" -rss_limit_mb=4096
