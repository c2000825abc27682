#!/usr/bin/env bash
# Installs what the named groups of debian-packages.txt need, then the npm packages, then builds.
set -euo pipefail
cd "$(dirname "$0")/.."

missing=()
while read -r group package; do
  [[ " build $* " == *" $group "* ]] || continue
  [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
done <scripts/debian-packages.txt

if ((${#missing[@]})); then
  install="apt-get update -qq && apt-get install -y -qq --no-install-recommends ${missing[*]}"
  if ((EUID == 0)); then
    as_root=()
  elif sudo -n true 2>/dev/null; then
    as_root=(sudo -n)
  else
    printf 'Debian packages are missing. Install them, then try again:\n\n  sudo sh -c "%s"\n' "$install" >&2
    exit 1
  fi
  echo "Installing Debian packages: ${missing[*]}"
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive sh -c "$install" >/dev/null
fi

[[ node_modules/.package-lock.json -nt package-lock.json ]] || npm ci --ignore-scripts
node scripts/build.js
