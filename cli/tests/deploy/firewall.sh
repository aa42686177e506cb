#!/usr/bin/env bash
# Loads the firewall on a server, and calls that server from a second namespace.
set -euo pipefail
(($$ == 1)) || { echo "run this through cargo test, which gives it namespaces" >&2 && exit 2; }
trap 'echo "failed at line $LINENO: $BASH_COMMAND" >&2' ERR

mount -t tmpfs none /run
ip netns add far
ip link add near type veth peer far netns far
ip address add 10.99.0.1/24 dev near
ip -n far address add 10.99.0.2/24 dev far
ip link set lo up
ip link set near up
ip -n far link set far up

# An operator's own table, which turns tracking on and must outlast ours.
nft 'add table inet own; add chain inet own in { type filter hook input priority 0; }; add rule inet own in ct state established accept'
nft --check --file deploy/firewall/wavry.nft
nft --file deploy/firewall/wavry.nft
nft --file deploy/firewall/wavry.nft
nft list table inet own >/dev/null

exec 3< <(
  /usr/bin/python3 -I -c '
import select, socket
tcp = [socket.create_server(("", port)) for port in (22, 2222, 7443, 9743, 9744)]
udp = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(2)]
for it, port in zip(udp, (7444, 7445)):
    it.bind(("", port))
print(flush=True)
while True:
    for it in select.select(udp, [], [])[0]:
        it.sendto(*it.recvfrom(100))'
)
read -r <&3
connects() { ip netns exec far timeout "${2:-60}" bash -c ": </dev/tcp/10.99.0.1/$1"; }
tracked_after_200_sources() {
  ip netns exec far /usr/bin/python3 -I -c '
import socket, sys
for it in [socket.socket(type=socket.SOCK_DGRAM) for _ in range(200)]:
    it.settimeout(60)
    it.sendto(b"x", ("10.99.0.1", int(sys.argv[1])))
    it.recv(1)' "$1" && cat /proc/sys/net/netfilter/nf_conntrack_count
}

[[ $(tracked_after_200_sources 7444) == 0 ]]
[[ $(tracked_after_200_sources 7445) == 200 ]]
for port in 22 2222 7443; do connects "$port"; done
for port in 9743 9744; do
  if connects "$port" 0.5; then false; fi
  : </dev/tcp/127.0.0.1/$port
done
nft 'add element inet wavry monitors4 { 10.99.0.2 }'
connects 9744
