#!/bin/sh
# shellcheck shell=dash
# Finds the stick that holds this image, and hides it. A disk is given by its name, such as sda.

# Runs a command with a private node for the device of a sysfs folder as its last argument.
with_node() {
  local device=$1 node=/run/node.$$ numbers code=0
  shift
  numbers=$(cat "$device/dev" 2>/dev/null) || return
  mknod "$node" b "${numbers%:*}" "${numbers#*:}" || return
  "$@" "$node" || code=$?
  rm "$node"
  return "$code"
}

# A label could be on any disk. This is the random application id in the ISO 9660 header.
has_id() {
  local id=$1 file=$2
  [ "$(timeout 10 dd if="$file" bs=2 skip=16671 count=64 2>/dev/null | tr -d ' \0')" = "$id" ]
}

holds_this_image() {
  case $1 in sr*) return 1 ;; esac
  with_node "/sys/block/$1" has_id "$(cat /usr/lib/nullproof/image-id)"
}

is_on_usb() {
  readlink "/sys/block/$1" | grep -q '/usb[0-9]*/'
}

is_not_on_usb() {
  ! is_on_usb "$1"
}

# The disks that pass a test and hold this image.
copies() {
  local disk
  for disk in /sys/block/*; do
    disk=${disk##*/}
    if "$1" "$disk" && holds_this_image "$disk"; then
      echo "$disk"
    fi
  done
}

# Without nodes in /dev, a disk is neither listed in the view nor reached by a manifest.
hide() {
  local part
  for part in "/sys/block/$1" "/sys/block/$1/$1"*; do
    rm -f "/dev/${part##*/}"
  done
}

# Whoever had a disk can have written this image to it, so no disk is hidden without a word.
# The argument is the folder /sys/block.
tell_of_hidden_disks() {
  local disk
  for disk in "$1"/*; do
    # NVMe's paths to a namespace never have a node.
    [ -f "$disk/dev" ] || continue
    [ ! -e "/dev/$(echo "${disk##*/}" | tr ! /)" ] || continue
    echo "${disk##*/} ($(xargs <"$disk/device/model" 2>/dev/null), $(($(cat "$disk/size") / 2048)) MiB)" \
      "holds this image. It counts as the stick, and is NOT ERASED."
  done
}
