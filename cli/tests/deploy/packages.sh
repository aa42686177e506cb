#!/usr/bin/env bash
# Builds the packages from the programs in $1, installs, uses and purges them.
# It covers the system's folders with overlays, so the machine's own packages are not touched.
set -euo pipefail
(($$ == 1)) || { echo "run this through cargo test, which gives it namespaces" >&2 && exit 2; }
trap 'echo "failed at line $LINENO: $BASH_COMMAND" >&2' ERR

mount -t tmpfs -o mode=0755 none /run
ip link set lo up
for folder in etc usr var; do
  mkdir -p "/run/upper/$folder" "/run/work/$folder"
  mount -t overlay -o "lowerdir=/$folder,upperdir=/run/upper/$folder,workdir=/run/work/$folder" none "/$folder"
done
# A slim image leaves manuals out, and indexing them is slow.
rm -f /etc/dpkg/dpkg.cfg.d/* /var/lib/man-db/auto-update
install -d -o nobody /run/home
as_user() { setpriv --reuid nobody --regid nogroup --clear-groups env -i -C /run/home HOME=/run/home PATH=/usr/bin "$@"; }
packages=(wavry wavry-relay wavry-master)

TMPDIR=/run deploy/debian/build --quick --bin-dir "$1" --out /run/debs
manual=$PWD/docs
cd /
dpkg --install /run/debs/*.deb
[[ -z $(dpkg --verify "${packages[@]}") ]]
[[ -z $(find /etc/systemd/system -name 'wavry*') ]]
[[ $(stat -c '%U %a' /var/lib/wavry-relay /etc/wavry/secrets/relay) == $'wavry-relay 700\nroot 700' ]]

for unit in wavry wavry-relay wavry-master wavry-host@desk; do
  complaints=$(systemd-analyze verify "$unit.service" 2>&1 || echo failed)
  [[ -z $complaints ]] || { echo "$complaints" >&2 && false; }
  systemd-analyze security --offline=true --threshold=20 "$unit.service" | tail -n 1
done
for page in wavry-up:relay-listen wavry-admin-bans-user:reason wavry-relay:drain-secs wavry-master-enroll:out; do
  [[ $(as_user man "${page%:*}") == *"--${page#*:}"* ]]
done
for package in "${packages[@]}"; do
  # shellcheck source=/dev/null
  (source "/usr/share/bash-completion/completions/$package" && complete -p "$package" >/dev/null)
  promtool check config "/usr/share/$package/prometheus/prometheus.yml" >/dev/null
  diff --recursive "$manual" "/usr/share/doc/$package/docs"
done

for package in "${packages[@]}"; do
  complaints=$(systemd-analyze verify "$package-firewall.service" 2>&1 || echo failed)
  [[ -z $complaints ]] || { echo "$complaints" >&2 && false; }
done
# The manual's lines for nftables, with the units' own commands in place of systemd.
run_unit() { sed -n "s/^Exec$2=-\?//p" "/usr/lib/systemd/system/$1.service" | sh -e; }
systemctl() {
  [[ $1 != enable ]] || SYSTEMD_OFFLINE=1 command systemctl --quiet enable "${!#}"
  [[ $1 != restart ]] || run_unit "${!#}" Stop
  [[ $* == "enable ${!#}" ]] || run_unit "${!#}" Start
}
nft add table ip docker
eval "$(sed -n '/^    apt install nftables$/,/^$/p' /usr/share/doc/wavry-relay/docs/operate/install.md | tail -n +2)"
[[ $(nft list tables) == $'table ip docker\ntable inet wavry' ]]
[[ -L /etc/systemd/system/sysinit.target.wants/wavry-relay-firewall.service ]]
systemctl restart wavry-relay-firewall
run_unit wavry-relay-firewall Reload
[[ $(nft list tables) == $'table ip docker\ntable inet wavry' ]]
run_unit wavry-master-firewall Start
run_unit wavry-relay-firewall Stop
[[ $(nft list tables) == $'table ip docker\ntable inet wavry' ]]
run_unit wavry-master-firewall Stop
[[ $(nft list tables) == 'table ip docker' ]]
unset -f systemctl

as_user wavry demo --json | grep -q sha256
mkfifo /run/greeting
setpriv --reuid nobody --regid nogroup --clear-groups env -i HOME=/run/home /usr/bin/wavry up >/run/greeting &
up=$!
exec 3</run/greeting
register=$(grep -m 1 'wavry register' <&3)
login=$(as_user sh -c "$register --password-stdin" <<<'correct horse' | grep 'wavry login')
as_user sh -c "$login --password-stdin" <<<'correct horse' | grep 'Logged in as you' >/dev/null
kill "$up"
wait "$up"

setpriv --reuid wavry-relay --regid wavry-relay --clear-groups wavry-relay --config /etc/wavry/relay.toml identity
echo 'region = "mine"' >>/etc/wavry/relay.toml
dpkg --install /run/debs/wavry-relay_*.deb
[[ $(dpkg --remove "${packages[@]}") == *'keeping /var/lib/wavry-relay'* ]]
[[ -s /var/lib/wavry-relay/identity.json && ! -e /usr/bin/wavry-relay ]]
grep -q mine /etc/wavry/relay.toml
dpkg --purge "${packages[@]}"
if find /run/upper -name '*wavry*' ! -type c ! -path '*/cache/man/*' | grep .; then false; fi
