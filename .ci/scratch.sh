# The start of the checks that run outside the checkout. It creates a scratch folder, which is
# removed on exit, and keeps the caller's settings away from the programs under test.
# shellcheck shell=bash
checkout=$(cd "$(dirname "$0")/.." && pwd)
bin=$(cd "$checkout" && realpath --canonicalize-missing "${VENV:-.venv}/bin")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
chmod 755 "$scratch" # Some tests run Python as another user.
unset PYTHONPATH PYTHONDONTWRITEBYTECODE "${!RESTIC_@}" "${!CLOUDRESTIC_@}"
export RESTIC_PASSWORD=check RESTIC_CACHE_DIR=$scratch/cache

fail() {
    echo "error: $*" >&2
    exit 1
}

# uv installs much faster than pip, and can choose the lowest versions or another architecture.
uv() { "$bin/uv" --quiet --system-certs "$@"; }

# conda_create PREFIX ARGUMENTS...
conda_create() { micromamba create --quiet --yes --override-channels --channel conda-forge --prefix "$@"; }

# wheel_for ARCHITECTURE prints the path of the wheel that `make wheels` has built.
wheel_for() {
    local wheels=("$checkout"/dist/cloudrestic-*-manylinux_*_"$1".whl)
    [[ ${#wheels[@]} = 1 && -f ${wheels[0]} ]] || fail "expected one $1 wheel in dist/; run: make wheels"
    echo "${wheels[0]}"
}
