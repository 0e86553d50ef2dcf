#!/usr/bin/env bash
# Installs the built wheel, then the git repository, outside the checkout and with no extras,
# and uses each as a new user would. The wheel also trains every shipped config for a moment.
# Arguments are overrides for `fit`. SOURCES=wheel skips git.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH

"${PYTHON:-python3}" -m venv env
env/bin/python -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir dist "$checkout"
for kind in ${SOURCES:-wheel git}; do
  source=$([ "$kind" = git ] && echo "git+file://$checkout" || echo dist/*.whl)
  "$checkout/scripts/install.sh" env "$source"
  env/bin/python -m epi_lightning fit --config mpe_corridor run_dir=run "$@"
  env/bin/epi-lightning render run/checkpoints/last.ckpt --output out/team.gif
  env/bin/epi-lightning export run/checkpoints/last.ckpt --output out/team.pt2 --allow_unsafe
  env/bin/epi-lightning report run --output out
  for made in team.gif team.pt2 index.html; do test -s "out/$made"; done
  rm -r run out
  [ "$kind" = git ] || env/bin/python "$checkout/scripts/try_configs.py"
  env/bin/python -m pip uninstall --quiet --yes epi-lightning
  echo "Installed from $kind, it works."
done
