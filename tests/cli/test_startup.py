import subprocess
import sys

import coughnet

PROGRAM = """
import sys
from coughnet.cli.main import main
assert main() == 0
heavy = "torchmetrics transformers torch._dynamo sympy scipy.special sklearn matplotlib.pyplot"
print("unused:", set(heavy.split()) & set(sys.modules))
"""


def test_count_imports_only_what_it_uses(cohort, tmp_path):
    coughnet.save_model(coughnet.new_model("detector"), tmp_path / "model.ckpt")
    words = ["count", cohort.parent / "007-night1.wav", "--checkpoint", tmp_path / "model.ckpt"]
    command = [sys.executable, "-c", PROGRAM, *words, "--out", tmp_path / "out"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert "unused: set()" in done.stdout, done.stdout + done.stderr
