#!/bin/sh
# shellcheck shell=dash
# The time that reports will bear. A machine that is about to be scrapped often has it wrong.

show_clock() {
  echo "The clock says $(date -u '+%Y-%m-%d %H:%M') UTC. Certificates will bear this time."
  clock_is_plausible || echo "THAT IS WRONG: it is before this image was built."
}

clock_is_plausible() {
  # A clock that keeps local time is up to 12 hours behind.
  [ "$(date +%s)" -ge $(($(cat /usr/lib/nullproof/built) - 86400)) ]
}

# Sets only the running system's time, and leaves the machine's own clock as it is.
confirm_clock() {
  local typed
  while show_clock; do
    printf 'Press Enter to keep this time, or type the time in UTC as YYYY-MM-DD HH:MM: '
    read -r typed || continue
    [ -n "$typed" ] || return 0
    # date would take the 31st of February, or a time alone.
    if [ "$(date -u -d "$typed" '+%Y-%m-%d %H:%M' 2>/dev/null)" = "$typed" ]; then
      date -u -s "$typed" >/dev/null
    else
      echo "That is not a time in that form."
    fi
  done
}
