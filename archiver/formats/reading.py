"""Reading the appliance's `.pb` files, and saved replies to getData.raw and getData.json."""

import functools
import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, BinaryIO, Final, NamedTuple

import numpy as np
from google.protobuf.message import DecodeError

from archiver import names
from archiver.errors import BadRequest
from archiver.formats.messages import message_classes
from archiver.formats.raw import year_start
from archiver.samples import Extra, Kind, Sample, Series
from archiver.text import decode
from archiver.times import END_OF_TIME, SECOND

MAX_LINE: Final = 256 << 20
_BLOCK: Final = 65_536
_BLOCK_BYTES: Final = 16 << 20

ReportProblem = Callable[[str], object]


class Header(NamedTuple):
    """What a file says about the samples that follow: PV name, type, element count and fields."""

    name: str
    kind: Kind
    elements: int
    meta: Mapping[str, str]


Block = tuple[Header, Series]  # the series may be empty or out of order


def read_raw(file: BinaryIO, report: ReportProblem) -> Iterator[Block]:
    """A damaged sample is reported and skipped. A damaged header raises BadRequest."""
    lines = enumerate(iter(functools.partial(file.readline, MAX_LINE), b""), 1)
    for number, line in lines:
        if line != b"\n":
            header, start = _header(number, line)
            yield from _chunk(header, start, lines, report)


def _parse(message: Any, line: bytes) -> Any:
    if len(line) == MAX_LINE:
        raise BadRequest(f"a line is longer than {MAX_LINE >> 20} MB")
    line = line.removesuffix(b"\n")
    if b"\x1b" in line:
        line = line.replace(b"\x1b\x03", b"\r").replace(b"\x1b\x02", b"\n").replace(b"\x1b\x01", b"\x1b")
    parsed = message.FromString(line)
    if not parsed.IsInitialized():
        raise DecodeError("a required field is missing")
    return parsed


def _header(number: int, line: bytes) -> tuple[Header, int]:
    try:
        parsed = _parse(message_classes()["Header"], line)
    except DecodeError:
        raise BadRequest(f"line {number}: expected the header of an appliance file") from None
    if not 0 <= parsed.type < len(Kind):
        raise BadRequest(f"line {number}: payload type {parsed.type} is not one of Channel Access's")
    if not 1970 <= parsed.year <= 2115:
        raise BadRequest(f"line {number}: the year {parsed.year} is out of range")
    name = names.checked(decode(parsed.pvname))
    return Header(name, Kind(parsed.type), max(parsed.elements, 1), _fields(parsed)), year_start(parsed.year)


def _chunk(
    header: Header, start: int, lines: Iterable[tuple[int, bytes]], report: ReportProblem
) -> Iterator[Block]:
    message, convert = message_classes()[header.kind.name], _converter(header.kind)
    samples: list[Sample] = []
    size = 0
    for number, line in lines:
        if line == b"\n":
            break
        try:
            parsed = _parse(message, line)
            extra = None
            if parsed.fields or parsed.repeats:
                extra = Extra(_fields(parsed), parsed.changed, parsed.repeats)
            time = start + parsed.seconds * SECOND + parsed.nano
            samples.append(_checked(Sample(time, convert(parsed.val), parsed.severity, parsed.status, extra)))
        except (DecodeError, ValueError, OverflowError):
            report(f"line {number}: skipped a damaged sample")
        size += len(line)
        if len(samples) >= _BLOCK or size >= _BLOCK_BYTES:
            yield header, Series.of(header.kind, samples)
            samples, size = [], 0
    yield header, Series.of(header.kind, samples)


def _converter(kind: Kind) -> Callable[[Any], Any]:
    converters: dict[Kind, Callable[[Any], Any]] = {
        Kind.SCALAR_STRING: decode,
        Kind.SCALAR_SHORT: np.int16,
        Kind.SCALAR_ENUM: lambda number: number & 0xFFFF,  # the appliance holds enums as signed shorts
        Kind.SCALAR_BYTE: lambda data: np.frombuffer(data, np.int8).item(),
        Kind.WAVEFORM_STRING: lambda texts: [decode(text) for text in texts],
        Kind.WAVEFORM_ENUM: lambda numbers: np.array(numbers, np.int32).astype(np.uint16),
        Kind.WAVEFORM_BYTE: lambda data: np.frombuffer(data, np.int8),
    }
    if kind in converters:
        return converters[kind]
    return (lambda numbers: np.array(list(numbers), kind.dtype)) if kind.is_waveform else (lambda each: each)


def _fields(message: Any) -> dict[str, str]:
    return {decode(field.name): decode(field.val) for field in message.fields}


def _checked(sample: Sample) -> Sample:
    if not (0 < sample.time <= END_OF_TIME and 0 <= sample.severity < 65536 and 0 <= sample.status < 65536):
        raise ValueError("a time or an alarm is out of range")
    return sample


def read_json(text: str) -> Iterator[Block]:
    """JSON does not name its types, so they are inferred from the values and from ENUM_0."""
    try:
        document = json.loads(text)
    except RecursionError:
        raise BadRequest("the JSON is nested too deeply") from None
    except ValueError as error:
        raise BadRequest(f"neither an appliance file nor JSON: {error}") from None
    for number, entry in enumerate(document if isinstance(document, list) else [document], 1):
        try:
            block = _json_block(entry["meta"], entry["data"])
        except KeyError as error:
            raise BadRequest(f"entry {number} is not a reply to getData.json: it lacks {error}") from None
        except (TypeError, ValueError, AttributeError, OverflowError) as error:
            raise BadRequest(f"entry {number} is not a reply to getData.json: {error}") from None
        yield block


def _json_block(meta: Mapping[str, Any], data: list[Mapping[str, Any]]) -> Block:
    samples = []
    for each in data:
        extra = Extra(_texts(each["fields"])) if each.get("fields") else None
        time = int(each["secs"]) * SECOND + int(each.get("nanos", 0))
        value = math.nan if each["val"] is None else each["val"]
        samples.append(
            _checked(Sample(time, value, int(each.get("severity", 0)), int(each.get("status", 0)), extra))
        )
    kind = _json_kind([sample.value for sample in samples], "ENUM_0" in meta)
    headers = _texts({key: text for key, text in meta.items() if key != "name"})
    return Header(names.checked(meta["name"]), kind, 1, headers), Series.of(kind, samples)


def _texts(members: Mapping[str, Any]) -> dict[str, str]:
    texts = {key: str(value) for key, value in members.items()}
    "".join([*texts, *texts.values()]).encode()  # JSON can spell half a surrogate pair, and UTF-8 cannot
    return texts


def _json_kind(values: list[Any], has_states: bool) -> Kind:
    shapes = {isinstance(value, list) for value in values}
    elements = [each for value in values for each in value] if shapes == {True} else values
    types = set(map(type, elements))
    if types == {str}:
        "".join(elements).encode()
        element = Kind.SCALAR_STRING
    elif not types <= {int, float}:
        raise ValueError("the values are not all numbers, all strings or all arrays of one of these")
    elif types == {int} and has_states and all(0 <= each < 65536 for each in elements):
        element = Kind.SCALAR_ENUM
    elif types == {int} and all(-(2**31) <= each < 2**31 for each in elements):
        element = Kind.SCALAR_INT
    else:
        element = Kind.SCALAR_DOUBLE
    return Kind(element + 7 * (shapes == {True}))
