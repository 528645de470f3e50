#!/bin/sh
# shellcheck shell=dash
# Runs nullproof as the files in the working folder say. Reports go to the folder $home.

# Prints the name under which a file is here. Windows hides endings, so people add a second.
found_as() {
  local name
  for name in "$1" "$1.txt" "$1.csv"; do
    [ -f "$name" ] && echo "$name" && return
  done
}

# The lines of options.txt, as any desktop's editor saves them. Each becomes one argument, so that
# no stray word can be taken for a disk.
stated_options() {
  local file
  file=$(found_as options.txt) || return 0
  tr -d '\0\r' <"$file" | tr '\t' ' ' | LC_ALL=C sed -E '
    1s/^[^ -~]*//; s/(^| )# .*|^ *#.*//; s/^ +| +$//g; /^$/d
    s/^(--[a-z-]+)[ =]+"([^"]*)"$/\1=\2/; s/^(--[a-z-]+) +/\1=/'
}

# The options that the kernel's command line may give, as in nullproof.upload-url=URL.
kernel_options() {
  tr ' ' '\n' <"${cmdline:-/proc/cmdline}" | sed -En 's/^nullproof\.(upload-url|upload-token-file|key)=/--\1=/p'
}

# Where both give an option, options.txt wins.
all_options() {
  { stated_options && echo && kernel_options | sed 's/^/kernel /'; } |
    awk -F= '!sub(/^kernel /, "") { stated[$1]; print; next } !($1 in stated)'
}

wants_upload() {
  all_options | grep -q '^--upload-url='
}

# A private authority comes on the stick, or as a file that the boot loader adds.
trust_authority() {
  local file
  file=$(found_as ca.pem || found_as /ca.pem) && export SSL_CERT_FILE="$file"
  return 0
}

# Sends what waits in this state folder. Fails if something still does.
send_waiting() (
  trust_authority
  set -- --state-dir "$1"
  for name in upload-url upload-token-file; do
    ! option=$(all_options | grep "^--$name=") || set -- "$@" "$option"
  done
  nullproof upload "$@"
)

found_manifests() {
  found_as manifest.csv
  found_as manifest.xlsx
  found_as manifest.ods
}

with_settings() (
  trust_authority
  ! file=$(found_as settings.toml) || set -- "$@" --settings "$file"
  for file in $(found_manifests); do
    set -- "$@" --manifest "$file"
  done
  while IFS= read -r option; do
    case $option in
      '') ;;
      --[a-z]*) set -- "$@" "$option" ;;
      *)
        echo "options.txt has the line \"$option\". Each line must start with two hyphens." >&2
        exit 2
        ;;
    esac
  done <<OPTIONS
$(all_options)
OPTIONS
  trap : INT QUIT
  nullproof "$@" --report-dir "${home:?}/reports" --render pdf
  code=$?
  [ "$code" -ne 2 ] || echo "Look for that in options.txt, settings.toml and manifest.csv on the stick." >&2
  exit "$code"
)

wants_unattended() {
  found_as unattended.txt >/dev/null
}

# A stick that is left in a machine must not erase what was installed since, hence --once.
erase_named() {
  local folder
  for folder in from-memory-*/reports; do
    [ ! -e "$folder" ] || set -- "$@" "--earlier-reports=$folder"
  done
  with_settings erase --once --require-serials --skip-absent "$@" </dev/null
}

# From events, a sentence for each of the manifest's disks that will not be erased.
tell_of_spared_disks() {
  jq -r 'select(.event == "refused") |
    if .obstacle == "erased-before" then "\(.error)."
    else "\(.target // "Every disk") is NOT ERASED: \(.error); \(.remedy)." end'
}

# From events. Storage that has no disk gets no report, and must not pass for absent.
tell_of_unseen_storage() {
  local unseen
  unseen=$(jq -r 'select(.event == "unseen") | "NOT SEEN: \(.detail)"')
  [ -n "$unseen" ] || return 0
  printf '%s\n' "$unseen" "THIS COMPUTER MAY STILL HOLD DATA."
  printf '%s\r\n' "$(date -u '+%Y-%m-%d %H:%M') UTC" "$unseen" >>not-erased.txt
}

# Erases the manifest's disks unless Enter is pressed within this many seconds. Fails if it did not
# begin.
erase_unattended() {
  local seconds=$1 events spared chosen argument
  if [ -z "$(found_manifests)" ]; then
    echo "No unattended run: it needs a manifest.csv that names each disk's serial."
    return 1
  fi
  events=$(erase_named --dry-run --events 2>/dev/null)
  spared=$(printf '%s\n' "$events" | tell_of_spared_disks)
  chosen=$(printf '%s\n' "$events" | jq -c 'select(.event == "plan")')
  if [ -n "$spared" ]; then
    printf '%s\n' "$spared"
    # Such a disk gets no report, and nobody may have been watching.
    printf '%s\r\n' "$(date -u '+%Y-%m-%d %H:%M') UTC" "$spared" >>not-erased.txt
  fi
  if [ -z "$chosen" ]; then
    # For what went wrong before any disk was looked at.
    printf '%s\n' "$events" | jq -se 'any(.kind == "refused")' >/dev/null ||
      erase_named --dry-run >/dev/null
    echo "No unattended run: there is no disk that it can erase."
    printf '%s\n' "$events" | tell_of_unseen_storage
    return 1
  fi
  echo "UNATTENDED RUN. The disks with these serials will be ERASED in $seconds seconds:"
  printf '%s\n' "$chosen" | jq -r '"  \(.plan.disk.serial)"'
  echo "Press Enter to stop it."
  # shellcheck disable=SC3045  # BusyBox has -t.
  if read -r -t "$seconds" _; then
    echo "The unattended run was stopped."
    return 1
  fi
  set --
  while IFS= read -r argument; do
    set -- "$@" "$argument"
  done <<ARGUMENTS
$(printf '%s\n' "$chosen" | jq -r '.target, "--confirm=\(.plan.disk.serial)"')
ARGUMENTS
  erase_named "$@"
  echo "The unattended run has ended, with exit code $?."
  [ -z "$spared" ] || printf '%s\n' "$spared"
  printf '%s\n' "$events" | tell_of_unseen_storage
}
