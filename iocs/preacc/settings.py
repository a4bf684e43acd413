"""The ground station's record of all settings, for a dome that is reset while the IOC is down."""

from typing import Any

from drivers.lightlink.descriptors import DOME, GROUND, STATIONS
from drivers.lightlink.memory import OUTPUTS
from iocs.preacc.config import PreaccConfig
from iocs.subsystem_ioc import SubsystemIoc


def _parse(content: dict[str, Any]) -> dict[str, bytes]:
    outputs = {name: bytes.fromhex(content[name]) for name in STATIONS if name in content}
    for name, data in outputs.items():
        if len(data) != len(OUTPUTS):
            raise ValueError(f"{name}: expected {len(OUTPUTS)} bytes in hex")
    return outputs


class SettingsFile:
    """Keeps the output words of each station."""

    def __init__(self, ioc: SubsystemIoc, config: PreaccConfig) -> None:
        self._file = ioc.state_file("settings", {DOME: config.dome, GROUND: config.ground})
        self.outputs = self._file.load(_parse)

    def save(self, station: str, outputs: bytes) -> None:
        self.outputs[station] = outputs
        self._file.save({name: data.hex(" ", 2) for name, data in self.outputs.items()})
