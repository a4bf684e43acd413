"""Addresses and the Native format, without a server."""

import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from archiver.config import load_config
from archiver.errors import ArchiverError, BadRequest
from archiver.samples import objects
from archiver.store.clickhouse import native
from archiver.store.location import Location, Part


def test_a_block_byte_for_byte():
    block = b"\x02\x02" + b"\x01n\x06UInt16\x01\x00\x00\x01" + b"\x01s\x06String\x00\x82\x01" + b"x" * 130
    assert native.encode({"n": np.array([1, 256], np.uint16), "s": objects([b"", b"x" * 130])}) == block
    assert {name: each.tolist() for name, each in native.decode(block * 2).items()} == {
        "n": [1, 256] * 2,
        "s": [b"", b"x" * 130] * 2,
    }


@given(st.lists(st.binary(max_size=200), min_size=1, max_size=5), st.integers(1), st.binary(max_size=30))
def test_strings_come_back_and_other_bytes_are_refused(texts, length, junk):
    block = native.encode({"s": objects(texts), "n": np.arange(len(texts))})
    assert native.decode(block)["s"].tolist() == texts
    with pytest.raises(ValueError):
        native.decode(block[: length % (len(block) - 1) + 1])
    with contextlib.suppress(ValueError):
        native.decode(junk)


def test_addresses():
    assert Location.parse("clickhouse://db") == Location((("db", 8123),), "iocsuite", "default", "", False)
    full = Location.parse("ClickHouses://me:p%40ss@a.example, [::1]:9/site_2")
    assert full == Location((("a.example", 8443), ("::1", 9)), "site_2", "me", "p@ss", True)
    assert "p@ss" not in repr(full)


@pytest.mark.parametrize(
    "url",
    ["http://db", "clickhouse://", "clickhouse://a:0", "clickhouse://a,a", "clickhouse://u:secret@a/x`y"],
)
def test_a_bad_address_is_refused_without_showing_its_password(url):
    with pytest.raises(ArchiverError, match=r"archiver\.store: ") as refusal:
        load_config(None, store=url)
    assert "secret" not in str(refusal.value)


@given(st.text("ab.:/@,[]1%é ", max_size=30))
def test_any_text_is_an_address_or_a_part_or_refused(text):
    with contextlib.suppress(BadRequest):
        assert Location.parse("clickhouse://" + text).database.isidentifier()
    with contextlib.suppress(BadRequest):
        assert Part.parse(text).number >= 1


def test_parts_need_a_shared_store_and_cover_each_pv_once():
    assert all(sum(Part.parse(f"{k}/3").has(pv) for k in (1, 2, 3)) == 1 for pv in range(1, 10))
    for settings, message in (({"part": "1/2"}, "set store too"), ({"part": "3/2"}, "such as 2/3")):
        with pytest.raises(ArchiverError, match=message):
            load_config(None, **settings)
