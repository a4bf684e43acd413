import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from records.files.decoding import TextError, decode_file, read_file


@pytest.mark.parametrize(
    "data",
    [
        b"a \xc2\xb5\r\nb\r",
        b"\xef\xbb\xbfa \xc2\xb5\n\xef\xbb\xbfb\n\x1a",
        b"\xff\xfea\0 \0\xb5\0\r\0\n\0b\0\n\0",
        b"\0a\0 \0\xb5\0\n\0b\0\n",
        "a µ\nb\n".encode("utf-32"),
    ],
)
def test_unicode_is_recognised(data):
    assert decode_file(data, "x", 100) == "a µ\nb\n"


def test_latin_1_is_taken_line_by_line_or_refused_with_its_line():
    data = b"\xc2\xb5\n\xb5 \x80\n\x81"
    assert decode_file(data, "x", 100, latin=True) == "µ\nµ €\n\x81"
    with pytest.raises(TextError, match=r"^x: line 2 is not UTF-8"):
        decode_file(data, "x", 100)


def test_an_endless_file_is_refused():
    with pytest.raises(TextError, match="at most 2 MB"):
        read_file("/dev/zero", 2 << 20)


@given(st.sampled_from([b"", b"\xff\xfe", b"\xfe\xff", b"\xff\xfe\0\0", b"a\0b\0"]), st.binary())
def test_any_bytes_give_text_when_latin_1_is_allowed(start, rest):
    assert b"\r" not in decode_file(start + rest, "x", 1 << 20, latin=True).encode()


def test_reading_a_file_or_being_a_client_does_not_load_the_server():
    program = "import sys, records.files.decoding, records.ca; sys.exit('caproto' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
