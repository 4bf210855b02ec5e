"""The system's Chromium, headless, and a page that notes what it must never do."""

import asyncio
from contextlib import asynccontextmanager
from urllib.parse import urlsplit

from playwright.async_api import Error, async_playwright, expect

from cacd_tools.admin import Admin, read_admin_token
from tests.coordinator.process import PATIENCE
from tests.needs import need_program

LAPTOP = {"width": 1440, "height": 900}
NARROW = {"width": 390, "height": 800}
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-pings",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
# Chromium drops its requests when an interface of the host changes, as other tests make them do.
INTERRUPTED = "ERR_NETWORK_CHANGED"

expect.set_options(timeout=PATIENCE * 1000)


@asynccontextmanager
async def chromium():
    """Playwright downloads a browser only when it is told to install one."""
    program = need_program("chromium")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program, args=OFFLINE)
        try:
            yield browser
        finally:
            await browser.close()


@asynccontextmanager
async def visiting(browser, url, *, refusals=False, viewport=LAPTOP, **options):
    """With `refusals`, requests may fail: Chromium logs each such one as an error."""
    errors, requests, interruptions = [], [], []

    def on_console(message):
        excused = refusals and message.text.startswith("Failed to load resource")
        if INTERRUPTED in message.text:
            interruptions.append(message.text)
        elif message.type in ("error", "warning") and not excused:
            errors.append(message.text)

    async with await browser.new_context(viewport=viewport, **options) as context:
        page = await context.new_page()
        page.on("console", on_console)
        page.on("pageerror", lambda error: errors.append(error.stack))
        context.on("request", lambda request: requests.append(request.url))
        await _load(page, url, interruptions)
        try:
            yield page
        finally:
            assert not errors, errors
    assert {urlsplit(each).netloc for each in requests} == {urlsplit(url).netloc}


async def _load(page, url, interruptions):
    async with asyncio.timeout(PATIENCE):
        while True:
            interruptions.clear()
            try:
                await page.goto(url)
                if not interruptions:
                    return
                await page.goto("about:blank")
            except Error as error:
                if INTERRUPTED not in error.message and "chrome-error:" not in error.message:
                    raise


def url_of(coordinator):
    return Admin(coordinator.endpoints["http"], read_admin_token(coordinator.folder)).dashboard_url


async def column(page, key):
    return await page.locator(f"#peers tbody .{key}").all_text_contents()


async def choose(page, src, dst):
    await page.get_by_label("From", exact=True).fill(src)
    await page.get_by_label("To", exact=True).fill(dst)
    await page.keyboard.press("Enter")


async def overflows(page):
    return await page.evaluate("document.documentElement.scrollWidth > innerWidth")
