"""The product's own reader for each kind of file that the manual shows."""

import tomllib
from pathlib import Path

from archiver.config import load_config
from iocsuite.drills.files import read_drills
from iocsuite.facility.catalog import build_ioc
from iocsuite.facility.file import Facility
from iocsuite.facility.site import Site
from records import Ioc

MACROS = "P=X:"


def read_toml(path):
    """A drill, or tables of a facility file. Their records are declared, but nothing is started."""
    tables = tomllib.loads(path.read_text())
    if "drills" in tables:
        assert read_drills(path)
        return
    if "archiver" in tables:
        load_config(path)
    own = Facility.read(path).check()
    whole = (
        own if own.general.hosts else Facility(Facility.read(None).tables | tables, path.name, path.parent)
    )
    for name in own.names:
        assert (
            build_ioc(name, Site(whole, Path("unused"), tuple(whole.names), listing=True))
            or name == "console"
        )


def read_database(path):
    ioc = Ioc()
    ioc.load(path, MACROS)
    assert ioc.records


def read_script(path):
    Ioc().run_script(path, MACROS)


def read_access_rules(path):
    Ioc().access_security(path, MACROS)


# By a block's language, which is also its file's suffix.
READERS = {
    "toml": read_toml,
    "db": read_database,
    "template": read_database,
    "substitutions": read_database,
    "cmd": read_script,
    "acf": read_access_rules,
}
