"""The page in a real browser: at desktop and phone widths, and printed."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import rareis_torch as rt
from rareis_torch.cli import run_folder

playwright = pytest.importorskip("playwright.sync_api")

NAMES = [
    "<script>alert(1)</script>",
    "$x_$",
    '"><img src=x onerror=alert(2)>{{ 7 * 7 }}',
    "損失" + "long" * 50,
]
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-first-run"]
# Elements that stick out of the window, and labels that stick out of their plot.
OVERFLOWS = """() => [...document.querySelectorAll('main *:not(svg *), svg text')].filter(element => {
    const box = element.getBoundingClientRect(), plot = element.ownerSVGElement?.getBoundingClientRect();
    const [left, right] = plot ? [plot.left - 10, plot.right + 10] : [0, innerWidth];
    return box.width && (box.left < left || box.right > right);
}).map(element => element.textContent.slice(0, 60))"""
SMALLEST_LABEL = (
    "Math.min(...[...document.querySelectorAll('svg text')].map(t => t.getBoundingClientRect().height))"
)


@pytest.fixture(scope="module")
def browser():
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if found is None:
        pytest.skip("Chromium is not installed.")
    with playwright.sync_playwright() as driver:
        launched = driver.chromium.launch(executable_path=found, args=QUIET)
        yield launched
        launched.close()


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """A page with the awkward names in every place that a user's text can reach."""
    folder = tmp_path_factory.mktemp("report")
    model = rt.BlackBox(lambda x: 1e6 * x, rt.Inputs(dict.fromkeys(NAMES, stats.norm())), parts=NAMES)
    asked = {NAMES[0]: rt.ValueAtRisk(level=0.995), NAMES[1]: rt.ExpectedShortfall(level=0.99)}
    results = rt.estimate(rt.Risk(model, asked), rt.DRM("linear"), budget=600, seed=0)
    results[NAMES[0]] = replace(results[NAMES[0]], warnings=NAMES)
    points = {"x": np.arange(1.0, 51).tolist(), "survival": np.geomspace(1, 0.01, 50).tolist()}
    plots = [{"name": name, "observed": points, "fitted": points} for name in NAMES[:3]]
    settings, problem = {"problem": {"name": NAMES[0]}}, {"summary": "\n".join(NAMES), "tail_plots": plots}
    run_folder.write_result(folder, settings, results, {}, problem)
    return folder / "report.html"


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 360])
def test_the_page_fits_needs_nothing_and_keeps_names_as_text(browser, report, width):
    page, events = browser.new_page(viewport={"width": width, "height": 740}), []
    page.on("request", lambda request: events.append(request.url))
    page.on("console", lambda message: events.append(message.text))
    page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
    page.goto(report.as_uri())
    assert events == [report.as_uri()] and page.locator("script, img, a").count() == 0
    drivers = page.locator("section", has_text="What drives the tail").inner_text()
    assert all(name[:70] in drivers for name in NAMES)
    assert (
        page.locator("svg").count() == 11
        and page.locator("svg").nth(4).get_attribute("aria-label") == NAMES[0]
    )
    assert page.evaluate(OVERFLOWS) == [] and page.evaluate(SMALLEST_LABEL) >= 5
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator(".value").first.bounding_box()["y"] < 300


@pytest.mark.slow
def test_the_page_prints_on_a_few_sheets(browser, report):
    page = browser.new_page(viewport={"width": 688, "height": 1000})
    page.goto(report.as_uri())
    page.emulate_media(media="print")
    assert page.evaluate(OVERFLOWS) == []
    assert 3 <= len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4"))) <= 8
