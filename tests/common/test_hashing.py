import os

import numpy as np

from coughnet.common import hashing


def test_stored_hashes_keep_their_values(tmp_path):
    values = "anna", (1, 2.5), {"b": np.int64(3), "a": float("nan")}
    assert hashing.digest(*values) == "31a23f511d51a52af903ec9f5daad507"
    assert hashing.derived_seed(0, "fold") == 146397961
    (tmp_path / "file").write_bytes(b"abc")
    assert hashing.file_sha256(tmp_path / "file")[:16] == hashing.short_hash(b"abc")
    assert hashing.short_hash(b"abc") == "ba7816bf8f01cfea"


def test_a_file_with_the_same_size_and_time_gets_another_fingerprint(tmp_path):
    def fingerprint(content):
        (tmp_path / "file").write_bytes(content)
        os.utime(tmp_path / "file", (0, 0))
        return hashing.file_fingerprint(tmp_path / "file")

    assert fingerprint(b"abc") != fingerprint(b"abd")
