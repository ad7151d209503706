"""A save replaces an ordinary file whole, and shows it to nobody new."""

import errno
import os
import stat
import struct

import pytest

import betahat as bh

FIT = bh.ols("price ~ flr", bh.datasets.load("houses"))
posix = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX files")


@pytest.fixture
def path(tmp_path):
    before = os.umask(0o022)
    yield tmp_path / "fit.json"
    os.umask(before)


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def full(descriptor):
        raise OSError("disk full")

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="disk full"):
        FIT.save(path)
    assert [(file, file.read_text()) for file in path.parent.iterdir()] == [(path, "old")]


@posix
@pytest.mark.parametrize("wanted", [0o600, 0o640, 0o664, 0o200])
def test_a_draft_is_never_more_open_than_the_file(wanted, path, monkeypatch):
    path.touch()
    path.chmod(wanted)
    seen = []
    for name in ("fchown", "fsync"):  # the first and last things done to a draft
        real = getattr(os, name)
        monkeypatch.setattr(os, name, lambda fd, *a, f=real: (seen.append(mode(fd)), f(fd, *a)))
    FIT.save(path)
    assert (seen[0], seen[-1], mode(path)) == (0o600, wanted, wanted)


@posix
def test_a_new_file_follows_the_umask(path):
    FIT.save(path)
    assert mode(path) == 0o644


@pytest.mark.skipif(os.name != "posix" or os.geteuid(), reason="it gives a file away")
@pytest.mark.parametrize("allowed", [True, False])
def test_another_group_does_not_gain_the_groups_rights(allowed, path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    path.touch(0o640)
    os.chown(path, 4321, 1234)
    if not allowed:
        monkeypatch.setattr(os, "fchown", refuse)
    FIT.save(path)
    found = path.stat().st_uid, path.stat().st_gid, mode(path)
    assert found == ((4321, 1234, 0o640) if allowed else (0, os.getegid(), 0o600))


def test_an_access_list_is_kept(path):
    name, nobody = "system.posix_acl_access", 2**32 - 1
    # The owner writes, one other user reads, and the group does not.
    entries = [(1, 6, nobody), (2, 4, 4321), (4, 0, nobody), (16, 4, nobody), (32, 0, nobody)]
    listed = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)
    path.touch()
    try:
        os.setxattr(path, name, listed)
    except (AttributeError, OSError):
        pytest.skip("this file system has no access lists")
    FIT.save(path)
    assert os.getxattr(path, name) == listed


@posix
def test_a_pipe_is_not_replaced_even_behind_a_link(path):
    os.mkfifo(path)
    (link := path.with_name("link")).symlink_to(path)
    for target in (path, link):
        with pytest.raises(FileExistsError, match="pipe"):
            FIT.save(target)
    assert path.is_fifo()
    assert sorted(path.parent.iterdir()) == [path, link]


@posix
def test_a_link_stays_a_link(path):
    (link := path.with_name("link")).symlink_to(path)
    FIT.save(link)
    assert link.is_symlink()
    assert bh.load(path).params.equals(FIT.params)


def test_folders(path):
    with pytest.raises(IsADirectoryError, match="is a folder"):
        FIT.save(path.parent)
    with pytest.raises(FileNotFoundError, match="Create it first"):
        FIT.save(path / "inner.json")


@pytest.mark.parametrize(
    ("saved", "name"), [(FIT, "a.json"), (FIT.anova(), "a.csv")], ids=["fit", "table"]
)
def test_a_write_protected_file_is_kept(saved, name, tmp_path, monkeypatch):
    def as_an_ordinary_user(name, flags, *more, real=os.open):  # root may write to any file
        if flags & os.O_WRONLY and os.path.exists(name) and not mode(name) & stat.S_IWUSR:
            raise PermissionError(errno.EACCES, "Permission denied", name)
        return real(name, flags, *more)

    path = tmp_path / name
    path.write_text("old")
    path.chmod(0o444)
    monkeypatch.setattr(os, "open", as_an_ordinary_user)
    with pytest.raises(PermissionError, match=f"write-protected.*{name}"):
        saved.save(path)
    assert path.read_text() == "old"


@pytest.mark.parametrize("step", ["open", "replace"])
@pytest.mark.parametrize("code", [errno.EACCES, errno.ENOSPC, errno.EROFS])
def test_an_error_names_the_users_file_and_not_the_draft(step, code, path, monkeypatch):
    def fail(name, *_):
        raise OSError(code, os.strerror(code), name)

    monkeypatch.setattr(os, step, fail)
    with pytest.raises(OSError, match=os.strerror(code)) as caught:
        FIT.save(path)
    assert (caught.value.errno, caught.value.filename) == (code, str(path))
    assert not list(path.parent.iterdir())
