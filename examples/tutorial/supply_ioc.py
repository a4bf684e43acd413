"""An IOC for a power supply on TCP. Run it as: python supply_ioc.py HOST PORT"""

import asyncio
import contextlib
import sys

from records import Ai, Ao, Ioc, Refused

one_at_a_time = asyncio.Lock()


async def ask(command: str) -> str:
    async with one_at_a_time, asyncio.timeout(2):
        reader, writer = await asyncio.open_connection(sys.argv[1], int(sys.argv[2]))
        with contextlib.closing(writer):
            writer.write(f"{command}\n".encode())
            return (await reader.readuntil(b"\n")).decode().strip()


async def read_current() -> float:
    return float(await ask("CURR?"))


async def write_current(amps: float) -> None:
    if (reply := await ask(f"CURR {amps}")) != "OK":
        raise Refused(reply)


ioc = Ioc("LAB")
supply = ioc.group("LAB:PS1:")
supply.add(Ai, "I_RB", "Current", read=read_current, SCAN=".5 second", EGU="A", PREC=3, HIGH=15, HSV="MINOR")
supply.add(Ao, "I_SP", "Current setting", write=write_current, EGU="A", PREC=3, autosave=True)
ioc.autosave("supply.sav")
ioc.run(ready=lambda: print("ready", flush=True))
