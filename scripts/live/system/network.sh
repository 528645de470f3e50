#!/bin/sh
# shellcheck shell=dash
# Brings up the wired network, for uploads alone. Until then its drivers are not even loaded.

# Fails unless a card has an address within 30 seconds. The cards go on asking after that.
start_network() {
  local deadline=$(($(date +%s) + 30))
  if mkdir /run/network 2>/dev/null; then
    echo "Starting the network, for the upload of reports ..."
    rm -f /etc/modprobe.d/no-network.conf
    cat /sys/bus/*/devices/*/modalias 2>/dev/null | sort -u | tr '\n' '\0' |
      xargs -0 /sbin/modprobe --quiet --all
  fi
  ask_for_addresses
  until [ -e /run/network/address ]; do
    if [ "$(date +%s)" -ge "$deadline" ]; then
      echo "THE NETWORK GIVES NO ADDRESS. Check the cable. Reports will wait until it does."
      return 1
    fi
    sleep 1
    ask_for_addresses
  done
}

# Starts a DHCP client on each card that has none, away from the terminal and the stick.
ask_for_addresses() (
  cd / || exit
  for card in /sys/class/net/*/device; do
    card=${card%/device}
    card=${card##*/}
    [ -e "/sys/class/net/$card" ] || continue
    mkdir "/run/network/card-$card" 2>/dev/null || continue
    ip link set "$card" up
    setsid udhcpc -f -A 3 -i "$card" -s /usr/lib/nullproof/dhcp </dev/null >/dev/null 2>&1 &
  done
)

# Whether the server has every report that is in the folder $memory.
memory_is_uploaded() {
  local report
  kernel_options | grep -q '^--upload-url=' || return
  for report in "${memory:?}"/reports/*.json; do
    # One that only the spare folder took has had no outbox to wait in.
    [ ! -e "$report" ] || [ -e "$memory/state/reports/${report##*/}" ] || return
  done
  send_waiting "$memory/state"
}
