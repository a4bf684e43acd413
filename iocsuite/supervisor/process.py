"""One process of the facility. The supervisor starts it as `python -m iocsuite.supervisor.process NAME DATA FD`."""

import gc

if __name__ == "__main__":
    gc.disable()  # until `main` has imported all: looking for garbage among modules takes a sixth of the time

import contextlib
import importlib
import json
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Final

from iocs.device_status import first_contact
from iocsuite.facility import registry
from iocsuite.facility.catalog import archived_names, build_ioc, set_up_autosave
from iocsuite.facility.site import Site
from iocsuite.facility.subsystem import SIMULATOR
from iocsuite.userio.errors import UserError, describe
from records import DatabaseError, Ioc
from records.ca import SettingsError

_ORPHAN_SECONDS: Final = 4.0

Ready = Callable[[Sequence[str]], None]  # gets the PVs to archive


def run(name: str, site: Site, ready: Ready) -> None:
    """Block until SIGINT or SIGTERM. Raises UserError."""
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    try:
        if name != SIMULATOR and (own_run := registry.load(name).run) is not None:
            own_run(site.facility.config(name), site, lambda: ready(()))
        elif (ioc := build_ioc(name, site)) is not None:
            set_up_autosave(ioc, name, site)
            _serve(ioc, ready)
    except OSError as error:
        raise UserError(describe(error)) from None
    except (DatabaseError, SettingsError) as error:
        raise UserError(str(error)) from None


def _serve(ioc: Ioc, ready: Ready) -> None:
    async def announce() -> None:
        await first_contact(ioc)
        ready(archived_names(ioc))

    ioc.run(lambda: ioc.spawn(announce()))


def _wait_for_turn(name: str) -> None:
    """Import while earlier stages start. The supervisor then sends a byte, unless it has died."""
    for module in ("iocsuite.facility.simulation",) if name == SIMULATOR else registry.load(name).preload:
        importlib.import_module(module)
    if not os.read(0, 1):
        sys.exit(1)


def _end_with_supervisor() -> None:
    """Our input is a pipe that only the supervisor holds, so it closes however the supervisor dies."""
    while os.read(0, 1024):
        pass
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_ORPHAN_SECONDS)
    os._exit(1)


def main(name: str, data: str, ready_fd: str) -> None:
    def ready(archived: Sequence[str]) -> None:
        with contextlib.suppress(BrokenPipeError), open(int(ready_fd), "w") as pipe:
            json.dump(list(archived), pipe)

    _wait_for_turn(name)
    gc.freeze()
    gc.enable()
    threading.Thread(target=_end_with_supervisor, daemon=True).start()
    try:
        site = Site.last_started(Path(data))
        if site is None:
            raise UserError(f"no facility was started in {data}")
        run(name, site, ready)
    except UserError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main(*sys.argv[1:])
