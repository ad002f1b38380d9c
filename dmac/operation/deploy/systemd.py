"""systemd units for the parties whose folders are on this machine."""

from pathlib import Path

from dmac.operation.deploy.naming import host_name, party_command
from dmac.operation.launch import dmac_command
from dmac_protocol.errors import DmacError
from dmac_protocol.layout import KEY_FILE, agent_folder, coordinator_folder
from dmac_protocol.network import Network

_UNIT = """\
[Unit]
Description=diff-dmac {name}
Wants=network-online.target time-sync.target
After=network-online.target time-sync.target

[Service]
Type=exec
User={user}
ExecStart={command}
{restart}
UMask=0077
NoNewPrivileges=yes
ProtectSystem=strict
ReadWritePaths={folder}

[Install]
WantedBy=multi-user.target
"""
_AFTER_A_RUN = """\
# A killed process comes back and resumes. One that ends with a reason does not.
Restart=on-abnormal
RestartSec=1"""
_IN_SERVICE = "Restart=always\nRestartSec=5\nWatchdogSec=120\nNotifyAccess=main"
_CLOCK = " Enable systemd-time-wait-sync or chrony-wait too, so that they start only once the clock is set."


def _quoted(word: str) -> str:
    for special, escaped in (("\\", "\\\\"), ('"', '\\"'), ("\n", "\\n"), ("%", "%%")):
        word = word.replace(special, escaped)
    return f'"{word}"'


def files(system: Path, network: Network, service: bool) -> tuple[dict[str, str], str]:
    """The units by file name, and advice on using them."""
    parties: list[tuple[str, Path, str | None]] = [("coordinator", coordinator_folder(system), None)]
    parties += [(host_name(name), agent_folder(system, name), name) for name in network.ids]
    units = {}
    for name, folder, agent_id in parties:
        if not (folder / KEY_FILE).exists():
            continue
        command = dmac_command(*party_command(str(system), agent_id, service))
        units[f"dmac-{name}.service"] = _UNIT.format(
            name=name,
            user=folder.stat().st_uid,
            command=" ".join(_quoted(word).replace("$", "$$") for word in command),
            restart=_IN_SERVICE if service else _AFTER_A_RUN,
            folder=_quoted(str(folder)),
        )
    if not units:
        raise DmacError(f"{system}: no party's key is here; run this on the machine where `dmac keygen` ran")
    use = "`systemctl enable --now` starts each for good" if service else "each `systemctl start` takes part in one run"
    advice = f"Copy them to /etc/systemd/system; then {use}."
    if service:
        advice += _CLOCK
    return units, advice
