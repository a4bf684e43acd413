"""What the EPICS_CA_* variables say, and what is amiss in them. Nothing is sent from here."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Final, Self

from records.ca import ClientSettings, SettingsError
from records.ca.settings import LOOPBACK, SERVER_PORT, Address, address_list, port_setting

_LISTS: Final = ("EPICS_CA_ADDR_LIST", "EPICS_CA_NAME_SERVERS")


def show(address: Address) -> str:
    return f"{address[0]}:{address[1]}"


@dataclass(frozen=True)
class ClientEnvironment:
    """The settings that a client would take from the environment, and the mistakes in them."""

    client: ClientSettings
    port: int
    implied: Address | None  # searched by iocsuite's clients, but not by base's
    broadcasts_unasked: bool  # base's clients broadcast, and the doctor does not
    problems: tuple[str, ...]

    @classmethod
    def read(cls, environ: Mapping[str, str]) -> Self:
        """Entries that cannot be used are reported and left out, as base does. Raises SettingsError."""
        port = port_setting(environ, "EPICS_CA_SERVER_PORT", default=SERVER_PORT)
        usable, problems = dict(environ), []
        for name in _LISTS:
            text, entries = environ.get(name, ""), []
            if "," in text:
                problems.append(f"{name} has a comma; base's clients want spaces between entries")
            for entry in text.replace(",", " ").split():
                try:
                    address_list({name: entry}, name, port)
                    entries.append(entry)
                except SettingsError as error:
                    problems.append(str(error))
            usable[name] = " ".join(entries)
        client = ClientSettings.from_environment(usable)
        named = address_list(usable, _LISTS[0], port)
        own = LOOPBACK, port
        automatic = environ.get("EPICS_CA_AUTO_ADDR_LIST", "").strip().upper()
        if automatic == "NO" and not (named or client.name_servers):
            problems.append(
                "EPICS_CA_AUTO_ADDR_LIST is NO and the address list is empty: base's clients search nowhere"
            )
            client = replace(client, search_addresses=())
        implied = own if own in client.search_addresses and own not in named else None
        return cls(client, port, implied, automatic not in ("YES", "NO"), tuple(problems))

    def describe(self) -> str:
        places = [f"{show(address)} (UDP)" for address in self.client.search_addresses]
        places += [f"{show(address)} (TCP)" for address in self.client.name_servers]
        return f"Searching {', '.join(places) or 'nowhere'}."
