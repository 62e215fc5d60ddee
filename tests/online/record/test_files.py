"""Saving on a file system that is full, shared or particular."""

import errno
import io
import os
import stat
from pathlib import Path

import pytest

from botorch_regime import RegimeOptimizer
from botorch_regime.storage import files, log
from tests.online.helpers import answer, assert_same_run, make

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs modes, owners and locks")
FORMAT_1 = Path(__file__).parents[1] / "format_1.ckpt"


@pytest.fixture(params=["nameless drafts", "named drafts"])
def _either_draft(request, monkeypatch):
    if request.param == "named drafts":
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)


either_draft = pytest.mark.usefixtures("_either_draft")


def refusing(code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    return refuse


def assert_saved(job, path):
    assert_same_run(RegimeOptimizer.load(path, autosave=False), job)
    assert list(path.parent.iterdir()) == [path]


@either_draft
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o444, 0o666])
def test_the_mode_is_kept_and_no_draft_is_more_readable(job, path, monkeypatch, mode):
    path.chmod(mode)
    modes, write, fchown = [], files.write, os.fchown

    def spy(step, descriptor):
        return lambda *given: (modes.append(os.fstat(descriptor(given[0])).st_mode), step(*given))

    monkeypatch.setattr(os, "fchown", spy(fchown, int))
    monkeypatch.setattr(files, "write", spy(write, io.FileIO.fileno))
    answer(job, job.pending[:1])
    job.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == mode
    assert {stat.S_IMODE(seen) | mode for seen in modes} == {mode}
    assert_saved(job, path)


@either_draft
@pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="only root gives files away")
def test_the_owner_is_kept_or_else_the_group_gains_nothing(job, path, monkeypatch):
    os.chown(path, 1234, 5678)
    path.chmod(0o660)
    job.save(path)
    assert (path.stat().st_uid, path.stat().st_gid) == (1234, 5678)
    monkeypatch.setattr(os, "fchown", refusing(errno.EPERM))
    job.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


@either_draft
@pytest.mark.parametrize("code", [errno.EPERM, errno.ENOTSUP])
def test_a_share_without_modes_owners_links_locks_or_syncing(job, path, monkeypatch, code):
    for name in ("os.fchown", "os.fchmod", "os.link", "os.fsync", "fcntl.flock"):
        monkeypatch.setattr(name, refusing(code))
    job.save(path)
    answer(job, job.pending[:1])
    assert_saved(job, path)


@either_draft
def test_the_file_is_synced_before_it_is_named_and_its_folder_after(job, path, monkeypatch):
    synced, fsync = [], os.fsync

    def spy(descriptor):
        synced.append((os.fstat(descriptor).st_ino, path.stat().st_ino))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", spy)
    old = path.stat().st_ino
    job.save(path)
    answer(job, job.pending[:1])
    new = path.stat().st_ino
    assert synced == [(new, old), (path.parent.stat().st_ino, new), (new, new)]


@either_draft
def test_a_full_disk_harms_neither_the_file_nor_the_run(job, path, monkeypatch):
    content = path.read_bytes()

    def write_a_little(file, chunks):
        file.write(chunks[0][:20])
        refusing(errno.ENOSPC)()

    with monkeypatch.context() as full:
        full.setattr(files, "write", write_a_little)
        with pytest.raises(OSError, match="(?s)No space.*kept in memory"):
            answer(job, job.pending[:1])
    assert path.read_bytes() == content
    assert list(path.parent.iterdir()) == [path]
    answer(job, job.pending[:1])
    assert job.num_simulations == 10
    assert_saved(job, path)


@either_draft
def test_a_reader_on_windows_does_not_stop_a_save(job, path, monkeypatch):
    monkeypatch.setattr(files, "_PAUSES", (0, 0))
    monkeypatch.setattr(os, "replace", refusing(errno.EACCES))
    answer(job, job.pending[:1])
    job.notes["saved"] = "whole"
    job.save(path)
    assert RegimeOptimizer.load(path).notes == job.notes
    assert_saved(job, path)


@pytest.mark.parametrize("is_exclusive", [False, True])
def test_a_file_that_is_held_for_long_is_saved_when_it_is_free(path, monkeypatch, is_exclusive):
    if not is_exclusive:  # only a file that must be replaced is then held up
        path.write_bytes(FORMAT_1.read_bytes())
    job = RegimeOptimizer.load(path, autosave=True)
    monkeypatch.setattr(files, "_PAUSES", (0, 0))
    with monkeypatch.context() as held:
        held.setattr(os, "replace", refusing(errno.EACCES))
        if is_exclusive:
            held.setattr(log.Tip, "is_current", refusing(errno.EACCES))
        with pytest.warns(UserWarning, match="goes on unsaved") as warned:
            answer(job, job.pending)
        assert len(warned) == 1
        with pytest.raises(PermissionError, match="Close any program"):
            job.save(path)
    job.configure(budget=3)
    assert_saved(job, path)


def test_another_programs_lock_delays_one_save(job, path, monkeypatch):
    import fcntl

    monkeypatch.setattr(files, "_LOCK_PATIENCE", 0.05)
    with path.open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        content = held.read()
        answer(job, job.pending[:2])
        assert os.fstat(held.fileno()).st_size == len(content)
    assert_saved(job, path)


def test_a_dead_jobs_draft_is_removed_by_the_next(job, path):
    job.save(path)
    draft, other = path.with_name(".run.0123abcd.tmp"), path.with_name(".run.mine.tmp")
    draft.touch()
    other.touch()
    RegimeOptimizer.load(path, autosave=False)
    assert draft.exists()
    RegimeOptimizer.load(path)
    assert set(path.parent.iterdir()) == {path, other}


@pytest.mark.parametrize("create", [os.mkdir, getattr(os, "mkfifo", None)])
@pytest.mark.parametrize("through_link", [False, True])
def test_what_is_no_regular_file_is_refused(small, tmp_path, create, through_link):
    create(place := tmp_path / "odd")
    mode = place.stat().st_mode
    if through_link:
        (place := tmp_path / "link").symlink_to("odd")
    for use in (small.save, RegimeOptimizer.load, lambda path: make(checkpoint=path)):
        with pytest.raises(OSError, match="cannot be a checkpoint"):
            use(place)
    assert place.stat().st_mode == mode


def test_a_symbolic_link_is_followed_and_a_hard_link_is_left(path):
    link, backup = path.with_name("link"), path.with_name("backup")
    link.symlink_to(path)
    backup.hardlink_to(path)
    job = RegimeOptimizer.load(link, autosave=True)
    answer(job, job.pending[:1])
    assert link.is_symlink()
    assert [RegimeOptimizer.load(p).num_simulations for p in (path, backup)] == [9, 8]


@either_draft
def test_a_long_name_a_new_working_folder_and_a_deleted_file(small, tmp_path, monkeypatch):
    path = tmp_path / ("[r]" * 85)
    monkeypatch.chdir(tmp_path)
    small.save(path.name)
    job = RegimeOptimizer.load(path.name, autosave=True)
    monkeypatch.chdir(tmp_path.parent)
    job.save(path)
    path.unlink()
    answer(job, job.pending[:1])
    assert_saved(job, path)


def test_a_file_that_something_else_has_overwritten_is_left_alone(job, path):
    path.write_text("date,demand\n")
    with pytest.raises(FileExistsError, match="Move it away"):
        answer(job, job.pending[:1])
    assert path.read_text() == "date,demand\n"
