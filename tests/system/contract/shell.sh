#!/bin/bash
# What the contract suite's commands can call, on this machine and in a guest alike. They run in
# the folder of one trial, whose file `variables` describes the disk.
# shellcheck disable=SC2154 # Those variables.
# shellcheck disable=SC2086 # `launch`, `format` and `read_only` are empty or whole words.
set -f -a
# shellcheck disable=SC1091
source ./variables
set +a
export NULLPROOF_STATE_DIR=$PWD/state

await() {
  local deadline=$((SECONDS + 240))
  until "$@" >/dev/null 2>&1; do
    ((SECONDS < deadline)) || { echo "gave up waiting for: $*" >&2; exit 99; }
    sleep "$pause"
  done
}

at_end() { echo "$*" >>undo; }
clean_up() { [ ! -e undo ] || eval "$(tac undo)"; }

# start JOB COMMAND...: runs it in the background, and keeps JOB.pid, JOB.log and at last JOB.exit.
start() {
  local job=$1
  shift
  rm -f "$job".{pid,exit}
  {
    "$@" >"$job.log" 2>&1 &
    echo $! >"$job.pid"
    wait $!
    echo $? >"$job.ending"
    mv "$job.ending" "$job.exit"
  } </dev/null >/dev/null 2>&1 &
  await test -s "$job.pid"
  at_end end "$job"
}
has_ended() { [ -e "$1.exit" ]; }
signal() { has_ended "$2" || kill "-$1" "$(<"$2.pid")"; }
# The other threads stop once the first has. One that waits for the disk stops on its return.
has_stopped() { has_ended "$1" || grep -q '^State:.[TD]' "/proc/$(<"$1.pid")/status"; }
end() { signal KILL "$1"; await has_ended "$1"; }

# The job that has the disk open: a server or the view, or else the order itself.
worker() { if [ -e worker.pid ]; then echo worker; else echo order; fi; }
# A process cannot end while the kernel waits for its disk, but it can give its verdict.
has_verdict() { has_ended order || [ -s checked ] || [ -n "$(reports)" ]; }
reports() { find state/reports -name '[0-9]*.json' 2>/dev/null | sort; }

allow_descriptors() { prlimit --pid "$(<"$(worker).pid")" --nofile="$1:"; }

# attach LINK LOSETUP-ARGUMENT...
attach() {
  local device
  device=$(losetup --find --show "${@:2}") && at_end losetup --detach "$device" && ln -s "$device" "$1"
}

# give_key NAME: makes the marks of fs/NAME.img ciphertext. The key is a copy, so `auto` overwrites.
give_key() {
  local serial sample=${BASH_SOURCE[0]%/*}/../../formats/encrypted
  cp -r "$sample/keys" "keys-$1" &&
    serial=$(nullproof inspect "fs/$1.img" --json | jq -r .serial) &&
    find "keys-$1" -name '*.json' -exec sed -Ei "/image_serial/s/IMG-[0-9A-F]+/$serial/" {} + &&
    python3 -c '
import json, os, sys
label = json.load(open(sys.argv[1])) | {"key_dir": os.path.abspath(sys.argv[2])}
os.setxattr(sys.argv[3], "user.nullproof.encrypted", json.dumps(label).encode())
' "$sample/vm.img.encrypted" "keys-$1" "fs/$1.img"
}

# find_by_serial LINK SERIAL [WHICH PATH]: only for a guest.
find_by_serial() { await link_by_serial "$@"; }
link_by_serial() {
  local disk left=${3:-1}
  while read -r disk; do
    grep -qs "$2" "$disk"/device/{serial,vpd_pg80} && ((--left == 0)) && ln -s "/dev/${disk##*/}" "$1" && return
  done <<<"$(find /sys/block/ -name 'sd*' -o -name 'nvme*')"
  false
}

find_emmc() { await test -b /dev/mmcblk0boot1 && ln -s /dev/mmcblk0 "$1"; }

# Mounts a file system that lies two loop devices above the disk's second MiB. A guest's mke2fs does
# not sync, and its late writes would be taken for the run's.
mount_far_above() {
  attach above --offset $((offset + (1 << 20))) --sizelimit 1M "$(realpath "$alias")" &&
    attach far-above above && mke2fs -q -F -b 1024 far-above &&
    dd if=/dev/null of=far-above conv=notrunc,fsync && mkdir mounted &&
    mount -t ext4 -o ro far-above mounted && at_end umount mounted
}

# A device's cache lasts only while it is open.
fill_caches() { start reader hold_cached_disk && await test -e cached; }
hold_cached_disk() { exec 9<"$alias" && cat <&9 >/dev/null && touch cached && exec sleep 1000; }

lock_by_another_name() {
  ln -s "$alias" other-name && start holder hold_lock && await test -e locked
}
hold_lock() { exec 9<other-name && flock 9 && touch locked && exec sleep 1000; }

attach_client() { start client hold_served_disk && await test -e attached; }
hold_served_disk() { exec 9<"$(served_folder)/disk" && touch attached && exec sleep 1000; }

serve() {
  mkdir mnt && at_end umount --lazy mnt
  start worker $launch nullproof serve "vm=$target" $format $read_only --fuse mnt --control ctl.sock \
    --key-dir keys-disk
  await eval 'api disks || has_ended worker'
  ! has_ended worker
}
api() { curl -sS --unix-socket ctl.sock "http://localhost/v1/$1" "${@:2}"; }
# Through the server's own view of the mounts, which `without` keeps apart from ours.
served_folder() { echo "/proc/$(<worker.pid)/cwd/mnt/vm"; }
# served FIELD: a text field of the disk's status.
served() { sed -n "s/^  \"$1\": \"\(.*\)\".*/\1/p" "$(served_folder)/status.json"; }
is_idle() { [ -z "$(served job)" ]; }
follow_served_job() { await is_idle; exit_as "$(served last_verdict)"; }
exit_as() {
  case $1 in
    passed) exit 0 ;;
    failed) exit 1 ;;
    inconclusive) exit 4 ;;
    *) exit 3 ;;
  esac
}

# BLOCK ERASE EXT. Its consent is a key in the address, and not a serial.
sanitize_by_ata_command() {
  local key=$((0x426B4572))
  [ "$serial" != WRONG ] || key=1
  api disks/vm/ata -d "{\"command\": 180, \"feature\": 18, \"lba\": $key}" | tee /dev/stderr | grep -q '"job": *"'
}

view() { LC_ALL=C.UTF-8 tmux -S tmux.sock -f /dev/null "$@"; }
shows() { view -N capture-pane -p >screen.log && grep -qE "$1" screen.log; }
open_view() {
  start tmux exec env LC_ALL=C.UTF-8 SHELL="$BASH" tmux -S tmux.sock -f /dev/null -D
  await view -N new-session -d -x 120 -y 24 "source ${BASH_SOURCE[0]}; run_view"
  await test -s worker.pid
  at_end end worker
  await eval 'has_ended worker || shows "\[.\] .*[0-9] MiB|in use|lacks method|refused"'
  view send-keys Space S
  await eval 'has_ended worker || shows "erase 1 disk|Refused|in use|lacks method|refused"'
  shows 'erase 1 disk'
}
run_view() {
  $launch nullproof tui $target $format --method $method <&0 &
  echo $! >worker.pid
  wait $!
  echo $? >worker.exit
  read -r _
}
# Its consent is a phrase, and not a serial.
confirm_in_view() {
  if [ "$serial" = WRONG ]; then
    view send-keys yes Enter && await shows 'not the phrase' && view send-keys C-c && exit 3
  fi
  view send-keys 'erase 1 disk' Enter
  await shows '1 (passed|failed|inconclusive|refused)'
  exit_as "$(grep -oE '1 (passed|failed|inconclusive|refused)' screen.log | sed -n '1s/1 //p')"
}

call_library() {
  library_action=$1 exec $launch "$test_program" --exact contract::ways::library_caller --ignored --nocapture
}
