"""Machines to run an operator's commands on, as root, without touching this one.

Each has its own network, mounts, host name and processes. Its root is a tmpfs, with this machine's
/etc and /usr under a private layer. It ends, with all that runs on it, when its input is closed.
"""

import json
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.needs import lacking, need_namespaces, need_program

CHECKOUT = Path(__file__).resolve().parents[2]
PATIENCE = 150
PUBLIC = {"hub": "192.0.2.1", "alice": "192.0.2.2", "bob": "192.0.2.3", "gateway": "192.0.2.254"}

_BOOT = """
root=$1 name=$2 releases=$3; shift 3
mount -t tmpfs -o mode=755 none "$root"
cd "$root"
mkdir -p dev proc run tmp root old var/lib var/log var/tmp opt/cacd/releases
chmod 1777 tmp var/tmp
for each in etc usr bin sbin lib lib64; do
    if [ -L /$each ]; then
        cp -P /$each .
    elif [ -d /$each ]; then
        mkdir -p $each .layers/$each .work/$each
        mount -t overlay -o lowerdir=/$each,upperdir=.layers/$each,workdir=.work/$each none $each
    fi
done
for each in null zero urandom; do touch dev/$each; mount --bind /dev/$each dev/$each; done
ln -s /proc/self/fd dev/fd
ln -s fd/0 dev/stdin
mount -t proc none proc
for each in "$@"; do mkdir -p ".$each"; mount --bind -o ro "$each" ".$each"; done
mount --bind "$releases" opt/cacd/releases
pivot_root . old
umount --lazy /old
echo "$name" > /proc/sys/kernel/hostname
ip link set lo up
echo up
read -r _ || true
"""
_PATH = "/opt/bin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_MASQUERADE = """
echo 1 > /proc/sys/net/ipv4/ip_forward
nft -f - <<END
table ip nat {
    chain outbound { type nat hook postrouting priority srcnat; oifname "eth0" masquerade; }
}
END
"""


def need_machines():
    for kind in ("net", "mount", "pid", "uts"):
        need_namespaces(kind, "ip", "nft", "nsenter", "setpriv", "runuser", "useradd", "pivot_root")
    need_program("systemd-sysusers", "systemd")


class Machine:
    def __init__(self, stack, name, releases, shared):
        self.name = name
        self.variables = {"PATH": _PATH, "HOME": "/root"}
        root = stack.enter_context(tempfile.TemporaryDirectory())
        visible = {str(Path(each)) for each in (sys.base_prefix, sys.prefix, CHECKOUT, *shared)}
        words = ["unshare", "--net", "--mount", "--uts", "--pid", "--kill-child", "sh", "-ec"]
        words += [_BOOT, "boot", root, name, releases, *sorted(visible - {"/usr", "/usr/local"})]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        holder = stack.enter_context(subprocess.Popen(words, text=True, umask=0o022, **pipes))
        if holder.stdout.readline() != "up\n":
            lacking("namespaces", f"the right to mount a root ({holder.stderr.read().strip()})")
        self.pid = holder.pid
        python, stand_in = Path(sys.executable).resolve(), Path(__file__).with_name("systemctl.py")
        hosts = "".join(f"{address} {host}.example.net\n" for host, address in PUBLIC.items())
        self.run(f"""
            rm -f /etc/hosts /etc/resolv.conf
            printf '127.0.0.1 localhost\n{hosts}' > /etc/hosts
            mkdir -p /opt/bin /etc/systemd/system
            printf '#!/bin/sh\nexec {python} "$@"\n' > /opt/bin/python3
            printf '#!/bin/sh\nexec {python} -S {stand_in} "$@"\n' > /opt/bin/systemctl
            chmod +x /opt/bin/*
        """)

    def attempt(self, script, *, cwd="/", stdin=""):
        spaces = {"net": "net", "mount": "mnt", "uts": "uts", "pid": "pid_for_children"}
        words = ["nsenter", *(f"--{kind}=/proc/{self.pid}/ns/{at}" for kind, at in spaces.items())]
        words += ["bash", "-euo", "pipefail", "-c", f"cd {shlex.quote(str(cwd))}\n{script}"]
        options = {"env": self.variables, "timeout": PATIENCE, "umask": 0o022}
        return subprocess.run(words, input=stdin, capture_output=True, text=True, **options)

    def run(self, script, **options):
        result = self.attempt(script, **options)
        assert result.returncode == 0, f"on {self.name}: {script}\n{result.stdout}{result.stderr}"
        return result.stdout

    def json(self, command):
        return json.loads(self.run(f"{command} --json"))


class Network:
    """`PUBLIC`'s machines on a bridge, and carol behind the gateway's NAT. Nothing leads out."""

    def __init__(self, stack, releases, shared):
        switch = Machine(stack, "switch", releases, shared)
        switch.run("ip link add name lan up type bridge")
        self.machines = {
            name: Machine(stack, name, releases, shared) for name in (*PUBLIC, "carol")
        }
        for name, address in PUBLIC.items():
            _wire(switch, name, self.machines[name], address)
            switch.run(f"ip link set {name} master lan up")
        gateway, carol = self.machines["gateway"], self.machines["carol"]
        _wire(gateway, "inside", carol, "198.51.100.2")
        gateway.run("ip address add 198.51.100.1/24 dev inside; ip link set inside up")
        gateway.run(_MASQUERADE)
        carol.run("ip route add 192.0.2.0/24 via 198.51.100.1")


def _wire(near, port, far, address):
    """From outside the machines' process spaces, since it names the far one by its process."""
    words = ["nsenter", f"--net=/proc/{near.pid}/ns/net", "ip", "link", "add", "name", port]
    subprocess.run([*words, "type", "veth", "peer", "eth0", "netns", str(far.pid)], check=True)
    far.run(f"ip address add {address}/24 dev eth0; ip link set eth0 up")
