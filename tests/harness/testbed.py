"""Separate machines on one Linux host: a network namespace for each party, and faults between them."""

import os
import shutil
import subprocess
import tempfile
import time
from contextlib import AbstractContextManager
from pathlib import Path

from msgspec.structs import replace

from dmac_protocol.network import load_network, save_network

PORT = 7000


def unavailable() -> str | None:
    """Why namespaces cannot be made here, or None."""
    missing = [tool for tool in ("ip", "nft", "tcpdump", "vde_switch", "wirefilter") if not shutil.which(tool)]
    if missing:
        return f"network tests need {', '.join(missing)}"
    name = f"dmac-probe-{os.getpid()}"
    if subprocess.run(["ip", "netns", "add", name], capture_output=True).returncode:
        return "network namespaces cannot be made here; they need root"
    subprocess.run(["ip", "netns", "del", name], check=True)
    return None


def _run(*command: str, stdin: str | None = None) -> None:
    subprocess.run(command, input=stdin, text=True, check=True, timeout=60)


class Testbed(AbstractContextManager["Testbed"]):
    """So many hosts on one switch. Nothing leads outside.

    Host k is called hostK, and has the addresses 10.77.0.(k+1) and fd77::(k+1).
    """

    __test__ = False  # Or pytest takes it for a test, by its name.

    def __init__(self, size: int) -> None:
        self.switch = f"dmac-{os.getpid()}-{os.urandom(2).hex()}"
        self.hosts = [f"{self.switch}-{k}" for k in range(size)]
        self._helpers: list[subprocess.Popen[bytes]] = []
        self._scratch = Path(tempfile.mkdtemp(prefix="dmac-testbed-"))

    def __enter__(self) -> "Testbed":
        try:
            self._build()
        except BaseException:
            self.__exit__()
            raise
        return self

    def _build(self) -> None:
        _run("ip", "-batch", "-", stdin="".join(f"netns add {name}\n" for name in (self.switch, *self.hosts)))
        self._ip(self.switch, "link add lan type bridge", "link set lan up")
        numbers = range(len(self.hosts))
        for k, host in enumerate(self.hosts):
            self._ip(
                self.switch,
                f"link add port{k} type veth peer name eth0 address {self._mac(k)} netns {host}",
                f"link set port{k} master lan up",
            )
            self._ip(
                host,
                f"addr add {self.ipv4(k)}/24 dev eth0",
                f"addr add {self.ipv6(k)}/64 dev eth0 nodad",
                "link set eth0 up",
                "link set lo up",
                *(f"neigh add {self.ipv4(j)} lladdr {self._mac(j)} dev eth0" for j in numbers if j != k),
            )
            names = Path("/etc/netns", host)
            names.mkdir(parents=True)
            (names / "hosts").write_text("".join(f"{self.ipv4(j)} host{j}\n" for j in numbers))
            (names / "resolv.conf").write_text("nameserver 127.0.0.1\n")

    def __exit__(self, *_: object) -> None:
        for helper in reversed(self._helpers):
            helper.kill()
            helper.communicate()
        for name in (*self.hosts, self.switch):
            subprocess.run(["ip", "netns", "del", name], capture_output=True)
            shutil.rmtree(Path("/etc/netns", name), ignore_errors=True)
        shutil.rmtree(self._scratch)

    @staticmethod
    def _ip(namespace: str, *commands: str) -> None:
        _run("ip", "-n", namespace, "-batch", "-", stdin="\n".join(commands) + "\n")

    @staticmethod
    def _mac(k: int) -> str:
        return f"02:77:00:00:00:{k + 1:02x}"

    @staticmethod
    def ipv4(k: int) -> str:
        return f"10.77.0.{k + 1}"

    @staticmethod
    def ipv6(k: int) -> str:
        return f"fd77::{k + 1}"

    def on(self, k: int | None) -> list[str]:
        """What to put before a command so that it runs on host k, or on the switch."""
        return ["ip", "netns", "exec", self.switch if k is None else self.hosts[k]]

    def assign_hosts(self, system: Path) -> dict[str, list[str]]:
        """Move the coordinator to host 0 and each agent to its own. Returns each party's command prefix."""
        network = load_network(system)
        agents = [replace(member, address=f"{self.ipv4(k)}:{PORT}") for k, member in enumerate(network.agents, 1)]
        coordinator = replace(network.coordinator, address=f"{self.ipv4(0)}:{PORT}")
        save_network(system, replace(network, agents=agents, coordinator=coordinator))
        return {name: self.on(k) for k, name in enumerate(["coordinator", *network.ids])}

    def filter(self, k: int, rule: str) -> None:
        """Apply an nftables rule, or none, to what host k receives, in place of the last one."""
        chain = f"chain input {{\ntype filter hook input priority 0\n{rule}\n}}"
        _run(*self.on(k), "nft", "-f", "-", stdin=f"flush ruleset\ntable inet faults {{\n{chain}\n}}\n")

    def delay(self, milliseconds: float, jitter: float) -> None:
        """Delay every packet between two hosts by this much, half of it on each one's link."""
        quiet = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        for k in range(len(self.hosts)):
            self._ip(
                self.switch,
                *(f"tuntap add {side}{k} mode tap" for side in ("near", "far")),
                f"link add line{k} type bridge",
                f"link set line{k} up",
                f"link set port{k} master line{k}",
                f"link set near{k} master line{k} up",
                f"link set far{k} master lan up",
            )
            plug = self._scratch / str(k)
            hub = ["vde_switch", "--hub", "--tap", f"near{k}", "--sock", str(plug)]
            self._helpers.append(subprocess.Popen([*self.on(None), *hub], **quiet))
            deadline = time.monotonic() + 10
            while not (plug / "ctl").exists() and time.monotonic() < deadline:
                time.sleep(0.01)
            wire = ["wirefilter", "-v", f"{plug}:tap://far{k}", "-d", f"{milliseconds / 2}+{jitter / 2}"]
            self._helpers.append(subprocess.Popen([*self.on(None), *wire], **quiet))
