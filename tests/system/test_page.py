"""The status page in headless Chromium."""

import re
import subprocess

import pytest
from playwright.async_api import async_playwright, expect

from gateway.devices.adec.events import WrongWay
from gateway.devices.clearroads.simulator import ClearRoadsSimulator
from tests.support import needs
from tests.support.process import GATEWAY, PATIENCE, free_port, until

TABLET, PHONE = {"width": 1280, "height": 800}, {"width": 360, "height": 740}
MARKUP = "<img src=x onerror=alert(1)><b>"
expect.set_options(timeout=PATIENCE * 1000)


@pytest.fixture
async def page():
    """Afterwards, checks that the page had no error and asked nothing of another host."""
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(
            executable_path=needs.program("chromium", "chromium"),
            args=["--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
        )
        page, errors, hosts = await browser.new_page(viewport=TABLET, locale="en-US"), [], set()
        page.on("pageerror", lambda error: errors.append(error))
        page.on(
            "console", lambda said: "Content Security" in said.text and errors.append(said.text)
        )
        page.on(
            "request", lambda request: hosts.add(re.search(r"([\d.a-z]+):\d+/", request.url)[1])
        )
        yield page
        await browser.close()
    assert (errors, hosts) == ([], {"127.0.0.1"})


CONTRASTS = """() => {
  const light = (colour) => colour.match(/[\\d.]+/g).slice(0, 3)
    .map((v) => ((v / 255 + 0.055) / 1.055) ** 2.4)
    .reduce((sum, v, i) => sum + v * [0.2126, 0.7152, 0.0722][i], 0.05);
  const card = light(getComputedStyle(document.querySelector("section")).backgroundColor);
  return [...document.querySelectorAll("section :is(h2, b, span, small)")]
    .map((each) => light(getComputedStyle(each).color))
    .map((ink) => Math.max(ink / card, card / ink));
}"""


async def test_the_demos_page_shows_everything_at_both_widths_and_says_when_it_is_gone(site, page):
    demo = site.spawn(*GATEWAY, "demo", "--duration", "5min", stdout=subprocess.PIPE, text=True)
    address = next(found[0] for line in demo.stdout if (found := re.search(r"http://\S+", line)))
    await page.goto(address)
    for section, text in {
        "figures": re.compile(r"Grip0\.\d\d"),
        "devices": re.compile("spreaderup"),
        "spreader": re.compile(r"SolidTotal\d+ lb"),
        "lanes": re.compile(r"left laneflowing\d+ vehicles"),
        "stations": "mile 41.5normal",
        "storage": "spoolok",
        "alarms": "Wrong-way driver",
    }.items():
        await expect(page.locator(f"#{section}")).to_contain_text(text)
    await expect(page.locator("#pictures img").first).not_to_have_js_property("naturalWidth", 0)
    await expect(page.locator("#road svg[role=img] .dashed")).to_have_attribute(
        "d", re.compile("L")
    )
    await page.get_by_role("button", name="Spreading").click()
    await expect(page.locator("#track svg[role=img] .medium")).to_have_count(1)
    assert "sample" not in await page.inner_text("main")

    for size in (TABLET, PHONE):
        await page.set_viewport_size(size)
        await expect(page.locator("html")).to_have_js_property("scrollWidth", size["width"])
        assert min(await page.evaluate(CONTRASTS)) >= 4.5
        await page.click("#theme")

    demo.terminate()
    await expect(page.get_by_role("alert")).to_contain_text("No contact with the gateway")


async def test_behind_a_token_it_shows_markup_as_text_and_sounds_for_a_lost_spreader(
    site, page, simulate
):
    port, token, link = free_port(), "a-token-of-some-length", site.folder / "spreader"
    site.prefill([WrongWay(address=1, name=MARKUP)])
    site.configure(f"""
        devices: {{spreader: {{driver: clearroads, port: spreader}}}}
        web: {{listen: {port}, token: {token}}}
    """)
    site.start()
    await until(lambda: "status page" in site.log.read_text())
    await page.add_init_script("beeps = 0; OscillatorNode.prototype.stop = () => beeps++")
    await page.goto(f"http://any:{token}@127.0.0.1:{port}/")
    await expect(page.locator("#alarms")).to_contain_text(MARKUP)
    await expect(page.get_by_role("alert")).to_contain_text("SPREADER COM LOST")
    assert await page.evaluate("beeps") == 0
    await page.get_by_role("button", name="Sound off").click()
    await page.wait_for_function("() => beeps > 1")

    link.symlink_to(simulate(ClearRoadsSimulator)[1])
    await expect(page.get_by_role("alert")).to_be_empty()
