"""The report in headless Chromium: make test-browser."""

import os
import shutil
from pathlib import Path

import pytest

import nipype_dlm as dlm

pytestmark = pytest.mark.browser


@pytest.fixture
def page():
    from playwright.sync_api import sync_playwright

    names = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    executable = next(filter(None, map(shutil.which, names)), None)
    assert executable, "Install Chromium, or name a browser in the variable CHROMIUM."
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=executable, args=quiet).new_page()
        problems = []
        tab.on("console", lambda message: problems.append(message.text))
        tab.on("pageerror", lambda error: problems.append(error))
        tab.on(
            "request",
            lambda r: (
                r.url.endswith(".html") or r.url.startswith("data:") or problems.append(r.url)
            ),
        )
        yield tab
    assert problems == []


def test_sorting_and_choosing_a_peak(study, page):
    results = dlm.peak_inference(study.paths, None, study.table, ["mean", "age"], compare=True)
    results.save("out")
    page.goto(Path("out/report.html").absolute().as_uri())
    section, peaks = page.locator("#contrast-mean"), results["mean"].peaks
    numbers = section.locator(".peaks tbody td:first-child")
    by_p = peaks.sort_values("p_peak")["peak"].astype(str).tolist()
    assert numbers.all_inner_texts() != by_p
    for expected in (by_p, by_p[::-1]):
        section.locator(".peaks").get_by_role("button", name="p", exact=True).click()
        assert numbers.all_inner_texts() == expected
    first = section.locator(".slices:visible img").get_attribute("src")
    section.locator("tr[data-peak='3']").click()
    assert "peak 3" in section.locator(".slices:visible").inner_text()
    assert section.locator(".slices:visible img").get_attribute("src") != first
    assert "peak 1" in page.locator("#contrast-age .slices:visible").inner_text()
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_inline_in_a_notebook(baseline, page):
    Path("notebook.html").write_text(
        f"<meta charset=utf-8><link rel=icon href=data:,>{baseline._repr_html_()}"
    )
    page.goto(Path("notebook.html").absolute().as_uri())
    frame = page.frame_locator("iframe")
    frame.locator("tr[data-peak='2']").click()
    assert "peak 2" in frame.locator(".slices:visible").inner_text()
