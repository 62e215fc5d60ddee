"""Whatever saves, loads; and any other file gives a right result or a clear error."""

import io
import json
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest

from botorch_regime import RegimeOptimizer
from botorch_regime.storage import checkpoint, log
from botorch_regime.storage.contents import pack_state, unpack_state
from tests.online.helpers import answer, assert_same_run

FORMAT_1 = Path(__file__).parents[1] / "format_1.ckpt"
KEYS = ["", "a", "a/b", "a%2Fb", "0", "__array__", "state", "\u03bb", "\ud800", "\n"]
SCALARS = [None, True, 0, -(2**70), 0.1, -0.0, 5e-324, np.nan, np.inf, *KEYS]
DTYPES = ["?", "u1", ">i4", "f2", "f8", "c16", "M8[ns]", "m8[D]", "U3", "S2"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def random_state(rng, depth=0):
    kind, size = rng.integers(4 if depth < 4 else 2), rng.integers(4)
    if kind == 0:
        return pick(rng, SCALARS)
    if kind == 1:
        array = np.array(rng.integers(99, size=rng.integers(4, size=size))).astype(
            pick(rng, DTYPES)
        )
        return pick(rng, [array, array.T, array[::2] if size else array])
    items = [random_state(rng, depth + 1) for _ in range(size)]
    return items if kind == 2 else {pick(rng, KEYS): item for item in items}


def test_any_state_comes_back_as_it_was():
    rng = np.random.default_rng(0)
    for _ in range(400):
        state = random_state(rng)
        assert repr(unpack_state("s", pack_state("s", state))) == repr(state)


@pytest.mark.parametrize("state", [{1: 2}, {3}, np.array([None]), np.zeros(1, "f8,i4"), b"x", 1j])
def test_what_would_not_come_back_is_not_saved(state):
    with pytest.raises(TypeError, match=r"cannot hold .* at \['here'\]"):
        pack_state("s", {"here": state})


def test_a_log_equals_the_same_changes_made_in_memory(tmp_path):
    rng, path, blobs = np.random.default_rng(0), tmp_path / "log", {}
    tip = log.create(path, {})
    for _ in range(60):
        changes = {}
        for name in {pick(rng, KEYS) for _ in range(3)}:
            old, data = blobs.pop(name, b""), rng.bytes(rng.integers(9))
            keep = int(rng.integers(len(old) + 1))
            changes[name] = log.Splice(keep, data) if rng.random() < 0.8 else None
            if changes[name]:
                blobs[name] = old[:keep] + data
        tip = log.append(path, tip, changes)
        assert checkpoint.read(path) == (blobs, tip)


def test_a_save_cut_short_by_a_power_cut_counts_whole_or_not_at_all(job, path):
    before, rng = path.read_bytes(), np.random.default_rng(0)
    answer(job, job.pending[:1])
    frame = path.read_bytes()[len(before) :]
    torn = [frame[:n] for n in (1, 12, 13, *rng.integers(len(frame), size=4))]
    for tail in [*torn, bytes(len(frame)), rng.bytes(5000), frame]:
        path.write_bytes(before + tail)
        resumed = RegimeOptimizer.load(path, autosave=True)
        assert resumed.num_simulations == 8 + (tail == frame)
        if tail != frame:
            answer(resumed, resumed.pending[:1])
        assert_same_run(RegimeOptimizer.load(path), job)


def damage(content, rng):
    at, other = sorted(rng.integers(len(content), size=2))
    return pick(
        rng,
        [
            content[:at],
            content[at + 1 :],
            content[:at] + content[other + 1 :],
            content[:at] + bytes([content[at] ^ 1 << rng.integers(8)]) + content[at + 1 :],
            content[:at] + bytes(other - at) + content[other:],
            content[:at] + rng.bytes(8) + content[at:],
            content[:other] + content[at:],
            content.replace(b"\r\n", b"\n").replace(b"\n", b"\r\n"),
        ],
    )


@pytest.mark.parametrize("version", [1, 2])
def test_damaged_bytes_are_refused_or_harmless(job, path, version):
    answer(job, job.pending)
    source = FORMAT_1 if version == 1 else path
    content, expected = source.read_bytes(), checkpoint.read(source)[0]
    rng, messages = np.random.default_rng(version), []
    for _ in range(400):
        path.write_bytes(damage(content, rng))
        try:
            assert checkpoint.read(path)[0] == expected
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > 300
    assert all(str(path) in message and message.isascii() for message in messages)


def with_one_wrong_value(value, rng):
    if isinstance(value, dict | list) and value and rng.random() < 0.9:
        key = pick(rng, list(value) if isinstance(value, dict) else range(len(value)))
        value[key] = with_one_wrong_value(value[key], rng)
        return value
    return pick(rng, [None, -1, 10**15, 0.5, "x", "(", [], [[]], {}, True])


@pytest.mark.filterwarnings("ignore")
def test_wrong_values_under_right_checksums_load_or_are_refused(path):
    blobs, rng, refused = checkpoint.read(path)[0], np.random.default_rng(0), 0
    names = [name for name in blobs if "/" not in name]
    for _ in range(200):
        if (name := pick(rng, names)) == "results":
            wrong = damage(bytes(blobs[name]), rng)
        else:
            wrong = json.dumps(with_one_wrong_value(json.loads(blobs[name]), rng)).encode()
        log.create(path, {k: log.Splice(0, v) for k, v in (blobs | {name: wrong}).items()})
        try:
            RegimeOptimizer.load(path)
        except ValueError:
            refused += 1
    assert refused > 100


def rezipped(path, method=zipfile.ZIP_DEFLATED, **changed):
    with zipfile.ZipFile(FORMAT_1) as source, zipfile.ZipFile(path, "w", method) as target:
        for name in source.namelist():
            change = changed.get("document" if name.endswith("json") else f"array{name[:-4]}")
            target.writestr(name, (change or bytes)(source.read(name)))
    return path


def refusal_within_little_memory(path):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="checkpoint") as caught:
            RegimeOptimizer.load(path)
        assert tracemalloc.get_traced_memory()[1] < 4 * 2**20
    finally:
        tracemalloc.stop()
    return str(caught.value)


def test_format_1_may_have_been_zipped_anew(tmp_path):
    assert checkpoint.read(rezipped(tmp_path / "run")) == checkpoint.read(FORMAT_1)


def test_an_archive_that_expands_is_refused_also_if_it_hides_its_size(tmp_path):
    path = rezipped(tmp_path / "run", document=lambda text: text + b" " * 40 * 2**20)
    assert "limit is 32 MiB" in refusal_within_little_memory(path)
    with zipfile.ZipFile(path) as archive:
        size = archive.infolist()[0].file_size.to_bytes(4, "little")
    path.write_bytes(path.read_bytes().replace(size, (9000).to_bytes(4, "little")))
    assert "corrupt" in refusal_within_little_memory(path)
    assert "method 12" in refusal_within_little_memory(rezipped(path, zipfile.ZIP_BZIP2))


@pytest.mark.parametrize(
    ("descr", "shape"), [("<f8", (10**15,)), ("<f8", (0, 10**15)), ("<U0", (10**9,)), ("|O", (0,))]
)
def test_an_array_that_claims_what_it_does_not_hold(tmp_path, descr, shape):
    header = io.BytesIO()
    fields = {"descr": descr, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    path = rezipped(tmp_path / "run", array0=lambda _: header.getvalue())
    assert "claims to be" in refusal_within_little_memory(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace(b'"__array__": 1}', b'"__array__": 0}'), "corrupt"),
        (lambda text: b"[" * 100_000, "corrupt"),
        (lambda text: text.replace(b'"version": 1', b'"version": 7'), "version 7, newer"),
    ],
)
def test_a_strange_document(tmp_path, change, message):
    assert message in refusal_within_little_memory(rezipped(tmp_path / "run", document=change))


def test_a_newer_file(path):
    header = log.MAGIC + (5).to_bytes(4, "little") + bytes(12)
    path.write_bytes(header + zlib.crc32(header).to_bytes(4, "little"))
    assert "version 5, newer" in refusal_within_little_memory(path)


def test_the_size_limit_binds_saving_as_it_does_loading(job, path, monkeypatch):
    monkeypatch.setattr(log, "MAX_BYTES", path.stat().st_size)
    with pytest.raises(OSError, match="holds at most"):
        job.add_simulations([[1.0]], [[5.0]], [np.arange(1000.0)])
    assert RegimeOptimizer.load(path).num_simulations == 8
    monkeypatch.setattr(log, "MAX_BYTES", 1000)
    assert "too large" in refusal_within_little_memory(path)
