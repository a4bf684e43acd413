"""Seeded random databases and puts.

Left out are what depends on the clock (periodic scans, AFTC, SDEL, HIGH), the manual's deliberate differences,
and what makes base write out of bounds, such as a number put into a short string. The seed picks one of three flavours:

    immediate   everything finishes within the put, and links may form any loop
    queued      also seq, events, CA links and Async Soft Channel; processing only runs down the list of records
    delayed     one record waits on a timer
"""

import math
import random
from typing import NamedTuple

from records.core.convert import LINKS, Dbf
from records.core.fields import ARRAY, PP, RO
from records.types import RECORD_TYPES
from tests.records.oracle import peer

COMMON = """
breaktable(typeKdegC) { 0 0  2 10  5 12  20 100 }
breaktable(typeJdegC) { -5 40  3 8  12 -7 }
record(longout, "fence") { field(MDEL, -1) }
record(seq, "queue") {
""" + "".join(f'field(DOL{step:X}, "fence")\n' for step in range(16)) + "}\n"  # fmt: skip


def _names(text):
    return frozenset(text.split())


_LEFT_ALONE = _names("ASG TPRO PRIO PHAS AFTC SDEL HASH DTYP SDLY ODLY INAM FTA FTVA")
_ONLY_IN_FILES = _names("NELM MALM NSAM NOBT FTVL SIZV MASK ACKT NOA NOB NOVA NOVB FTB FTVB SUBL")
_RARE = _names("DISP DISA DISV SDIS TSEL TSE SCAN SSCN SIMM SIML UDF DESC PINI")
_USUAL = _names(
    "INP OUT FLNK DOL OMSL CALC INPA INPB SVL FMT SNAM INP0 INP1 NELM MALM NSAM FTVL ULIM ALG LNK0 LNK1 OUTA OUTB"
    " NOA NOVA SELM"
)
_NEVER_LINKED = _LEFT_ALONE.union(
    _names("SCAN SSCN TSE PREC SHFT N NAMSG AMSG NSTA NSEV LINR PUTF RPRO LCNT PINI OUTV"),
    RECORD_TYPES["calcout"].LINK_STATES,
)
_NEEDED = {"sub": {"SNAM": "add"}, "compress": {"NSAM": 2}}
_COMPUTED = ("printf", "histogram", "compress")  # whose VAL is not written

_NUMBERS = (0, 0, 1, 1, 2, 3, 4, 5, 7, 10, 16, -1, -3, 100)
_ODD_NUMBERS = (0.5, 2.5, -1.25, 255, 300, 70000, -70000, 3e9, 1e20, math.nan, math.inf, -math.inf)
_WORDS = (
    "", "1", "2", "7.5", "on", "off", "a", "0x10", "010", " 3 ", "2e1", "-4", "5 V", "a rather long piece of text",
)  # fmt: skip
_EXPRESSIONS = (
    "A",
    "A+B",
    "VAL+1",
    "A-B*C",
    "A>B?C:D",
    "A/B",
    "A&3|B",
    "C:=C+A;C",
    "MAX(A,B,2)",
    "!A",
    "SQRT(A)",
    "0",
)
_FORMATS = ("%d %s", "%5.2f|%x", "%-6s|%+04d", "%*d%%", "%ls", "%g %q %hhu", "%#o %e", "%.3s %lld %", "plain")
_CONSTANTS = (
    "0", "1", "3", "-2", "2.5", "0x11", "1e2", "[1, 2, 3]", "[4.5]", "{const: 6}", "{const: [1.5, 2]}",
    "{const: 'on'}", "{const: '12'}",
)  # fmt: skip
# Base's int64out takes a JSON constant for a live link, and other types mishandle a JSON string.
_SAFE_CONSTANTS = {"int64out": 7, "bi": -2, "mbbi": -2, "aSub": -2, "subArray": -2}
_SIZES = {
    "NELM": (1, 2, 5),
    "MALM": (1, 4, 6),
    "NSAM": (2, 3, 4),
    "SIZV": (5, 20, 41, 60),
    "NOBT": (0, 2, 4, 32),
}
_SMALL = {
    "PREC": 7,
    "SHFT": 3,
    "N": 4,
    "INDX": 4,
    "NELM": 6,
    "SELN": 6,
    "OFFS": 2,
    "MASK": 7,
    "UDF": 2,
    "DISP": 2,
}
_SMALL |= dict.fromkeys(("NOA", "NOB", "NOVA", "NOVB"), 4)


class Put(NamedTuple):
    name: str
    dbr: int
    values: list
    callback: bool


def _is_far_in_a_series(name):
    """Most of the 16 or 21 alike fields are left empty, or they would crowd out the rest."""
    stem = name[:-1] in ("", "INP", "OUT", "LNK", "DOL", "DO", "DLY", "VAL", "B", "B1")
    return stem and name[-1] not in "ABCL012" and name not in ("N", "DOL")


class Scenario:
    def __init__(self, seed, size=12):
        self.seed = seed
        self.random = random.Random(seed)
        self.flavour = ("immediate", "immediate", "queued", "immediate", "queued", "delayed")[seed % 6]
        kinds = [kind for kind in RECORD_TYPES if self.flavour == "queued" or kind not in ("seq", "event")]
        chosen = self.random.choices(kinds, k=size)
        self.types = {f"s{seed}:{kind}{n}": RECORD_TYPES[kind] for n, kind in enumerate(chosen)}
        self.names = list(self.types)
        self._delayed = self.random.choice(self.names) if self.flavour == "delayed" else None
        self._fixed = set()
        self.watchers, self.senders = [], []
        self.text = "".join(self._record(name) for name in self.names)
        if self.flavour == "queued":
            self.text += "".join(self._over_channel_access(n) for n in range(3))

    def _over_channel_access(self, n):
        """A record that monitors one of the others and a record that writes to one. Nothing links to either."""
        pick = self.random.choice
        numeric = [
            name for name, kind in self.types.items() if "MDEL" in kind.fields and "ADEL" in kind.fields
        ]
        if not numeric:
            return ""
        self.watchers.append(f"s{self.seed}:watcher{n}")
        self.senders.append(f"s{self.seed}:sender{n}")
        link = f"{pick(numeric)} {pick(('CP', 'CPP'))} {pick(('NMS', 'MS', 'MSS', 'MSI'))}"
        watcher = f'record({pick(("ai", "longin"))}, "{self.watchers[-1]}") {{ field(INP, "{link}") }}\n'
        return watcher + f'record(ao, "{self.senders[-1]}") {{ field(OUT, "{pick(numeric)} CA") }}\n'

    def channels(self):
        names = [f"{name}.{field}" for name, kind in self.types.items() for field in (*kind.fields, "RTYP")]
        names += self.watchers + self.senders
        return names + [f"{name}.VAL$" for name in self.names if self._is_long_text(name)]

    def _is_long_text(self, name):
        return self.types[name].RTYP in ("lsi", "lso", "printf")

    def _reads_arrays(self, name):
        return any(field.flags & ARRAY for field in self.types[name].fields.values())

    def _fields(self, name):
        kind = self.types[name]
        unused = _LEFT_ALONE | ({"HIGH"} if kind.RTYP == "bo" else set())
        unused |= {"VAL"} if kind.RTYP in _COMPUTED else set()
        unused |= {"DISA", "DISV", "SDIS"} if self._is_long_text(name) else set()
        return [f for f in kind.fields.values() if f.name not in unused and not f.name.startswith("DLY")]

    def _record(self, name):
        kind, chance = self.types[name], self.random.random
        fields = {"PHAS": self.names.index(name)}
        for field in self._fields(name):
            odds = 0.75 if field.name in _USUAL else 0.06 if field.name in _RARE else 0.3
            odds = 0.01 if _is_far_in_a_series(field.name) else odds
            settable = not field.flags & RO or field.name in _ONLY_IN_FILES
            in_pointer = field.flags & ARRAY or (field.name == "VAL" and self._is_long_text(name))
            if settable and not in_pointer and chance() < odds:
                fields[field.name] = self._file_value(name, field)
        if "Raw Soft Channel" in kind.DEVICES and chance() < 0.4:
            fields["DTYP"] = "Raw Soft Channel"
        elif "Async Soft Channel" in kind.DEVICES and self.flavour == "queued" and chance() < 0.3:
            fields["DTYP"] = "Async Soft Channel"
            self._fixed.add(f"{name}.INP")
            if "INP" in kind.fields:
                later = self.names[self.names.index(name) + 1 :]
                scalars = [other for other in later if not self.types[other].fields["VAL"].flags & ARRAY]
                fields["INP"] = f"{self.random.choice(scalars)} MS" if scalars else "1"
        for field, value in _NEEDED.get(kind.RTYP, {}).items():
            fields.setdefault(field, value)
        if (
            "HASH" in kind.fields and fields.get("FTVL", "STRING") == "STRING"
        ):  # base hashes what follows each NUL
            fields |= {"MPST": "Always", "APST": "Always"}
            self._fixed |= {f"{name}.MPST", f"{name}.APST"}
        if name == self._delayed:
            fields |= {field: 0.002 for field in ("ODLY", "SDLY") if field in kind.fields}
            fields |= {"SIMM": "YES"} if "SIMM" in kind.fields else {}
        lines = "".join(f'    field({field}, "{value}")\n' for field, value in fields.items())
        return f'record({kind.RTYP}, "{name}") {{\n{lines}}}\n'

    def _file_value(self, name, field):
        if field.dbf in LINKS:
            return self._link(name, field)
        if field.dbf is Dbf.STRING:
            return self._text(name, field)
        if field.dbf is Dbf.MENU:
            return self._choice(field)
        if field.name in _SIZES:
            return self.random.choice(_SIZES[field.name])
        number = self._number(field)
        if field.dbf is Dbf.DOUBLE or field.name == "TSE":
            return number
        return abs(int(number)) % 128 if math.isfinite(number) else 0

    def _number(self, field):
        if field.name == "TSE":
            return self.random.choice((0, -2))
        if field.name in _SMALL:
            return self.random.randrange(_SMALL[field.name])
        if field.name in ("ULIM", "LLIM", "SGNL"):
            return self.random.choice(_NUMBERS)
        if field.name == "SMOO":
            return self.random.choice((0, 0.25, 0.5))
        return self.random.choice(_ODD_NUMBERS if self.random.random() < 0.12 else _NUMBERS)

    def _choice(self, field):
        if field.name in ("SCAN", "SSCN"):
            return self.random.choice(("Passive", "Event"))
        if field.name == "PINI":
            return "YES" if self.flavour == "immediate" else "NO"
        return self.random.choice(field.menu[:7] if field.name == "LINR" else field.menu[:11])

    def _text(self, name, field):
        place, rtyp = self.names.index(name), self.types[name].RTYP
        if field.name in ("CALC", "OCAL"):
            return self.random.choice(_EXPRESSIONS)
        if field.name == "FMT":
            return self.random.choice(_FORMATS)
        if field.name == "SNAM":
            return self.random.choice(
                ("add", "add", "fail", "skip") if rtyp == "sub" else ("copy", "fail", "none")
            )
        if field.name == "EVNT":
            return f"s{self.seed}e{place}"
        if field.name == "OEVT" or (rtyp == "event" and field.name in ("VAL", "SVAL")):
            later = self.random.randint(place + 1, len(self.names))
            return f"s{self.seed}e{later}" if self.flavour == "queued" else ""
        return self.random.choice(_WORDS)[: (field.size or 40) - 1]

    def _target(self, name, processes, writes=False):
        ordered = processes and self.flavour != "immediate"
        candidates = self.names[self.names.index(name) + 1 :] if ordered else self.names
        if self.types[name].RTYP == "printf":
            candidates = [other for other in candidates if other != name]  # it would read its unfinished text
        if not candidates:
            return ""
        target = self.random.choice(candidates)
        if writes and self.types[target].RTYP in _COMPUTED:
            return f"{target}.PROC"
        if self.random.random() < 0.7:
            long_text = self._is_long_text(target) and self.random.random() < 0.5
            long_text &= not (writes and self.types[name].RTYP in ("stringout", "aao", "aSub"))
            long_text |= self._is_long_text(target) and not writes and self._reads_arrays(name)
            return f"{target}.VAL$" if long_text else target
        fields = [
            field.name
            for field in self._fields(target)
            if field.name not in _NEVER_LINKED and not _is_far_in_a_series(field.name)
            and field.dbf not in ((Dbf.STRING, Dbf.MENU) if writes else LINKS)
        ]  # fmt: skip
        return f"{target}.{self.random.choice(fields)}"

    def _link(self, name, field):
        pick = self.random.choice
        if field.dbf is Dbf.FWDLINK:
            return self._target(name, processes=True)
        if field.name == "TSEL":
            return f"{pick(self.names)}.TIME"
        if field.name == "SUBL":
            return ""
        if field.dbf is Dbf.INLINK and self.random.random() < 0.25:
            return pick(_CONSTANTS[: _SAFE_CONSTANTS.get(self.types[name].RTYP)])
        process, writes = pick(("", " NPP", " PP", " PP")), field.dbf is Dbf.OUTLINK
        target = self._target(name, process == " PP" or writes, writes)
        return target and target + process + pick(("", "", " NMS", " MS", " MSS", " MSI"))

    def put(self, capacity_of):
        pick, chance = self.random.choice, self.random.random
        name = pick(self.names)
        # Base never completes a put-callback that reaches one of these at the wrong moment.
        may_hang = any(kind.RTYP in ("compress", "aao") for kind in self.types.values())
        callback = not may_hang and chance() < 0.7
        if self.senders and chance() < 0.1:
            return Put(pick(self.senders), peer.DOUBLE, [pick(_NUMBERS)], False)
        if chance() < 0.03:
            return Put(f"{name}.VAL", pick((peer.PUT_ACKS, peer.PUT_ACKT)), [pick((0, 1))], False)
        if self.types[name].RTYP in ("lsi", "lso") and chance() < 0.2:
            return Put(f"{name}.VAL$", peer.CHAR, [*pick(_WORDS).encode()[:14], 0], callback)
        fields = [
            f
            for f in self._fields(name)
            if not f.flags & RO and f.name != "BALG" and not _is_far_in_a_series(f.name)
        ]
        weights = [
            len(fields) / 2
            if f.name in ("VAL", "PROC")
            else 0.3
            if f.name in _RARE
            else 2
            if f.flags & PP
            else 1
            for f in fields
        ]
        field = self.random.choices(fields, weights)[0]
        channel = f"{name}.{field.name}"
        if channel in self._fixed:
            return self.put(capacity_of)
        return Put(channel, *self._put_value(name, field, capacity_of(channel)), callback)

    def _put_value(self, name, field, capacity):
        pick = self.random.choice
        if field.dbf in LINKS:
            return peer.STRING, [self._link(name, field)]
        if field.dbf is Dbf.MENU:
            choice = self._choice(field)
            return pick(((peer.STRING, [choice]), (peer.ENUM, [field.menu.index(choice)])))
        if field.name in ("CALC", "OCAL") and self.random.random() < 0.2:
            return peer.STRING, ["A+*"]
        free = field.name == "VAL" and self.types[name].RTYP not in ("event", "state")
        if field.dbf is Dbf.STRING and not (free and self.random.random() < 0.2):
            return peer.STRING, [self._text(name, field)]
        if free and self.random.random() < 0.15:
            return peer.STRING, [pick(_WORDS)]
        numbers = [self._number(field) for _ in range(self.random.randint(1, capacity))]
        if all(isinstance(number, int) for number in numbers) and self.random.random() < 0.5:
            return peer.LONG, numbers
        return peer.DOUBLE, numbers
