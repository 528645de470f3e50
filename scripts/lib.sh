#!/usr/bin/env bash
# Shared by the scripts in this folder.

as_root() {
  if [ "$(id -u)" -eq 0 ]; then "$@"; else sudo "$@"; fi
}

is_installed() {
  [ "$(dpkg-query --show --showformat '${db:Status-Status}' "$1" 2>/dev/null)" = installed ]
}

# Installs whichever of the named Debian packages are missing.
install_packages() {
  if ! command -v apt-get >/dev/null; then
    echo "This is not Debian. Install the equivalents of: $*" >&2
    return
  fi
  local package missing=()
  for package in "$@"; do
    is_installed "$package" || missing+=("$package")
  done
  [ "${#missing[@]}" -gt 0 ] || return 0
  as_root apt-get update -qq
  if [[ " ${missing[*]} " == *" qemu-system-x86 "* ]]; then
    # Next to qemu-utils from another release, installing the emulator alone removes the tools.
    missing+=("qemu-utils=$(apt-cache madison qemu-utils | awk 'NR == 1 { print $3 }')")
  fi
  as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends --allow-downgrades "${missing[@]}"
}
