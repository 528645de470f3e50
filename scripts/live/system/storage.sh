#!/bin/sh
# shellcheck shell=dash
# Decides where reports go: to the stick's FAT partition, or else into memory.

stick=/stick
memory=/run/memory
# For the reports of runs during which the stick was pulled out.
export NULLPROOF_SPARE_DIR=$memory/reports
# Enough for the reports and certificates of a large batch.
least_free_kib=16384
# A disk that is not on USB, and that the user has called the stick.
adopted=''

# Sets $found to the copies of this image that count as sticks, and hides them.
find_sticks() {
  local disk deadline=$(($(date +%s) + 15))
  echo "Looking for the stick ..."
  while [ -z "$adopted$(copies is_on_usb)" ] && [ "$(date +%s)" -lt "$deadline" ]; do
    sleep 1
  done
  # A second stick, and the machine's own disks, may be a little slower.
  sleep 3
  found=$(copies is_on_usb)
  [ -n "$found" ] || adopt
  for disk in $found; do
    hide "$disk"
  done
  tell_of_hidden_disks /sys/block
}

# Only the user knows whether the machine started from such a disk, or it is one to erase.
adopt() {
  local disk answer
  for disk in $(copies is_not_on_usb); do
    if [ "$disk" != "$adopted" ]; then
      echo "/dev/$disk holds this image, but is not on USB."
      printf 'Did the machine start from it, and shall it keep the reports? Type yes or no: '
      read -r answer
      [ "$answer" = yes ] || continue
    fi
    adopted=$disk found=$disk
    return
  done
}

mount_fat() {
  # A power cut may have left it inconsistent.
  fsck.fat -a "$1" >/run/fsck.log 2>&1
  mount -t vfat -o dirsync,flush,noatime,noexec,utf8 "$1" "$stick" 2>/dev/null
}

# Prints why reports cannot be kept in a folder, or nothing.
why_unfit() {
  if [ "$(df -Pk "$1" | awk 'NR == 2 { print $4 }')" -lt "$least_free_kib" ]; then
    echo "the stick is full"
  elif ! { echo >"$1/.probe" && sync "$1/.probe" && rm "$1/.probe"; } 2>/dev/null; then
    echo "the stick cannot be written to"
  fi
}

# Sets $home to the folder for reports and state, and $trouble to why that is not the stick.
open_storage() {
  find_sticks
  # shellcheck disable=SC2086  # One word for each disk.
  set -- $found
  if [ $# -eq 0 ]; then
    trouble="no stick with this image was found"
  elif [ $# -gt 1 ]; then
    trouble="$# USB disks hold this image, and only one may be plugged in"
  elif ! with_node "$(echo "/sys/block/$1/$1"*3)" mount_fat; then
    trouble="the stick's third partition has no FAT file system that can be read"
  else
    trouble=$(why_unfit "$stick")
  fi
  home=$stick
  [ -z "$trouble" ] || home=$memory
  mkdir -p "$home"
  export NULLPROOF_STATE_DIR="$home/state"
  [ -n "$trouble" ] || save_from_memory
}

close_storage() {
  sync
  ! grep -q " $stick " /proc/mounts || umount "$stick" ||
    echo "The stick is still in use. Leave it plugged in until the machine is off."
}

has_unsaved_reports() {
  [ -n "$(find "$memory" -path '*/reports/*.json' 2>/dev/null)" ]
}

# They are not in the stick's history, and may have a key of their own, so they get a folder of their own.
save_from_memory() {
  has_unsaved_reports || return 0
  local folder
  folder=$(mktemp -d "$stick/from-memory-XXXXXX") && cp -R "$memory"/* "$folder" && sync "$folder" &&
    sync -f "$folder" && rm -r "$memory" &&
    echo "The reports from memory are now on the stick, in ${folder##*/}." && return
  echo "The reports in memory could not be copied to the stick."
}
