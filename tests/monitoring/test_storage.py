"""A save keeps other users' access, and clears what a killed save left but no other file."""

import contextlib
import os
import stat
import struct
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from cbmframe.monitoring import storage

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX owners and locks")
as_root = pytest.mark.skipif(sys.platform == "win32" or os.geteuid() != 0, reason="needs root")
FIRST, SECOND, TEAM = 61001, 61002, 61000


def names(folder):
    return sorted(each.name for each in folder.iterdir())


def access(path):
    found = path.stat()
    return found.st_uid, found.st_gid, stat.S_IMODE(found.st_mode)


@contextlib.contextmanager
def acting_as(user):
    groups, group = os.getgroups(), os.getegid()
    try:
        os.setgroups([TEAM])
        os.setegid(user)
        os.seteuid(user)
        yield
    finally:
        os.seteuid(0)
        os.setegid(group)
        os.setgroups(groups)


@pytest.fixture
def shared():
    """A team's file, in a folder without setgid. Other users cannot reach `tmp_path`."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "m.json"
        path.write_bytes(b"")
        for each, mode in ((path.parent, 0o770), (path, 0o660)):
            os.chown(each, FIRST, TEAM)
            each.chmod(mode)
        yield path


@as_root
def test_two_users_take_turns_without_locking_each_other_out(shared):
    import filelock  # noqa: F401  The users may have no right to read the environment.

    for user in (FIRST, SECOND, FIRST):
        with acting_as(user), storage.turn_at(shared):
            storage.replace_file(shared, shared.read_bytes() + b"x")
        assert access(shared) == (user, TEAM, 0o660)
    assert shared.read_bytes() == b"xxx"


@as_root
def test_a_save_by_root_keeps_the_owner(shared):
    shared.chmod(0o600)
    storage.replace_file(shared, b"new")
    assert access(shared) == (FIRST, TEAM, 0o600)


@as_root
def test_a_group_that_cannot_be_kept_does_not_stop_a_save(shared):
    os.chown(shared, FIRST, SECOND)
    with acting_as(FIRST):
        storage.replace_file(shared, b"new")
    assert shared.read_bytes() == b"new"


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's access lists")
def test_a_save_keeps_the_access_list(tmp_path):
    path, name = tmp_path / "m.json", "system.posix_acl_access"
    path.write_bytes(b"old")
    # What `setfacl -m u:SECOND:rw` makes of mode 0600: owner, user, group, mask and others.
    entries = [(1, 6, -1), (2, 6, SECOND), (4, 0, -1), (16, 6, -1), (32, 0, -1)]
    granted = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *each) for each in entries)
    try:
        os.setxattr(path, name, granted)
    except OSError:
        pytest.skip("this disk has no access lists")
    storage.replace_file(path, b"new")
    assert os.getxattr(path, name) == granted


STALLED_SAVE = """
import os, pathlib, sys
from cbmframe.monitoring import storage
os.replace = lambda *paths: (print(flush=True), sys.stdin.read())
storage.replace_file(pathlib.Path(sys.argv[1]), b"never")
"""


def test_a_draft_is_left_while_its_save_runs_and_cleared_once_that_is_killed(tmp_path):
    path = tmp_path / "m[1].json"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", STALLED_SAVE, path], **pipes) as job:
        job.stdout.readline()
        (draft,) = names(tmp_path)
        storage.replace_file(path, b"first")
        job.kill()
    assert names(tmp_path) == [draft, path.name]
    storage.replace_file(path, b"second")
    assert names(tmp_path) == [path.name]
    assert path.read_bytes() == b"second"


def test_other_files_are_left(tmp_path):
    others = [".m.json.lock", ".m.json.mine.tmp", ".m.json.bak.0123abcd.tmp", ".n.0123abcd.tmp"]
    for name in others:
        (tmp_path / name).touch()
    storage.replace_file(tmp_path / "m.json", b"new")
    assert names(tmp_path) == sorted([*others, "m.json"])


def test_without_locks_only_old_drafts_are_cleared(tmp_path, monkeypatch):
    def no_locks(*arguments):
        raise OSError("No locks available")

    monkeypatch.setattr("fcntl.flock", no_locks)
    old, new = tmp_path / ".m.json.00000000.tmp", tmp_path / ".m.json.11111111.tmp"
    old.touch()
    new.touch()
    os.utime(old, (time.time() - 86_400,) * 2)
    storage.replace_file(tmp_path / "m.json", b"new")
    assert names(tmp_path) == [new.name, "m.json"]


def test_a_save_whose_draft_is_cleared_before_it_is_locked_starts_again(tmp_path, monkeypatch):
    path, dup = tmp_path / "m.json", os.dup

    def overtaken(descriptor):
        monkeypatch.undo()
        storage.replace_file(path, b"quick")
        assert names(tmp_path) == ["m.json"]
        return dup(descriptor)

    monkeypatch.setattr(os, "dup", overtaken)
    storage.replace_file(path, b"slow")
    assert (names(tmp_path), path.read_bytes()) == (["m.json"], b"slow")


def test_saves_at_once_all_succeed(tmp_path):
    path, contents = tmp_path / "m.json", [bytes([i]) * 5000 for i in range(100)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda each: storage.replace_file(path, each), contents))
    assert path.read_bytes() in contents
    assert names(tmp_path) == ["m.json"]
