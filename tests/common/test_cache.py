import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

from coughnet import InputError
from coughnet.common.cache import MappedArray, cached, cached_array, temporary_array


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A cache with room for two entries of 4 kB."""
    monkeypatch.setenv("COUGHNET_CACHE", str(tmp_path))
    monkeypatch.setenv("COUGHNET_CACHE_GB", "0,00001")
    return tmp_path


def entry(letter):
    array = cached_array(letter * 32, (1000,), lambda store: store(np.arange(1000), np.ones(1000)))
    for file in array.path.parent.glob("*.npy"):  # Some clocks are too coarse to order these.
        os.utime(file, (file.stat().st_mtime - 10,) * 2)
    return array


def kept(folder):
    return "".join(sorted(file.stem[-1] for file in folder.glob("features-*.npy")))


def test_the_entry_that_was_used_longest_ago_goes(folder):
    (folder / "notes.txt").write_text("x" * 50_000)
    for letter in "abac":
        entry(letter)
    assert kept(folder) == "ac" and (folder / "notes.txt").exists()
    assert entry("b")[:].sum() == 1000 and kept(folder) == "bc"


def test_entries_in_use_stay_even_beyond_the_limit(folder):
    held = [entry(letter) for letter in "abc"]
    assert kept(folder) == "abc" and MappedArray(held[0].path)[:].sum() == 1000
    del held[1:]
    entry("d")
    assert kept(folder) == "ad"


def test_another_process_holds_an_entry_until_it_is_killed(folder):
    program = (
        "import sys, pathlib; from coughnet.common.cache import MappedArray; "
        "array = MappedArray(pathlib.Path(sys.argv[1])); print(flush=True); input()"
    )
    command = [sys.executable, "-c", program, entry("a").path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as job:
        job.stdout.readline()
        for letter in "bc":
            entry(letter)
        assert kept(folder) == "ac"
        job.kill()
    entry("d")
    assert kept(folder) == "cd"


def test_folders_and_abandoned_writes_are_evicted_too(folder):
    def write(path):
        path.mkdir()
        np.save(path / "audio.npy", np.zeros(1000))

    old, fresh = (folder / f".partial-{digit * 12}.npy" for digit in "01")
    old.touch(), fresh.touch(), os.utime(old, (0, 0))
    array = cached(f"audio-{'f' * 32}", write, lambda path: MappedArray(path / "audio.npy"))
    path = array.path.parent
    entry("a")
    assert path.exists() and fresh.exists() and not old.exists()
    del array
    entry("b")
    assert not path.exists()


def test_a_temporary_array_leaves_no_file(folder):
    array = temporary_array((3,), lambda store: store(np.arange(3), np.ones(3)))
    in_a_worker = pickle.loads(pickle.dumps(array))
    assert in_a_worker[:].sum() == 3
    del array
    assert not list(folder.iterdir())


def test_a_limit_that_is_no_number_is_refused(folder, monkeypatch):
    monkeypatch.setenv("COUGHNET_CACHE_GB", "lots")
    with pytest.raises(InputError, match="COUGHNET_CACHE_GB is 'lots'"):
        entry("a")


def test_entries_are_evicted_where_no_lock_file_stays_as_on_windows(folder):
    (theirs := folder / f"patient-{'0' * 32}.wav").write_text("x" * 50_000)
    for letter in "abc":
        entry(letter)
        for lock in folder.glob("*.lock"):
            lock.unlink()
    assert kept(folder) == "bc" and theirs.exists()


@pytest.mark.parametrize(("made", "kept"), [(None, 0o700), (0o755, 0o700), (0o775, 0o775)])
def test_the_cache_is_private_unless_it_was_made_to_be_shared(tmp_path, monkeypatch, made, kept):
    monkeypatch.setenv("COUGHNET_CACHE", str(folder := tmp_path / "own"))
    if made:
        folder.mkdir()
        folder.chmod(made)
    cached(f"audio-{'a' * 32}", lambda path: path.write_text("x"), lambda path: path.read_text())
    assert folder.stat().st_mode & 0o777 == kept
