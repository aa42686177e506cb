# shellcheck shell=bash
# What a server's init system does, for daemons that live in the current folder.
set -euo pipefail

# start NAME COMMAND…: the daemon holds NAME.lock for as long as it lives.
start() {
  local name=$1
  shift
  exec 9>"$name.lock"
  flock 9
  rm -f "$name.out"
  "$@" </dev/null >"$name.out" 2>>"$name.log" &
  echo $! >"$name.pid"
  exec 9>&-
}

running() { ! flock --nonblock "$1.lock" true; }

stop() {
  if running "$1"; then kill "-${2:-TERM}" "$(cat "$1.pid")" || true; fi
  flock --timeout 60 "$1.lock" true
}

systemctl() {
  local unit=$2 config=etc/wavry/${2#wavry-}.toml
  case $1 in
  stop) stop "$unit" ;;
  restart) stop "$unit" && systemctl start "$unit" ;;
  start)
    start "$unit" env -u WAVRY_MASTER "${unit%-2}" --config "$config"
    until curl -fso /dev/null "$(sed -n 's/^metrics_listen = "\(.*\)"/\1/p' "$config")/readyz"; do
      running "$unit" || return 1
      sleep 0.1
    done
    ;;
  *) return 1 ;;
  esac
}

journalctl() { cat "$2.log"; }

# Every user is the one who runs the test.
id() { command id -u; }

# runuser -u USER -- COMMAND…
runuser() { "${@:4}"; }

# on DEVICE ARGUMENTS…
on() { WAVRY_HOME=$1 wavry "${@:2}"; }

log_in() {
  echo 'correct horse' |
    on "$1" login --master "$WAVRY_MASTER" --email ada@example.com --password-stdin
}

# approve DEVICE: the desk lets it in.
approve() { on desk device approve "$(log_in "$1" 2>&1 | sed -n 's/.*wavry device approve //p')"; }

# add_relay NAME ADDRESS METRICS_ADDRESS
add_relay() {
  (umask 077 && wavry admin enrollments add --json | jq -r .enroll_token >"etc/wavry/$1.token")
  cat >"etc/wavry/$1.toml" <<END
data_dir = "var/lib/wavry-$1"
listen = "$2"
metrics_listen = "$3"
master = "$WAVRY_MASTER"
enroll_token_file = "etc/wavry/$1.token"
drain_secs = 1
END
  systemctl start "wavry-$1"
}
