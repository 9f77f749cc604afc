import shutil

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import coughnet

ODD = {"007": "../x", "anna": "<b>bold</b>", "P3": "=1+1", "P4": r"$\frac$"}


@pytest.fixture(scope="module")
def visit():
    program = shutil.which("chromium") or shutil.which("google-chrome")
    if program is None:
        pytest.skip("needs chromium on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)

        def open_page(folder):
            page, trouble, address = browser.new_page(), [], (folder / "report.html").as_uri()
            page.on("console", lambda message: trouble.append(message.text))
            page.on(
                "request", lambda r: r.url.startswith(("data:", address)) or trouble.append(r.url)
            )
            page.goto(address)
            assert trouble == []
            assert page.evaluate(
                "document.images.length && [...document.images].every(i => i.naturalWidth > 300)"
            )
            assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
            return page

        yield open_page
        browser.close()


@pytest.fixture(scope="module")
def odd_run(edited, tmp_path_factory):
    out = tmp_path_factory.mktemp("odd") / "run"
    return coughnet.lopo(
        edited(lambda t: t.replace({"patient": ODD})), out=out, epochs=1, workers=1
    )


def test_odd_ids_stay_text_in_tables_and_folders(odd_run, tmp_path):
    assert [path.name for path in odd_run.out.parent.iterdir()] == ["run"]
    assert len(list(odd_run.out.glob("folds/*/model.ckpt"))) == 4
    for name in ("patients.csv", "predictions.csv"):
        assert set(pd.read_csv(odd_run.out / name)["patient"]) == {
            "../x",
            "<b>bold</b>",
            "'=1+1",
            r"$\frac$",
        }
    assert list(coughnet.check(odd_run.out / "predictions.csv").table["patient"]) == list(
        ODD.values()
    )


def test_odd_ids_stay_text_in_the_browser(odd_run, visit):
    page = visit(odd_run.out)
    assert page.locator("td:first-child").all_inner_texts() == list(ODD.values())
    assert page.locator("b").count() == 0


def test_the_count_page_plays_its_clips(visit, scenes, scene_model, tmp_path):
    audio = shutil.copy(scenes.parent / "audio" / "sim01-night1.flac", tmp_path / "<i>$a^$.flac")
    result = coughnet.count(
        audio,
        checkpoint=scene_model,
        clips=True,
        recorded_at="2026-03-14 23:59",
        out=tmp_path / "out",
    )
    page = visit(result.out)
    assert page.locator("dd").first.inner_text() == str(result.summary["coughs"])
    assert page.locator("i").count() == 0 and page.locator("audio").count() > 5
    page.click("h1")
    page.evaluate("document.querySelector('audio').play()")
    assert page.evaluate("document.querySelector('audio').duration") == 1
