import asyncio

import pytest

from records import Ai, Ao, Bo, Ioc, Longin, Mbbo, Refused, Stringout, Waveform


@pytest.fixture
def bench(ca_port):
    """An IOC, not yet serving, with a PV of each kind that the console treats in its own way."""

    def limited(value):
        if value > 50:
            raise Refused("the interlock allows 50 A")

    async def limited_later(value):
        await asyncio.sleep(0.3)
        limited(value)

    async def unplugged(_):
        raise ConnectionError("no reply")

    ioc = Ioc("bench")
    pvs = ioc.group("T:")
    pvs.add(
        Ai, "TEMP", "Water", VAL=21.5, EGU="°C", PREC=1, HOPR=100, HIGH=40, HSV="MINOR", HIHI=60, HHSV="MAJOR"
    )
    pvs.add(Ao, "I_SP", "Current", write=limited, VAL=1.23456, EGU="A", PREC=2)
    pvs.add(Ao, "SLOW_SP", write=limited_later, VAL=1)
    pvs.add(Ao, "DEAD_SP", write=unplugged, VAL=1)
    pvs.add(Bo, "ON", states=("Off", "On"), VAL=0)
    pvs.add(Mbbo, "MODE", states=("Idle", "Ramp", "Hold"), VAL=0)
    pvs.add(Longin, "WORD", VAL=5, DISP=1)
    pvs.add(Stringout, "NOTE", VAL="<img src=x onerror=alert(1)>")
    pvs.add(Waveform, "WAVE", FTVL="DOUBLE", NELM=100_000)
    return ioc
