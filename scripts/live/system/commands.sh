#!/bin/sh
# shellcheck shell=dash
# Runs nullproof as the files in the working folder say. Reports go to the folder $home.

# The words of options.txt, as any desktop's editor saves them.
stated_options() {
  [ ! -f options.txt ] || tr -d '\0\r' <options.txt | LC_ALL=C sed '1s/^[^ -~]*//; /^ *#/d'
}

with_settings() (
  [ ! -f settings.toml ] || set -- "$@" --settings settings.toml
  [ ! -f manifest.csv ] || set -- "$@" --manifest manifest.csv
  set -f
  # shellcheck disable=SC2046  # One argument for each word.
  exec nullproof "$@" --report-dir "${home:?}/reports" --render pdf $(stated_options)
)

wants_unattended() {
  # Windows hides the ending, so people add a second.
  [ -f unattended.txt ] || [ -f unattended.txt.txt ]
}

erase_named() {
  with_settings erase --require-serials --skip-absent "$@" </dev/null
}

# The serials of the disks here that the manifest names and that can be erased.
planned_serials() {
  erase_named --dry-run --events 2>/dev/null | jq -r 'select(.event == "plan") | .plan.disk.serial'
}

erased_serials() {
  nullproof history --json 2>/dev/null | jq -r 'select(.method) | .serial'
}

# Erases the manifest's disks unless Enter is pressed within this many seconds. Fails if it did not
# begin. A stick that is left in a machine must not erase what was installed since, so no disk is
# erased twice.
erase_unattended() {
  local seconds=$1 erased serial
  if [ ! -f manifest.csv ]; then
    echo "No unattended run: it needs a manifest.csv that names each disk's serial."
    return 1
  fi
  erased=$(erased_serials)
  set --
  while IFS= read -r serial; do
    if [ -z "$serial" ]; then
      continue
    elif printf '%s\n' "$erased" | grep -qxF -e "$serial"; then
      echo "$serial is left as it is: this stick has a report of its erase."
    else
      set -- "$@" "--confirm=$serial"
    fi
  done <<SERIALS
$(planned_serials)
SERIALS
  if [ $# -eq 0 ]; then
    erase_named --dry-run >/dev/null
    echo "No unattended run: there is no disk for it to erase."
    return 1
  fi
  echo "UNATTENDED RUN. The disks with these serials will be ERASED in $seconds seconds:"
  printf '%s\n' "$@" | sed 's/^--confirm=/  /'
  echo "Press Enter to stop it."
  # shellcheck disable=SC3045  # BusyBox has -t.
  if read -r -t "$seconds" _; then
    echo "The unattended run was stopped."
    return 1
  fi
  erase_named "$@"
  echo "The unattended run has ended, with exit code $?."
}
