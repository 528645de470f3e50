#!/usr/bin/env bash
# Shared by the scripts in this folder. Nothing here removes or downgrades a package.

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
  # With -y, apt fails rather than downgrade.
  as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends --no-remove "${missing[@]}"
}

# Not in the checkout, because libvirt's test runs the emulator as another user.
unpacked_qemu=/var/cache/nullproof-tests/qemu

# Puts qemu-system-x86_64 on the PATH. Debian's emulator cannot be installed beside a qemu-utils
# of a later release. It is then only unpacked, and the libraries that it needs are installed.
provide_qemu() {
  PATH=$PATH:$unpacked_qemu/usr/bin
  if command -v qemu-system-x86_64 >/dev/null; then
    return
  fi
  if command -v apt-get >/dev/null; then
    as_root apt-get update -qq
    if ! apt-get install --simulate --no-install-recommends --no-remove qemu-system-x86 &>/dev/null; then
      unpack_qemu
      return
    fi
  fi
  install_packages qemu-system-x86
}

unpack_qemu() {
  local work package libraries
  mapfile -t libraries < <(apt-cache depends qemu-system-x86 |
    awk '$1 == "Depends:" && $2 != "qemu-system-common" { print $2 }')
  install_packages "${libraries[@]}"
  work=$(mktemp -d)
  (cd "$work" && apt-get -qq -o APT::Sandbox::User=root download qemu-system-x86 qemu-system-common)
  for package in "$work"/*.deb; do
    dpkg-deb -x "$package" "$work/qemu"
  done
  # QEMU looks for its firmware relative to its own file.
  rm -r "$work/qemu/usr/share"
  ln -s /usr/share "$work/qemu/usr/share"
  ln -s /usr/lib/ipxe "$work/qemu/usr/lib/ipxe"
  as_root install -d -m755 "$(dirname "$unpacked_qemu")"
  as_root cp -RT "$work/qemu" "$unpacked_qemu"
  rm -r "$work"
}

# Makes a tree of Debian 12's packages in a new FOLDER. The other arguments go to mmdebstrap.
debian_tree() {
  local folder=$1 mirror=${NULLPROOF_DEBIAN_MIRROR:-http://deb.debian.org/debian} setting options=()
  shift
  # mmdebstrap does not read how this machine's apt reaches a mirror.
  while read -r setting; do
    options+=("--aptopt=$setting")
  done < <(apt-config dump --no-empty Acquire::{http,https,Check-Date,Check-Valid-Until})
  mkdir "$folder"
  as_root mmdebstrap --quiet --architectures=amd64 "${options[@]}" "$@" bookworm - \
    "deb $mirror bookworm main" "deb $mirror-security bookworm-security main" |
    tar --extract --directory "$folder" --exclude './dev/*'
}

target_folder() {
  cargo metadata --no-deps --format-version 1 | jq -r .target_directory
}
