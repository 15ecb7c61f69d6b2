"""Starting Lab Streaming Layer on this machine alone."""

import configparser
import os
from pathlib import Path
from types import ModuleType

from bcinet.errors import InputError, import_extra, one_line

_THIS_MACHINE = {
    "ports": {"IPv6": "disable"},
    "multicast": {
        "ResolveScope": "machine",
        "MachineAddresses": "{127.0.0.1}",
        "ListenAddress": "127.0.0.1",
        "Interfaces": "{127.0.0.1}",
    },
    "lab": {"KnownPeers": "{127.0.0.1}"},
    # Its log would bury bcinet's own messages.
    "log": {"level": "-3"},
}
# What the user's other programs share, without which their streams are not found.
_PORTS = ("MulticastPort", "BasePort", "PortRange")
_FILES = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")

# The names of a decoder's outlets.
PROBABILITIES, COMMANDS = "bcinet probabilities", "bcinet commands"


def _users_settings() -> configparser.ConfigParser:
    """From the file that LSL would read."""
    settings = configparser.ConfigParser(interpolation=None, strict=False)
    paths = [Path(name).expanduser() for name in (os.environ.get("LSLAPICFG", ""), *_FILES)]
    for path in filter(Path.is_file, paths):
        try:
            settings.read_string(
                "\n".join(map(str.strip, path.read_text("utf-8-sig").splitlines()))
            )
            # Settings that LSL cannot read make it fall back to the whole network.
            if not all(0 < settings.getint("ports", key, fallback=1) < 2**16 for key in _PORTS):
                raise ValueError("a port must lie between 1 and 65535")
        except (configparser.Error, ValueError) as error:
            raise InputError(
                f"LSL's settings in {path} cannot be read ({one_line(error)}). Mend or remove them."
            ) from error
        break
    return settings


def local_settings() -> str:
    users, sections = _users_settings(), {name: dict(keys) for name, keys in _THIS_MACHINE.items()}
    if session := users.get("lab", "SessionID", fallback=""):
        sections["lab"]["SessionID"] = session
    for key in _PORTS:
        if users.has_option("ports", key):
            sections["ports"][key] = str(users.getint("ports", key))
    return "".join(
        f"[{name}]\n" + "".join(f"{key} = {value}\n" for key, value in keys.items())
        for name, keys in sections.items()
    )


def library(network: bool) -> ModuleType:
    """pylsl. LSL reads its settings once, so the first call in a process decides."""
    try:
        pylsl = import_extra("pylsl", "live", "Lab Streaming Layer")
    except RuntimeError as error:
        raise InputError(
            "pylsl does not find the library liblsl, which its package lacks on some machines. "
            "Install liblsl, and name its file in the variable PYLSL_LIB."
        ) from error
    if not network:
        try:
            pylsl.set_config_content(local_settings())
        except NotImplementedError as error:
            raise InputError(
                "This liblsl is too old to be kept to this machine. Upgrade it, or pass --network."
            ) from error
    return pylsl
