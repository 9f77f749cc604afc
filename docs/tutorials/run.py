"""Run tutorials as they are printed, and write their output and pictures back into the manual.

    python docs/tutorials/run.py cohort detector finetune study

A `text` block holds what the block before it prints. A `yaml` or `csv` block is saved under the
name in its first line.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

from coughnet.cli.main import main

HERE = Path(__file__).resolve().parent
_BLOCK = re.compile(r"```(\w+)\n(.*?)```", re.DOTALL)


def run(page: str) -> str:
    """Run a page's code in the working folder, and return the page with the new output."""
    names, printed = {"__name__": "__main__"}, io.StringIO()

    def step(block: re.Match[str]) -> str:
        language, code = block.groups()
        if language == "text":
            return f"```text\n{printed.getvalue()}```"
        printed.seek(0)
        printed.truncate()
        if language in ("yaml", "csv"):
            Path(code.split()[1]).write_text(code)
        elif language == "python":
            exec(code, names)
        else:
            for line in code.splitlines():
                program, *words = shlex.split(line, comments=True)
                if program != "coughnet" or main(words):
                    raise RuntimeError(f"This line failed: {line}")
        return block[0]

    with contextlib.redirect_stdout(printed):
        return _BLOCK.sub(step, page)


def pictures(page: str) -> dict[str, Path]:
    """Each picture that names its source, as in `![...](shown.png "runs/written.png")`."""
    return {shown: Path(source) for shown, source in re.findall(r'\]\((\S+) "(\S+)"\)', page)}


def screenshot(source: Path, target: Path) -> None:
    """The top of a web page, as Chromium shows it."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 900, "height": 720})
        tab.goto(source.resolve().as_uri())
        tab.screenshot(path=target)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        path = HERE / f"{name}.md"
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            page = run(path.read_text(encoding="utf-8"))
            for shown, source in pictures(page).items():
                (screenshot if source.suffix == ".html" else shutil.copyfile)(source, HERE / shown)
        path.write_text(page, encoding="utf-8")
