"""The appliance's text formats, json, qw, csv and txt, and the CSV that `export` writes."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Final

import numpy as np

from archiver.retrieval.query import Reply
from archiver.samples import Array, Series, regroup
from archiver.text import NOT_FINITE
from archiver.times import MILLISECOND, SECOND, human

_BLOCK: Final = 2048
_BLOCK_BYTES: Final = 128 << 10
_STRICT: Final = dict.fromkeys(NOT_FINITE, "null")
_FORMULA: Final = re.compile(r"[=@\t\r]|[-+](?![0-9.]+([eE][-+]?[0-9]+)?\Z)")
_NEEDS_QUOTES: Final = re.compile(r'[",\r\n]')
_CONTROLS: Final = str.maketrans({"\t": "\\t", "\n": "\\n", "\r": "\\r"})


def _numbers(values: Array, spelling: Mapping[str, str]) -> list[str]:
    # numpy gives a float the shortest digits that identify it as a float, as Java does.
    texts: list[str] = (
        values.astype(str).tolist() if values.dtype == np.float32 else list(map(repr, values.tolist()))
    )
    if values.dtype.kind == "f":
        for index in np.flatnonzero(~np.isfinite(values)).tolist():
            texts[index] = spelling[texts[index]]
    return texts


def values(series: Series, quote: Callable[[str], str] = json.dumps, strict: bool = False) -> list[str]:
    """Each value as text. `strict` spells what is not finite as JSON's null."""
    spelling = _STRICT if strict else NOT_FINITE
    if not series.kind.is_waveform:
        return list(map(quote, series.value)) if series.kind.is_text else _numbers(series.value, spelling)
    if series.kind.is_text:  # the appliance leaves out empty strings
        return [f"[{','.join(quote(text) for text in each if text)}]" for each in series.value]
    return [f"[{','.join(_numbers(each, spelling))}]" for each in series.value]


def cell(text: str) -> str:
    """Text that stays text in one cell of a spreadsheet."""
    return _quoted("'" + text if _FORMULA.match(text) else text)


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _blocks(reply: Reply) -> Iterator[Series]:
    return regroup(reply.parts, _BLOCK, _BLOCK_BYTES)


def _rows(series: Series, texts: list[str]) -> Iterator[tuple[int, str, int, int, int]]:
    seconds, nanos = (part.tolist() for part in np.divmod(series.time, SECOND))
    return zip(seconds, texts, series.severity.tolist(), series.status.tolist(), nanos, strict=True)


def _json_document(
    replies: Iterable[Reply], meta: Callable[[Reply], object], members: Callable[[Series], list[str]]
) -> Iterator[bytes]:
    yield b"["
    for number, reply in enumerate(replies):
        yield f'{"," if number else ""}\n{{"meta":{json.dumps(meta(reply))},"data":['.encode()
        for place, series in enumerate(_blocks(reply)):
            samples = members(series)
            for index, extra in series.extras():
                if extra.fields:
                    samples[index] += f',"fields":{json.dumps(extra.fields)}'
            yield ((",\n{" if place else "\n{") + "},\n{".join(samples) + "}").encode()
        yield b"]}"
    yield b"\n]\n"


def as_json(replies: Iterable[Reply]) -> Iterator[bytes]:
    def members(series: Series) -> list[str]:
        return [
            f'"secs":{seconds},"val":{value},"nanos":{nanos},"severity":{severity},"status":{status}'
            for seconds, value, severity, status, nanos in _rows(series, values(series))
        ]

    return _json_document(replies, lambda reply: {**reply.meta, "name": reply.name}, members)


def as_qw(replies: Iterable[Reply]) -> Iterator[bytes]:
    def meta(reply: Reply) -> object:
        return {**reply.meta, "name": reply.name, "waveform": reply.kind.is_waveform}

    def members(series: Series) -> list[str]:
        pairs = zip((series.time // MILLISECOND).tolist(), values(series, strict=True), strict=True)
        return [f'"millis":{millis},"val":{value}' for millis, value in pairs]

    return _json_document(replies, meta, members)


def as_csv(replies: Iterable[Reply]) -> Iterator[bytes]:
    for reply in replies:
        for series in _blocks(reply):
            rows = _rows(series, values(series, cell))
            yield "".join([f"{a},{b},{c},{d},{e}\n" for a, b, c, d, e in rows]).encode()
    yield b"\n"


def as_txt(replies: Iterable[Reply]) -> Iterator[bytes]:
    for reply in replies:
        yield f"Beginning data for {reply.name}\nData from stream archive\n".encode()
        for series in _blocks(reply):
            rows = _rows(series, values(series, lambda text: text.translate(_CONTROLS)))
            yield "".join([f"{human(a * SECOND)}\t{b}\t{c}\t{d}\t{e}\n" for a, b, c, d, e in rows]).encode()


def as_table(replies: Iterable[Reply]) -> Iterator[bytes]:
    """CSV with a title row, for any number of PVs. A waveform is a JSON array in one cell."""
    yield b"pv,time,value,severity,status\n"
    for reply in replies:
        name = cell(reply.name)
        for series in _blocks(reply):
            if series.kind.is_waveform and series.kind.is_text:
                texts = [json.dumps(each.tolist(), ensure_ascii=False) for each in series.value]
            else:
                texts = values(series, cell)
            if series.kind.is_waveform:
                texts = list(map(_quoted, texts))
            times = np.datetime_as_string(series.time.astype("datetime64[ns]"), timezone="UTC").tolist()
            rows = zip(times, texts, series.severity.tolist(), series.status.tolist(), strict=True)
            yield "".join([f"{name},{a},{b},{c},{d}\n" for a, b, c, d in rows]).encode()
