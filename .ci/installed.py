"""Uses an installed iocsuite as a new user would. `.ci/packaging` runs it with that environment's Python."""

import json
import re
import subprocess
import sys
import time
import urllib.request
from importlib import metadata
from pathlib import Path
from urllib.parse import urljoin
from xml.etree import ElementTree

from iocsuite import testing
from iocsuite.facility import registry

PACKAGES = ("archiver/", "drivers/", "iocs/", "iocsuite/", "opi/", "records/")


def iocsuite(*arguments: str) -> str:
    command = [Path(sys.executable).with_name("iocsuite"), *arguments]
    result = subprocess.run(command, stdout=subprocess.PIPE, text=True, timeout=300)
    assert result.returncode == 0, result.stdout
    return result.stdout


def download(url: str) -> bytes:
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=60) as reply:
        return bytes(reply.read())


def fetch(url: str) -> str:
    return download(url).decode()


def check_files(listing: Path) -> None:
    assert Path(testing.__file__).is_relative_to(sys.prefix), f"{testing.__file__} is not the installed copy"
    wanted = {name for name in listing.read_text().splitlines() if name.startswith(PACKAGES)}
    installed = {str(file) for file in metadata.files("iocsuite") or ()}
    assert wanted and not wanted - installed, f"not installed: {sorted(wanted - installed)}"
    assert "iocsuite" in metadata.entry_points(group="pytest11").names
    assert any(name.endswith("LICENSE") and ".dist-info" in name for name in installed)
    assert not {"ipython", "uplot-python"} & {each.name for each in metadata.distributions()}


def check_help() -> None:
    """Some versions of typer and click together drop the help of arguments."""
    assert "Files, or folders of them." in iocsuite("archiver", "import", "--help")


def check_screens() -> list[str]:
    iocsuite("screens", "screens")
    names = [
        path.name
        for path in Path("screens").glob("*.bob")
        if ElementTree.parse(path).find("widget") is not None
    ]
    assert "main.bob" in names, names
    return names


def check_console(url: str, screens: list[str]) -> None:
    """The page, all that it loads in turn, and the screens."""
    waiting, seen = [url], set()
    while waiting:
        seen.add(page := waiting.pop())
        pattern = (
            r'(?:src|href)="([^"#:]+\.\w+)"' if page == url else r'(?:from|import)\s*\(?"(\.{0,2}/[^"]+)"'
        )
        links = {urljoin(page, link) for link in re.findall(pattern, fetch(page))}
        waiting += links - seen - set(waiting)
    assert any("uplot" in page.lower() for page in seen), seen
    for name in screens:
        assert ElementTree.fromstring(fetch(f"{url}screens/{name}")).tag == "display"


def check_history(url: str) -> None:
    deadline = time.monotonic() + 60
    while {sample["val"] for sample in json.loads(fetch(url))[0]["data"]} != {0, 1}:
        assert time.monotonic() < deadline, fetch(url)
        time.sleep(0.2)


def check_raw(url: str) -> None:
    """A raw reply can be imported again."""
    Path("saved.pb").write_bytes(download(url))
    iocsuite("archiver", "import", "--data", "imported", "saved.pb")
    assert iocsuite("archiver", "export", "--data", "imported", "TEL2:PERMIT").count("\n") >= 3


def main(listing: str, *only: str) -> None:
    check_files(Path(listing))
    check_help()
    with testing.PrivateFacility("iocsuite-data", ",".join(only)) as facility:
        assert set(facility.status()) == {"simulator", *(only or registry.names())}
        screens = check_screens()
        check_console(f"http://127.0.0.1:{facility.web_port}/", ["main.bob", "telv.bob"] if only else screens)
        iocsuite("drill", "telv-leak", "--slack", "10")
        data = f"http://127.0.0.1:{facility.http_port}/retrieval/data"
        check_history(f"{data}/getData.json?pv=TEL2:PERMIT")
        check_raw(f"{data}/getData.raw?pv=TEL2:PERMIT")
    assert facility.process.returncode == 0, "".join(facility.output)


if __name__ == "__main__":
    main(*sys.argv[1:])
