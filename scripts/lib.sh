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

# Installs a Debian package if a command is missing.
need() {
  command -v "$1" >/dev/null || install_package "$2"
}

install_package() {
  local as_root=()
  ((EUID == 0)) || as_root=(sudo)
  command -v apt-get >/dev/null || { echo "Please install $1 and try again." >&2 && exit 1; }
  "${as_root[@]}" apt-get update -qq >&2
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes "$1" >&2
}

# Puts the tools of scripts/requirements.txt on the PATH.
use_python_tools() {
  local venv=$tools_cache/oribi/venv
  if ! cmp --silent scripts/requirements.txt "$venv/requirements.txt"; then
    python3 -c 'import ensurepip' 2>/dev/null || install_package python3-venv
    python3 -m venv "$venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check --requirement scripts/requirements.txt
    cp scripts/requirements.txt "$venv"
  fi
  PATH=$venv/bin:$PATH
}

# The same for package.json.
use_javascript_tools() {
  if ! cmp --silent package.json node_modules/.installed; then
    need npm npm
    npm install --silent --no-package-lock --no-audit --no-fund
    cp package.json node_modules/.installed
  fi
  PATH=$PWD/node_modules/.bin:$PATH
}

# Exports ORIBI_TEST_KEYCLOAK, the folder of a Keycloak that is built to start quickly and keep nothing.
use_keycloak() {
  local version=26.7.3 folder=$tools_cache/oribi/keycloak
  # FOLIO's image has these features, with which a token is exchanged for a named user's.
  local features=token-exchange:v1,admin-fine-grained-authz:v1
  export ORIBI_TEST_KEYCLOAK=$folder/keycloak-$version
  need java default-jre-headless
  grep --quiet --no-messages --line-regexp --fixed-strings "$features" "$ORIBI_TEST_KEYCLOAK/built" && return
  need mvn maven
  need unzip unzip
  mkdir --parents "$folder"
  (cd "$folder" && mvn --quiet --batch-mode dependency:copy -DoutputDirectory=. \
    "-Dartifact=org.keycloak:keycloak-quarkus-dist:$version:zip" &&
    unzip -qo "keycloak-quarkus-dist-$version.zip" && rm "keycloak-quarkus-dist-$version.zip")
  sh "$ORIBI_TEST_KEYCLOAK/bin/kc.sh" build --db=dev-mem --features="$features" >/dev/null
  echo "$features" >"$ORIBI_TEST_KEYCLOAK/built"
}

# Takes the name and version of a program that Debian lacks, and puts conda-forge's on the PATH.
use_conda_program() {
  local folder=$tools_cache/oribi/$1-$2
  PATH=$PATH:$folder/bin
  command -v "$1" >/dev/null && return
  command -v micromamba >/dev/null ||
    { echo "Please install micromamba, or put $1 $2 on the PATH, and try again." >&2 && exit 1; }
  micromamba create --quiet --yes --prefix "$folder" --channel conda-forge "$1=$2" >&2
}

use_cargo_component() {
  PATH=$PATH:$tools_cache/oribi/tools/bin
  command -v cargo-component >/dev/null ||
    cargo install cargo-component --version 0.21.1 --debug --locked --root "$tools_cache/oribi/tools"
}
