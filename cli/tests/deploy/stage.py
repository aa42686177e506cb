"""A machine in namespaces, on which a program runs confined much as systemd or an engine would."""

import glob
import ipaddress
import json
import os
import shlex
import shutil
import socket
import subprocess
import threading
import time
import urllib.error
import urllib.request
from pathlib import Path

HOST = "10.99.0.1"
WORK = Path("/run/work")
PATH = f"{WORK}/bin:/usr/sbin:/usr/bin"
NOBODY = 65534
PATIENCE = 90


def run(*argv, **options):
    argv = list(map(str, argv))
    done = subprocess.run(argv, text=True, capture_output=True, timeout=PATIENCE, check=False, **options)
    assert done.returncode == 0, f"{argv}: {done.stdout}{done.stderr}"
    return done.stdout


def until(what, look):
    deadline = time.monotonic() + PATIENCE
    while not (found := look()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.05)
    return found


def build(programs):
    """Covers /run, /etc and /var/lib, so that nothing outlasts this process."""
    assert os.getpid() == 1, "run this through cargo test, which gives it namespaces"
    os.umask(0o022)
    run("mount", "-t", "tmpfs", "-o", "mode=0755", "none", "/run")
    run("mount", "-t", "tmpfs", "-o", "mode=0755", "none", "/var/lib")
    layers = f"lowerdir=/etc,upperdir={folder('etc')},workdir={folder('overlay')}"
    run("mount", "-t", "overlay", "-o", layers, "none", "/etc")
    for name in ["wavry", "wavry-relay", "wavry-master"]:
        (folder("bin") / name).touch()
        run("mount", "--bind", Path(programs, name), WORK / "bin" / name)
    os.environ.clear()
    os.environ["PATH"] = PATH
    Path("/etc/hosts").write_text("127.0.0.1 localhost\n")
    script = f"link set lo up\nlink add lan type bridge\naddress add {HOST}/24 dev lan\nlink set lan up\n"
    run("ip", "-batch", "-", input=script)


def folder(name, owner=0):
    path = WORK / name
    if not path.exists():
        path.mkdir(parents=True)
        os.chown(path, owner, owner)
    return path


def network(name):
    """Makes a network namespace that `name` resolves to, and returns its address."""
    run("ip", "netns", "add", name)
    number = len(os.listdir("/run/netns")) + 1
    address = f"10.99.0.{number}"
    run("ip", "link", "add", f"v{number}", "up", "master", "lan", "type", "veth", "peer", "eth0", "netns", name)
    script = f"link set lo up\naddress add {address}/24 dev eth0\nlink set eth0 up\nroute add default via {HOST}\n"
    run("ip", "-n", name, "-batch", "-", input=script)
    with open("/etc/hosts", "a") as hosts:
        hosts.write(f"{address} {name}\n")
    return address


def add_ipv6(name, subnet):
    """Gives the namespace `name` an address in `subnet`, whose first is the bridge's, and returns it."""
    hosts = ipaddress.ip_network(subnet)
    address = hosts[len(os.listdir("/run/netns")) + 1]
    run("ip", "address", "replace", f"{hosts[1]}/{hosts.prefixlen}", "dev", "lan", "nodad")
    script = f"address add {address}/{hosts.prefixlen} dev eth0 nodad\nroute add ::/0 via {hosts[1]}\n"
    run("ip", "-n", name, "-batch", "-", input=script)
    return address


def status(address, port, path):
    try:
        return urllib.request.urlopen(f"http://{address}:{port}{path}", timeout=PATIENCE).status
    except urllib.error.HTTPError as refusal:
        return refusal.code
    except OSError:
        return None


class Box:
    """A user with no capability, on a system that is read-only but for its `mounts`."""

    def __init__(self, name, user, env, mounts, net=None, capabilities=()):
        self.name, self.user, self.env, self.mounts, self.net = name, user, env, mounts, net
        self.capabilities = "-all" + "".join(f",+{it.lower()}" for it in capabilities)
        self.log = folder("logs") / name
        self.notices = []

    def command(self, argv, outside=(), inside=()):
        steps = []
        for source, target, writable in self.mounts:
            os.makedirs(target, exist_ok=True)
            steps.append(["mount", "--bind", "-o", "rw" if writable else "ro", source, target])
        steps += [["mount", "-o", "remount,bind,ro", it] for it in ["/", "/etc", "/run", "/var/lib"]]
        steps.append(["mount", "-t", "proc", "-o", "subset=pid,hidepid=invisible", "none", "/proc"])
        user = [f"--reuid={self.user}", f"--regid={self.user}", "--clear-groups", "--no-new-privs"]
        env = [f"{name}={value}" for name, value in {"PATH": PATH, **self.env}.items()]
        steps.append(["exec", *outside, "setpriv", *user, f"--bounding-set={self.capabilities}",
                      *inside, "env", "-C", "/", *env, *argv])
        script = " && ".join(shlex.join(map(str, step)) for step in steps)
        enter = ["nsenter", f"--net=/run/netns/{self.net}"] if self.net else []
        return [*enter, "unshare", "--mount", "sh", "-c", script]

    def run(self, *argv):
        return run(*self.command(argv)).strip()

    def succeeds(self, argv):
        return subprocess.run(self.command(argv), capture_output=True, check=False).returncode == 0

    def start(self, argv, **wrappers):
        log = self.log.open("a")
        self.process = subprocess.Popen(self.command(argv, **wrappers), stdout=log, stderr=log)
        return self

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE) == 0, self.name

    def supervised(self):
        """Gives it a notification socket and a watchdog."""
        path = folder("notify") / self.name
        listener = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        listener.bind(str(path))
        path.chmod(0o777)
        self.env = {**self.env, "NOTIFY_SOCKET": path, "WATCHDOG_USEC": 2_000_000}

        def listen():
            while True:
                self.notices += listener.recv(4096).decode().splitlines()

        threading.Thread(target=listen, daemon=True).start()
        return self

    def notifies(self, start, times=1):
        def count():
            return sum(line.startswith(start) for line in self.notices)

        until(f"{start} from {self.name}", lambda: count() >= times)

    def is_fed(self):
        self.notifies("WATCHDOG=1", self.notices.count("WATCHDOG=1") + 2)


class Postgres:
    """A server named `postgres` that asks for a password."""

    def __init__(self, user, password_file):
        self.bin = Path(max(glob.glob("/usr/lib/postgresql/*/bin")))
        home = folder("postgres", NOBODY)
        shutil.copyfile(password_file, home / "password")
        network("postgres")
        self.box = Box("postgres", NOBODY, {"PGDATA": "/var/lib/pg/data"}, [(home, "/var/lib/pg", True)], "postgres")
        self.box.run(self.bin / "initdb", "--username", user, "--pwfile", "/var/lib/pg/password",
                     "--auth", "scram-sha-256", "--encoding", "UTF8", "--no-locale", "--no-sync")
        run(*self.box.command([self.bin / "postgres", "--single", "postgres"]), input=f"CREATE DATABASE {user}")
        with open(home / "data/pg_hba.conf", "a") as access:
            access.write("host all all all scram-sha-256\n")
        self.start()

    def start(self):
        self.box.start([self.bin / "postgres", "-h", "*", "-k", "", "-c", "fsync=off"])
        until("PostgreSQL", lambda: self.box.succeeds([self.bin / "pg_isready", "-h", "127.0.0.1"]))


def log_in(box, url, invite=None):
    """Logs in the device whose home is in `box`, registering first if there is an invitation."""
    account = ["--master", url, "--email", "ada@example.com", "--password-stdin"]
    if invite:
        run(*box.command(["wavry", "register", *account, "--username", "ada", "--invite", invite]), input="correct horse\n")
    return json.loads(run(*box.command(["wavry", "login", *account, "--json"]), input="correct horse\n"))["device_id"]


def device(name):
    home = folder(f"homes/{name}", NOBODY)
    return Box(name, NOBODY, {"WAVRY_HOME": "/var/lib/home"}, [(home, "/var/lib/home", True)])


def stream(laptop):
    """Sends bytes through the relay to port 22 of the host `desk`, and back."""
    with socket.create_server(("127.0.0.1", 22)) as server:
        laptop.start(["wavry", "connect", "desk", "--relay-only", "--tcp", "2222:22", "--json"])
        until("the tunnel", lambda: '"connected"' in laptop.log.read_text())
        server.settimeout(PATIENCE)
        with socket.create_connection(("127.0.0.1", 2222), PATIENCE) as near:
            near.sendall(b"x" * 20_000)
            with server.accept()[0] as far:
                far.sendall(far.recv(20_000, socket.MSG_WAITALL))
                assert near.makefile("rb").read(20_000) == b"x" * 20_000
        laptop.stop()
