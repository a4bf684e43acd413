"""The protobuf messages of the appliance's raw format, for reading and writing it."""

import functools
from typing import Any, Final

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from archiver.samples import Kind

_ELEMENTS: Final = ("BYTES", "SINT32", "FLOAT", "SINT32", "BYTES", "SFIXED32", "DOUBLE")


@functools.cache
def message_classes() -> dict[str, Any]:
    """The message classes of the appliance's EPICSEvent.proto. Its strings are bytes here.

    They are "Header", "Field", and one for the samples of each `Kind`, under its name.
    """
    layouts = {
        "Field": ["1 REQUIRED BYTES name", "2 REQUIRED BYTES val"],
        "Header": [
            "1 REQUIRED INT32 type",
            "2 REQUIRED BYTES pvname",
            "3 REQUIRED INT32 year",
            "4 OPTIONAL INT32 elements",
            "15 REPEATED MESSAGE fields",
        ],
    }
    for kind in Kind:
        label = "REPEATED" if kind.is_waveform and kind != Kind.WAVEFORM_BYTE else "REQUIRED"
        layouts[kind.name] = [
            "1 REQUIRED UINT32 seconds",
            "2 REQUIRED UINT32 nano",
            f"3 {label} {_ELEMENTS[kind.element]} val",
            "4 OPTIONAL INT32 severity",
            "5 OPTIONAL INT32 status",
            "6 OPTIONAL UINT32 repeats",
            "7 REPEATED MESSAGE fields",
            "8 OPTIONAL BOOL changed",
        ]
    file: Any = descriptor_pb2.FileDescriptorProto(name="appliance.proto")
    for name, members in layouts.items():
        message = file.message_type.add(name=name)
        for number, label, element, member in map(str.split, members):
            field = message.field.add(
                name=member, number=int(number), label=f"LABEL_{label}", type=f"TYPE_{element}"
            )
            if element == "MESSAGE":
                field.type_name = ".Field"
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return {name: message_factory.GetMessageClass(pool.FindMessageTypeByName(name)) for name in layouts}
