# shellcheck shell=bash
# Installs and builds what tests/run and bench/run need.

fail() {
    echo "error: $*" >&2
    exit 1
}

# need PROGRAM[:PACKAGE]...: installs the Debian package of each program that is missing.
need() {
    local tool packages=() as_root=()
    for tool; do
        command -v "${tool%%:*}" >/dev/null || packages+=("${tool##*:}")
    done
    ((${#packages[@]})) || return 0
    command -v apt-get >/dev/null || fail "install these with your package manager, then run this again: ${packages[*]}"
    if ((EUID != 0)); then
        sudo -n true 2>/dev/null || fail "run this first: sudo apt-get install ${packages[*]}"
        as_root=(sudo -n)
    fi
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${packages[@]}"
}

# need_component SUBCOMMAND COMPONENT
need_component() {
    cargo "$1" --version >/dev/null 2>&1 || rustup component add "$2" || fail "run this first: rustup component add $2"
}

need_node() {
    need node:nodejs
    (($(node -p 'parseInt(process.versions.node)') >= 18)) || fail "Node.js $(node --version) is too old: install 18 or later"
}

need_node_modules() {
    need_node
    need npm
    [[ tests/node_modules/.package-lock.json -nt tests/package-lock.json ]] ||
        npm ci --prefix tests --ignore-scripts --no-audit --no-fund --loglevel error
}

# from_pypi PROGRAM VERSION: puts a program from the PyPI package of that name on the PATH.
from_pypi() {
    local home=$PWD/target/tools/$1-$2
    if [[ ! -x $home/bin/$1 ]]; then
        need python3
        python3 -m venv "$home" || fail "install python3-venv, then run this again"
        "$home/bin/pip" install --quiet --disable-pip-version-check "$1==$2"
    fi
    PATH=$PATH:$home/bin
}

# need_zig VERSION
need_zig() {
    local home=$PWD/target/tools/zig-$1
    [[ -x $home/ziglang/zig ]] || python3 -m pip install --quiet --disable-pip-version-check --target "$home" "ziglang==$1"
    PATH=$PATH:$home/ziglang
}

# from_conda PROGRAM PACKAGE=VERSION...: puts conda-forge's packages on the PATH, unless it has the program already.
from_conda() {
    local home=$PWD/target/tools/$1
    command -v "$1" >/dev/null && return
    if [[ ! -d $home/conda-meta ]]; then
        command -v micromamba >/dev/null || fail "install $1, or micromamba to fetch it, then run this again"
        micromamba create --yes --quiet --prefix "$home" --channel conda-forge "${@:2}" || fail "conda-forge did not give ${*:2}"
    fi
    PATH=$PATH:$home/bin
}

# need_python_packages NAME: installs tests/NAME/requirements.txt in the virtual environment target/tools/NAME.
need_python_packages() {
    local home=$PWD/target/tools/$1 requirements=tests/$1/requirements.txt
    need python3
    [[ $home/installed -nt $requirements ]] && return
    python3 -c 'import ensurepip' 2>/dev/null || need ensurepip:python3-venv
    python3 -m venv --clear "$home"
    "$home/bin/pip" install --quiet --disable-pip-version-check --requirement "$requirements"
    touch "$home/installed"
}

# build_staleway [CARGO FLAG...]: prints the program's path. $STALEWAY names one to take instead.
build_staleway() {
    if [[ ${STALEWAY:-} ]]; then
        echo "$STALEWAY"
    else
        cargo build --locked --bin staleway --message-format json-render-diagnostics "$@" |
            sed -n 's/.*"executable":"\([^"]*\/staleway\)".*/\1/p'
    fi
}
