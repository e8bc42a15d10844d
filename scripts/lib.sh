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

missing_packages=()

# Takes a command, or a pattern of files, and its Debian package. Notes the package if that is missing.
need() {
  command -v "$1" >/dev/null || compgen -G "$1" | grep --quiet '^/' || missing_packages+=("$2")
}

# Names the noted packages, and then installs them. At a terminal it asks first.
install_missing() {
  local as_root=() answer
  ((${#missing_packages[@]})) || return 0
  ((EUID == 0)) || as_root=(sudo)
  command -v apt-get >/dev/null || { echo "Please install these, and try again: ${missing_packages[*]}" >&2 && exit 1; }
  echo "This will now run: ${as_root[*]:+sudo }apt-get install ${missing_packages[*]}" >&2
  if [[ -t 0 ]]; then
    read -r -p "Go on? [Y/n] " answer
    [[ ${answer:-y} == [Yy]* ]] || exit 1
  fi
  "${as_root[@]}" apt-get update -qq >&2
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes "${missing_packages[@]}" >&2
  missing_packages=()
}

# Notes the packages that use_python_tools and use_javascript_tools need.
need_python_and_node() {
  python3 -c 'import ensurepip' 2>/dev/null || missing_packages+=(python3-venv)
  need npm npm
}

# Puts the tools of scripts/requirements.txt on the PATH.
use_python_tools() {
  local venv=$tools_cache/oribi/venv
  if ! cmp --silent scripts/requirements.txt "$venv/requirements.txt"; then
    python3 -c 'import ensurepip' 2>/dev/null || { missing_packages+=(python3-venv) && install_missing; }
    python3 -m venv "$venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check --requirement scripts/requirements.txt
    cp scripts/requirements.txt "$venv"
  fi
  PATH=$venv/bin:$PATH
}

# Puts the tools of package-lock.json on the PATH.
use_javascript_tools() {
  if ! cmp --silent package-lock.json node_modules/.installed; then
    npm ci --silent --no-audit --no-fund
    cp package-lock.json node_modules/.installed
  fi
  PATH=$PWD/node_modules/.bin:$PATH
}

# Exports ORIBI_TEST_KEYCLOAK, the folder of a Keycloak that is built to start quickly and keep nothing.
use_keycloak() {
  local version=26.7.3 folder=$tools_cache/oribi/keycloak
  # FOLIO's image has these features, with which a token is exchanged for a named user's.
  local features=token-exchange:v1,admin-fine-grained-authz:v1
  export ORIBI_TEST_KEYCLOAK=$folder/keycloak-$version
  grep --quiet --no-messages --line-regexp --fixed-strings "$features" "$ORIBI_TEST_KEYCLOAK/built" && return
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
