# shellcheck shell=bash disable=SC2034
# Shared by the scripts here. Source it from the repository's root.

tools_cache=${XDG_CACHE_HOME:-$HOME/.cache}
target_dir=$(realpath --canonicalize-missing "${CARGO_TARGET_DIR:-target}")

has_target() {
  [[ -d $(rustc --print target-libdir --target "$1") ]]
}

# Sets wasm_rustc to a rustc that can build for the given targets: the usual one if rustup can add
# them, else one that scripts/wasm-toolchain builds.
use_wasm_target() {
  local target own=${WASM_TOOLCHAIN_HOME:-$tools_cache/wasm-toolchain}
  wasm_rustc=$(command -v rustc)
  for target in "$@"; do
    has_target "$target" && continue
    if [[ -x $own/bin/rustc ]] || ! timeout 60 rustup target add "$target" >&2; then
      wasm_rustc=$(scripts/wasm-toolchain "$@")/rustc
      return
    fi
  done
}
