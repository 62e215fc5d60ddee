"""Saving on a file system that is full, shared or particular."""

import errno
import io
import os
import stat
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from checkpoints.faults import files_in

from botorch_regime import RegimeOptimizer
from botorch_regime.storage import files, log
from tests.online.helpers import answer, assert_same_run, make

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs modes, owners and locks")
FORMAT_1 = Path(__file__).parents[1] / "format_1.ckpt"


def refusing(code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    return refuse


def assert_saved(job, path):
    assert_same_run(RegimeOptimizer.load(path, autosave=False), job)
    assert files_in(path.parent) == {path}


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


@pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="only root gives files away")
def test_the_owner_is_kept_or_else_the_group_gains_nothing(job, path, monkeypatch):
    os.chown(path, 1234, 5678)
    path.chmod(0o660)
    job.save(path)
    assert (path.stat().st_uid, path.stat().st_gid) == (1234, 5678)
    monkeypatch.setattr(os, "fchown", refusing(errno.EPERM))
    job.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


@pytest.mark.parametrize("code", [errno.EPERM, errno.ENOTSUP, errno.ENOSYS])
def test_a_share_without_modes_owners_links_locks_or_syncing(job, path, monkeypatch, code):
    for name in ("os.fchown", "os.fchmod", "os.link", "os.fsync", "fcntl.flock"):
        monkeypatch.setattr(name, refusing(code))
    job.save(path)
    answer(job, job.pending[:1])
    assert_saved(job, path)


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
    assert files_in(path.parent) == {path}
    answer(job, job.pending[:1])
    assert job.num_simulations == 10
    assert_saved(job, path)


def test_a_reader_on_windows_does_not_stop_a_save(job, path, monkeypatch):
    monkeypatch.setattr(files, "_RETRY_DELAYS", (0, 0))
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
    monkeypatch.setattr(files, "_RETRY_DELAYS", (0, 0))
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


def test_another_programs_lock_on_the_file_does_not_stop_a_save(job, path):
    import fcntl

    with path.open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        answer(job, job.pending[:2])
    assert_saved(job, path)


def test_no_save_locks_the_file_itself(job, path, monkeypatch):
    """Where locks are mandatory, that would bar the save's own reads and writes."""
    locked = set()
    monkeypatch.setattr("fcntl.flock", lambda fd, _: locked.add(os.fstat(fd).st_ino))
    job.save(path)
    answer(job, job.pending[:1])
    assert locked == {path.with_name(".run.lock").stat().st_ino}


def test_another_savers_file_and_draft_are_left_until_it_is_done(job, path, monkeypatch):
    monkeypatch.setattr(files, "_LOCK_TIMEOUT", 0.05)
    content = path.read_bytes()
    draft = path.with_name(".run.0123abcd.tmp")
    with files.locked(path):
        draft.touch()
        RegimeOptimizer.load(path, autosave=True)
        with pytest.warns(UserWarning, match="Another job is saving.*goes on unsaved"):
            answer(job, job.pending[:1])
        draft.unlink()
    assert path.read_bytes() == content
    answer(job, job.pending[:1])
    assert_saved(job, path)


def test_of_two_jobs_that_save_at_once_one_is_refused(job, path, monkeypatch):
    jobs = [job, RegimeOptimizer.load(path, autosave=True)]
    append = log.append

    def append_slowly(*arguments):
        time.sleep(0.2)
        return append(*arguments)

    monkeypatch.setattr(log, "append", append_slowly)
    with ThreadPoolExecutor(2) as pool:
        saves = [pool.submit(run.tell, 8 + i, 1.0) for i, run in enumerate(jobs)]
    errors = [save.exception() for save in saves]
    assert {type(error) for error in errors} == {type(None), FileExistsError}
    assert_saved(jobs[errors.index(None)], path)


def test_a_dead_jobs_draft_is_removed_by_the_next(job, path):
    job.save(path)
    draft, other = path.with_name(".run.0123abcd.tmp"), path.with_name(".run.mine.tmp")
    draft.touch()
    other.touch()
    RegimeOptimizer.load(path, autosave=False)
    assert draft.exists()
    RegimeOptimizer.load(path)
    assert files_in(path.parent) == {path, other}


def test_the_draft_of_a_job_that_died_in_its_first_save_is_removed(tmp_path):
    (tmp_path / ".run.0123abcd.tmp").touch()
    make(None, checkpoint=tmp_path / "run")
    assert files_in(tmp_path) <= {tmp_path / "run"}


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
