import shutil

import pytest
from playwright.sync_api import sync_playwright


@pytest.fixture(scope="module")
def visit():
    """Open a page from disk. It may fetch nothing, log nothing, and be no wider than the window."""
    program = shutil.which("chromium") or shutil.which("google-chrome")
    if program is None:
        pytest.skip("needs chromium on the PATH")
    with sync_playwright() as playwright:
        browser, trouble = playwright.chromium.launch(executable_path=program), []

        def open_page(folder, name="report.html", width=1280):
            page = browser.new_page(viewport={"width": width, "height": 720})
            own = "data:", "blob:", (folder / name).as_uri()
            page.on("console", lambda message: trouble.append(message.text))
            page.on("pageerror", trouble.append)
            page.on("request", lambda r: r.url.startswith(own) or trouble.append(r.url))
            page.goto(own[-1])
            assert trouble == []
            assert page.evaluate("[...document.images].every(i => i.naturalWidth > 300)")
            assert page.locator("img, canvas, svg").count()
            assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
            return page

        yield open_page
        browser.close()
        assert trouble == []
