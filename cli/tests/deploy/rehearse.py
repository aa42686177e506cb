#!/usr/bin/python3 -B
"""Runs the command lines, variables and mounts that the files in deploy/ give, on the real programs.

Usage: rehearse.py PROGRAMS units|compose|kubernetes
"""

import json
import re
import shlex
import shutil
import signal
import sys
from pathlib import Path

import stage
import yaml
from stage import HOST, WORK, Box, device, folder, log_in, run, status, stream, until

DEPLOY = Path(__file__).resolve().parents[3] / "deploy"
HOST6, CALLERS6 = "2001:db8::1", ["2001:db8:100::1", "2001:db8:200::1"]
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
IMAGE_USER = int(re.search(r"^USER (\d+)", DOCKERFILE, re.MULTILINE)[1])
IMAGE_ENV = dict(re.findall(r"^ENV (\w+)=(.*)", DOCKERFILE, re.MULTILINE))
IMAGE_FOLDERS = re.search(r"install -d .* -g \d+ (.*)", DOCKERFILE)[1].split()


def system_calls(name):
    if not name.startswith("@"):
        return {name}
    words = [line.strip() for line in run("systemd-analyze", "syscall-filter", name).splitlines()[1:]]
    return set().union(*(system_calls(word) for word in words if word and not word.startswith("#")))


class Unit(Box):
    """A service, traced."""

    def __init__(self, name, user, instance="", drop_in=""):
        text = (DEPLOY / f"systemd/{name}.service").read_text() + drop_in
        self.lines = re.findall(r"^(\w+)=(.*)", text.replace("%i", instance), re.MULTILINE)
        name += instance
        env = dict(it.split("=", 1) for it in self.values("Environment"))
        for path in self.values("EnvironmentFile"):
            env.update(re.findall(r"^(\w+)=(.*)", Path(path).read_text(), re.MULTILINE))
        [state], [credential] = self.values("StateDirectory"), self.values("LoadCredential")
        prefix, secrets = credential.split(":")
        credentials = folder(f"credentials/{name}")
        for secret in Path(secrets).glob("*"):
            shutil.copyfile(secret, credentials / f"{prefix}_{secret.name}")
        super().__init__(name, user, env, [
            (folder(f"state/{state}", user), f"/var/lib/{state}", True),
            (credentials, f"/run/credentials/{name}.service", False),
        ])

    def values(self, key):
        return [value for name, value in self.lines if name == key]

    def up(self):
        for line in self.values("ExecStartPre"):
            self.run(*shlex.split(line.replace("/usr/bin/", f"{WORK}/bin/")))
        argv = shlex.split(self.values("ExecStart")[-1].replace("/usr/bin/", f"{WORK}/bin/"))
        self.mounts.append((folder("traces"), "/run/traces", True))
        trace = ["strace", "-D", "-f", "-qq", "-o", f"/run/traces/{self.name}"]
        self.supervised().start(argv, outside=trace, inside=["unshare", "--map-current-user"])
        self.notifies("READY=1")
        return self

    def down(self):
        if self.values("ExecReload"):
            self.process.send_signal(signal.SIGHUP)
            self.notifies("STATUS=Reloaded")
        self.is_fed()
        self.stop()
        self.notifies("STOPPING=1")
        trace = (WORK / "traces" / self.name).read_text()
        trace = trace[re.search(r'^\d+ +execve\("[^"]*/wavry', trace, re.MULTILINE).start():]
        allowed = set()
        for line in self.values("SystemCallFilter"):
            calls = set().union(*map(system_calls, line.lstrip("~").split()))
            allowed = allowed - calls if line.startswith("~") else allowed | calls
        made = set(re.findall(r"^\d+ +(\w+)\(", trace, re.MULTILINE))
        families = set(re.findall(r" socket\((\w+)", trace))
        print(f"{self.name}: {len(made)} system calls, {sorted(families)}")
        assert "socket" in made and made <= allowed, made - allowed
        assert families <= set(self.values("RestrictAddressFamilies")[0].split()), families
        forbidden = r'.*(?:PROT_WRITE\|PROT_EXEC|mprotect\(.*PROT_EXEC|CLONE_NEW|EROFS|"/dev/(?!null|u?random)).*'
        assert not re.findall(forbidden, trace), re.findall(forbidden, trace)


def configure(example, name, **settings):
    """Turns on lines of an example, with the example's value where none is given."""
    text = (DEPLOY / "config" / example).read_text()
    for key, value in settings.items():
        text, count = re.subn(rf"^#({key} ?= ?)(.*)", lambda it, value=value: it[1] + (value or it[2]), text, flags=re.MULTILINE)
        assert count == 1, key
    Path("/etc/wavry", name).write_text(text)


def units():
    Path("/etc/wavry/secrets/relay").mkdir(parents=True, exist_ok=True)
    configure("master.toml", "master.toml")
    configure("wavry.toml", "wavry.toml")
    configure("host.env", "host-desk.env", WAVRY_TCP=None)

    master = Unit("wavry-master", 901).up()

    def ask(*argv):
        return master.run("wavry-master", "--config", "/etc/wavry/master.toml", *argv)

    url = ask("url")
    Path("/etc/wavry/secrets/relay/enroll.token").write_text(ask("enroll"))
    configure("relay.toml", "relay.toml", master=json.dumps(url), enroll_token_file=None)
    relay = Unit("wavry-relay", 902, drop_in=(DEPLOY / "systemd/self-update.conf").read_text()).up()
    until("the relay", lambda: status("127.0.0.1", 9744, "/readyz") == 200)
    host, laptop = Unit("wavry-host@", 903, "desk"), device("laptop")
    log_in(laptop, url, invitation(master, ask("url", "--local"), "/var/lib/wavry-master/admin.token"))
    laptop.run("wavry", "device", "approve", log_in(host, url))
    host.up()
    stream(laptop)
    for unit in [host, relay, master]:
        unit.down()

    one_box = Unit("wavry", 904).up()
    url, invite = re.search(r"--master '(.*)' --invite (\w+)", one_box.log.read_text()).groups()
    use(url, url, invite)
    one_box.down()


def invitation(box, url, token_file):
    admin = ["wavry", "admin", "--master", url, "--token-file", token_file, "--json"]
    return json.loads(box.run(*admin, "invites", "add"))["invite"]


def use(host_url, client_url, invite):
    desk, phone = device("desk"), device("phone")
    log_in(desk, host_url, invite)
    desk.run("wavry", "device", "approve", log_in(phone, client_url))
    desk.start(["wavry", "host", "--name", "desk", "--tcp", "22"])
    until("the host", lambda: "Offering" in desk.log.read_text())
    stream(phone)
    desk.stop()


def compose():
    project = folder("project")
    run(shutil.copy(DEPLOY / "compose-init", project), HOST)
    variables = dict(re.findall(r"(\w+)=(.*)", (project / ".env").read_text()))
    text = re.sub(r"\$\{(\w+):\?.*?\}", lambda it: variables[it[1]], (DEPLOY / "compose.yaml").read_text())
    file = yaml.safe_load(text)
    services = file["services"]
    for volume in (it for service in services.values() for it in service["volumes"]):
        assert (DEPLOY / volume.split(":")[0]).exists() or volume.split(":")[0] in file["volumes"], volume

    def secret(name):
        return project / file["secrets"][name]["file"]

    postgres = services["postgres"]["environment"]
    stage.Postgres(postgres["POSTGRES_USER"], secret(Path(postgres["POSTGRES_PASSWORD_FILE"]).name))
    for family in ["ip", "ip6"]:
        run("nft", f"add table {family} nat; add chain {family} nat out {{ type nat hook output priority -100; }}")
    for address in [HOST6, *CALLERS6]:
        run("ip", "address", "add", address, "dev", "lo", "nodad")
    # Docker translates IPv6 only into a network that has it.
    default = file["networks"].get("default", {})
    subnet6 = default.get("enable_ipv6") and default["ipam"]["config"][0]["subnet"]

    def up(name):
        service, mounts = services[name], [(folder(f"secrets/{name}"), "/run/secrets", False)]
        for it in service.get("secrets", []):
            shutil.copy(secret(it), mounts[0][0] / it)
        for source, target, *mode in (it.split(":") for it in service["volumes"]):
            mounts.append((folder(source, IMAGE_USER if target in IMAGE_FOLDERS else 0), target, not mode))
        address = stage.network(name)
        for outer, inner, protocol in (re.split("[:/]", it) for it in service.get("ports", [])):
            run("nft", f"add rule nat out ip daddr {HOST} {protocol} dport {outer} dnat to {address}:{inner}")
            if subnet6:
                target = f"[{stage.add_ipv6(name, subnet6)}]:{inner}"
                run("nft", f"add rule ip6 nat out ip6 daddr {HOST6} {protocol} dport {outer} dnat to {target}")
        box = Box(name, IMAGE_USER, {**IMAGE_ENV, **service["environment"]}, mounts, name)
        return settle(box.start(service["command"]))

    def settle(box):
        if check := services[box.name].get("healthcheck"):
            until(f"{box.name} to be healthy", lambda: box.succeeds(check["test"][1:]))
        else:
            assert box.process.wait(stage.PATIENCE) == 0
        return box

    master, enroll, relay = map(up, ["master", "enroll", "relay"])
    assert status("master", 9743, "/metrics") == status("relay", 9744, "/metrics") == 200
    # A second `up` makes a new token, for a relay that is enrolled already.
    relay.stop()
    for box in [enroll, relay]:
        settle(box.start(services[box.name]["command"]))
    until("the relay to register again", lambda: relay.log.read_text().count("registered with") == 2)
    url, local = master.run("wavry-master", "url"), master.run("wavry-master", "url", "--local")
    use(url, url, invitation(master, local, master.env["WAVRY_TOKEN_FILE"]))
    for caller in CALLERS6:
        login = json.dumps({"email": "nobody@example.com", "password": "a wrong guess"})
        run("curl", "--silent", "--insecure", "--interface", caller, "--json", login, f"https://[{HOST6}]:7443/v1/auth/login")
    token = master.run("cat", master.env["WAVRY_TOKEN_FILE"])
    audit = run("curl", "--silent", "--insecure", "--oauth2-bearer", token, f"https://{HOST}:7443/v1/admin/audit?event=login_failure")
    assert len({it["address"] for it in json.loads(audit)["items"]}) == len(CALLERS6), audit
    relay.stop()
    master.stop()


def pod(manifest, name, secret, net=None):
    """Starts the pod's one container, after its init containers."""
    spec = next(yaml.safe_load_all((DEPLOY / "kubernetes" / manifest).read_text()))["spec"]["template"]["spec"]
    assert spec.get("hostNetwork", False) == (net is None)
    group, volumes = spec["securityContext"]["fsGroup"], {}
    for volume in spec["volumes"]:
        path = volumes[volume["name"]] = folder(f"{name}/{volume['name']}", group if "emptyDir" in volume else 0)
        for key, value in secret.items() if "secret" in volume else []:
            (path / key).write_text(value)
            (path / key).chmod(volume["secret"]["defaultMode"])
            shutil.chown(path / key, 0, group)

    def box(container):
        env, fields = dict(IMAGE_ENV), {"spec.nodeName": "node-1", "status.hostIP": HOST}
        for it in container.get("env", []):
            value = it.get("value") or fields[it["valueFrom"]["fieldRef"]["fieldPath"]]
            env[it["name"]] = re.sub(r"\$\((\w+)\)", lambda it: env[it[1]], value)
        mounts = [(volumes[it["name"]], it["mountPath"], not it.get("readOnly")) for it in container["volumeMounts"]]
        context = {**spec["securityContext"], **container["securityContext"]}
        return Box(name, context["runAsUser"], env, mounts, net, context["capabilities"].get("add", []))

    for container in spec.get("initContainers", []):
        box(container).run(*container["command"])
    [container] = spec["containers"]
    started = box(container).supervised().start(container["command"])
    ports = {it["name"]: it["containerPort"] for it in container["ports"]}

    def probe(kind):
        request = container[f"{kind}Probe"]["httpGet"]
        return status(net or HOST, ports[request["port"]], request["path"]) == 200

    started.probe = probe
    return started


def kubernetes():
    secret = {
        "master.toml": 'database_url = "postgres://wavry@postgres/wavry"\npublic_url = "https://one:7443"\n',
        "database.password": "p@ss +%41&/#?\n",
        "storage.key": "5a" * 32,
    }
    (WORK / "password").write_text(secret["database.password"])
    postgres = stage.Postgres("wavry", WORK / "password")
    for name in ["one", "two"]:
        stage.network(name)
    replicas = one, two = [pod("master.yaml", name, secret, name) for name in ["one", "two"]]
    until("both replicas", lambda: all(it.probe("readiness") for it in replicas))
    url = two.run("wavry-master", "url")
    relay = pod("relay.yaml", "relay", {"node-1.toml": f'master = "{url}"\n', "node-1.token": two.run("wavry-master", "enroll")})
    until("the relay", lambda: relay.probe("readiness") and relay.probe("liveness"))
    two.run("wavry-master", "recover-admin")
    use(url, url.replace("//one", "//two"), invitation(two, url, "/var/lib/wavry/admin.token"))

    postgres.box.process.send_signal(signal.SIGINT)
    postgres.box.process.wait(stage.PATIENCE)
    one.notifies("STATUS=Not ready: the database does not answer")
    one.is_fed()
    assert one.probe("liveness")
    postgres.start()
    until("both replicas again", lambda: all(it.probe("readiness") for it in replicas))
    for box in [relay, one, two]:
        box.stop()


if __name__ == "__main__":
    stage.build(sys.argv[1])
    try:
        {"units": units, "compose": compose, "kubernetes": kubernetes}[sys.argv[2]]()
    except BaseException:
        for log in folder("logs").iterdir():
            print(f"--- {log.name}\n{log.read_text()}", file=sys.stderr)
        raise
