"""What a facility's own files say about a PV that was not found. Nothing is sent from here."""

import difflib
import shlex
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from iocsuite.doctor.settings import ClientEnvironment, show
from iocsuite.facility.catalog import every_pv
from iocsuite.facility.site import Site
from iocsuite.facility.subsystem import SIMULATOR
from iocsuite.supervisor.supervisor import read_status


class FacilityIndex:
    """`option` is what tells `iocsuite env` of the same facility."""

    def __init__(self, site: Site, running: bool, option: list[str]) -> None:
        self._site, self._running, self._option = site, running, option

    @cached_property
    def _owners(self) -> dict[str, str]:
        whole = replace(self._site, names=tuple(self._site.facility.names))
        return {pv: process for process, pv, _ in every_pv(whole)}

    def explain(self, record: str, environment: ClientEnvironment) -> Iterator[str]:
        owner = self._owners.get(record)
        if owner is None:
            close = difflib.get_close_matches(record.upper(), self._owners, 3, 0.85)
            if close:
                yield f"{self._site.facility.source} has no such PV; did you mean {' or '.join(close)}?"
            return
        general = self._site.facility.general
        host = general.host_of(owner)
        address = general.host if host is None else general.hosts[host].address, general.ca_port
        rows = {row["name"]: row for row in read_status(self._site.data) or ()}
        if self._running and owner != SIMULATOR and owner not in self._site.names:
            yield f"it belongs to {owner}, which --only left out of the running facility"
        elif self._running and owner in rows and rows[owner]["state"] != "running":
            yield f"it belongs to {owner}, which is {rows[owner]['state']}: see {self._site.data}/logs/{owner}.log"
        elif address not in environment.client.search_addresses and (
            self._running or "--facility" in self._option
        ):
            part = "port" if address[0] in dict(environment.client.search_addresses) else "address"
            command = shlex.join(["iocsuite", "env", *self._option])
            yield f'{owner} serves it on {show(address)}, and that {part} is not searched; run: eval "$({command})"'
        elif host is not None and owner not in rows:
            yield f"it belongs to {owner} on the host {host}; is `iocsuite up --host {host}` running there?"
        elif owner in rows:
            yield f"it belongs to {owner} (pid {rows[owner]['pid']}), which runs but does not answer; is it suspended?"
        else:
            yield (
                f"it belongs to {owner} of {self._site.facility.source}, and no facility runs in {self._site.data}; "
                "start one with iocsuite up, or name the folder of one that runs with --data"
            )
