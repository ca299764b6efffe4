# Sourced by the other scripts. `set_up EXTRA...` makes .venv ready with these extras of pyproject.toml
# ("base" for none), writing only to standard error. $root is the checkout and $python its interpreter.
#
#   PYTHON                the interpreter that creates .venv (default: the first of 3.11 or later found)
#   RAREIS_TORCH_VERSION  the torch to install (default: the one that the project is tested with)

root=$(CDPATH='' cd -- "$(dirname -- "$(realpath -- "$0" 2>/dev/null || echo "$0")")/.." && pwd)
python=$root/.venv/bin/python

base_python() {
    for candidate in ${PYTHON:+"$PYTHON"} python3 python python3.13 python3.12 python3.11; do
        if "$candidate" -c 'import sys, venv; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
        [ -z "${PYTHON:-}" ] || break
    done
    echo "error: Python 3.11 or later is needed; set PYTHON to its path." >&2
    return 1
}

# A stamp is written last, so an interrupted set-up has none. The path is in it since a venv cannot move.
is_stamped() {
    [ -x "$python" ] && [ "$(cat "$root/.venv/ready-$1" 2>/dev/null)" = "$fingerprint" ]
}

install_extra() {
    echo "Setting up $root/.venv ($1). The first time takes a few minutes."
    rm -f "$root/.venv/ready-$1"
    if [ ! -f "$root/.venv/pyvenv.cfg" ] || ! "$python" -c '' 2>/dev/null; then
        creator=$(base_python)
        "$creator" -m venv --clear "$root/.venv"
    fi
    "$python" -m pip --version >/dev/null 2>&1 || "$python" -m ensurepip --upgrade
    # A version that was named once stays until another is named.
    torch_version=${RAREIS_TORCH_VERSION:-${named_torch:-2.13.0}}
    if [ "$(uname -s)" = Linux ] && ! "$python" -m pip show torch >/dev/null 2>&1; then
        echo "On Linux, pip's usual torch downloads several gigabytes of CUDA libraries. To avoid them, press"
        echo "Ctrl-C, install a CPU build of torch $torch_version with $python -m pip, and run this again."
    fi
    "$python" -m pip install --disable-pip-version-check "torch==$torch_version"
    [ "$1" = base ] && extra='' || extra="[$1]"
    (cd "$root" && "$python" -m pip install --disable-pip-version-check --editable ".$extra")
    [ -z "${RAREIS_TORCH_VERSION:-}" ] || echo "$RAREIS_TORCH_VERSION" >"$root/.venv/named-torch"
    echo "$fingerprint" >"$root/.venv/ready-base"
    echo "$fingerprint" >"$root/.venv/ready-$1"
}

set_up() {
    named_torch=$(cat "$root/.venv/named-torch" 2>/dev/null || true)
    fingerprint="$(cksum <"$root/pyproject.toml") ${RAREIS_TORCH_VERSION:-$named_torch} $root"
    for wanted in "$@"; do
        is_stamped "$wanted" || install_extra "$wanted" >&2 </dev/null
    done
}
