import pytest

from coughnet import InputError
from coughnet.common.files import (
    write_text,
)
from coughnet.common.runs import RunFolder, read_summary


def test_a_run_replaces_nothing_unasked_and_only_its_own_files(tmp_path):
    def begin(overwrite, kind="a"):
        run = RunFolder(tmp_path, kind, ["labels"], overwrite)
        run.start()
        return run

    (tmp_path / "notes.txt").write_text("the user's")
    (tmp_path / "labels").mkdir()
    with pytest.raises(InputError, match="labels, which no a run wrote"):
        begin(True)
    (tmp_path / "labels").rmdir()
    run = begin(False)
    write_text(tmp_path / "labels" / "own.txt", "written")
    run.finish({"format_version": 99})
    with pytest.raises(InputError, match="newer coughnet"):
        read_summary(tmp_path, ["a"])
    with pytest.raises(InputError, match=r"finished run.*--overwrite"):
        begin(False)
    with pytest.raises(InputError, match="a run of `coughnet a`"):
        begin(True, "b")
    (tmp_path / "labels" / "added.txt").touch()
    with pytest.raises(InputError, match=r"added\.txt, which you added"):
        begin(True)
    (tmp_path / "labels" / "added.txt").unlink()
    begin(True)
    assert [path.name for path in tmp_path.glob("[!.]*")] == ["notes.txt"]
