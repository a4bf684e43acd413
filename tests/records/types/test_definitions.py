"""Our field tables against the record definitions that come with base."""

import re
from pathlib import Path

import pytest
from epicscorelibs.path import base_path

import records
from records.core.convert import Dbf
from records.core.fields import ASL0, PP, PROP, RO
from records.types import RECORD_TYPES

DBD = Path(base_path) / "dbd"


def definitions(name):
    text = re.sub(r"^\s*[#%].*$", "", (DBD / name).read_text(), flags=re.MULTILINE)
    return re.sub(r'include\s+"(.*?)"', lambda found: definitions(found[1]), text)


BASE = definitions("base.dbd")
MENUS = {
    name: tuple(re.findall(r'"(.*?)"', body))
    for name, body in re.findall(r"menu\((\w+)\)\s*\{(.*?)\}", BASE, re.DOTALL)
}


def base_fields(rtyp):
    text = definitions(f"{rtyp}Record.dbd")
    for name, dbf, body in re.findall(r"field\((\w+),\s*DBF_(\w+)\)\s*\{(.*?)\n\s*\}", text, re.DOTALL):
        rules = dict(re.findall(r'^\s*(\w+)\("?(.*?)"?\)', body, re.MULTILINE))
        if dbf != "NOACCESS" or rules.get("special") == "SPC_DBADDR":
            yield name, dbf, rules


def test_every_record_type_of_base_is_here_and_exported():
    assert set(RECORD_TYPES) == set(re.findall(r"recordtype\((\w+)\)", BASE))
    assert {kind.__name__ for kind in RECORD_TYPES.values()} <= set(records.__all__)


@pytest.mark.parametrize("rtyp", RECORD_TYPES)
def test_fields_are_those_of_base(rtyp):
    ours, theirs = {}, {}
    fields = RECORD_TYPES[rtyp].fields
    assert set(fields) == {name for name, _, _ in base_fields(rtyp)}
    for name, dbf, rules in base_fields(rtyp):
        field = fields[name]
        theirs[name] = {"pp": rules.get("pp") == "TRUE", "prop": rules.get("prop") == "YES"}
        theirs[name]["asl0"] = rules.get("asl") == "ASL0"
        ours[name] = {
            key: bool(field.flags & flag) for key, flag in [("pp", PP), ("prop", PROP), ("asl0", ASL0)]
        }
        if dbf == "NOACCESS":
            continue
        menu, initial = MENUS.get(rules.get("menu"), ()), rules.get("initial", "")
        default = (
            initial if dbf == "STRING" else menu.index(initial) if initial in menu else float(initial or 0)
        )
        theirs[name] |= {"type": dbf, "menu": menu, "size": int(rules.get("size", 0)), "default": default}
        theirs[name]["fixed"] = rules.get("special") == "SPC_NOMOD"
        ours[name] |= {"type": field.dbf.name, "menu": field.menu, "size": field.size}
        ours[name] |= {
            "default": field.default if field.dbf < Dbf.DEVICE else 0,
            "fixed": bool(field.flags & RO),
        }
    assert {name: ours[name] for name in ours if ours[name] != theirs[name]} == {
        name: theirs[name] for name in ours if ours[name] != theirs[name]
    }


@pytest.mark.parametrize("rtyp", RECORD_TYPES)
def test_device_types_are_those_of_base(rtyp):
    assert tuple(re.findall(rf'device\({rtyp},.*?"(.*?)"', BASE)) == RECORD_TYPES[rtyp].DEVICES
