import os

import pytest

from records.core.atomic import write_atomically


def test_the_content_is_synced_before_its_name_and_the_folder_after(tmp_path, monkeypatch):
    path, seen = tmp_path / "state", []
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", lambda fd: seen.append((os.path.isdir(fd), path.read_bytes())))
    write_atomically(path, b"new", mode=0o600)
    assert seen == [(False, b"old"), (True, b"new")]
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_failure_names_the_file_and_leaves_only_the_old_one(tmp_path):
    path = tmp_path / ("x" * 255)
    write_atomically(path, b"old")
    with pytest.raises(FileExistsError) as raised:
        write_atomically(path, b"new", replace=False)
    assert raised.value.filename == str(path)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"old"]
