# Sourced by the scripts beside it. `use_environment EXTRAS` makes .venv and puts it on PATH.
# A second argument names another folder for the environment.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

use_environment() {
  local venv="$root/${2:-.venv}"
  local stamp="$venv/installed-$1"
  if ! python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "jaxloop needs python3 in version 3.11 or later." >&2
    exit 1
  fi
  [ -x "$venv/bin/pip" ] || python3 -m venv "$venv"
  if ! cmp -s "$root/pyproject.toml" "$stamp"; then
    echo "Installing jaxloop[$1] into $venv" >&2
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --editable "$root[$1]"
    cp "$root/pyproject.toml" "$stamp"
  fi
  export PATH="$venv/bin:$PATH"
}
