import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.report.browsing import launch


def pytest_itemcollected(item):
    if "browser" in item.fixturenames:
        item.add_marker("browser")


@pytest.fixture(scope="module")
def browser():
    assert shutil.which("chromium"), "chromium is not installed"
    with sync_playwright() as playwright:
        yield launch(playwright)


@pytest.fixture
def page(browser):
    page, trouble = browser.new_page(), []

    def check(request):
        if not request.is_navigation_request() and not request.url.endswith("/series.js"):
            trouble.append(request.url)

    page.on("console", lambda message: trouble.append(message.text))
    page.on("pageerror", lambda error: trouble.append(str(error)))
    page.on("request", check)
    yield page
    page.close()
    assert not trouble
