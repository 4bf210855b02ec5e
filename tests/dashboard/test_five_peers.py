"""The page over five real peers, of which Alice sends the most, and mostly to Bob."""

import asyncio
import re
from itertools import permutations
from math import comb

import pytest
import pytest_asyncio
from playwright.async_api import expect

from cacd_node.overlay.ring import RING
from tests.dashboard.browser import LAPTOP, NARROW, choose, column, overflows, url_of, visiting
from tests.peer.cluster import Cluster, until

pytestmark = pytest.mark.asyncio(loop_scope="module")

NAMES = ["alice", "bob", "carol", "dave", "erin"]
ROUND = [("alice", "bob")] * 20 + list(permutations(NAMES, 2))
ROUND_INTERVAL = 0.2


async def talk(peers):
    while True:
        for src, dst in ROUND:
            await peers[src].send(dst, b"")
            await peers[dst].recv()
        await asyncio.sleep(ROUND_INTERVAL)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def overlay(browser, tmp_path_factory):
    """Five even segments tend to make a full mesh. With uneven ones, some routes need a relay."""
    cluster = Cluster(tmp_path_factory.mktemp("overlay"))
    demand = cluster.folder / "demand.csv"
    rows = (f"{NAMES[rank - 1]},{name},{2**rank}\n" for rank, name in enumerate(NAMES))
    demand.write_text("src,dst,weight\n" + "".join(rows))
    flags = ("--demand", demand, "--profile", "paper", "--replan-interval", "inf")
    try:
        cluster.start_coordinator("--open", *flags)
        cluster.url = url_of(cluster.coordinator)
        cluster.peers = dict(zip(NAMES, await cluster.nodes(*NAMES), strict=True))
        while len((await cluster.topology()).links()) == comb(len(NAMES), 2):
            await cluster.admin("replan", "POST")
        await cluster.settled(*cluster.peers.values())
        talking = asyncio.create_task(talk(cluster.peers))
        yield cluster
        talking.cancel()
        await asyncio.wait([talking])
        assert talking.cancelled(), talking.exception()
    finally:
        await cluster.close()


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def shared_page(browser, overlay):
    async with visiting(browser, overlay.url) as page:
        await expect(page.locator("#peers tbody .name")).to_have_text(NAMES)
        yield page


@pytest_asyncio.fixture(loop_scope="module")
async def page(shared_page):
    await shared_page.locator("#clear").press("Enter")
    return shared_page


async def test_the_table_and_the_ring_show_the_coordinators_plan(overlay, page):
    peers, topology = (await overlay.admin("peers"))["peers"], await overlay.topology()
    for key in ("codeword", "degree", "state", "address"):
        assert await column(page, key) == [str(peer[key]) for peer in peers]
    await expect(page.locator("#tile-links dd").first).to_have_text(str(len(topology.links())))
    await expect(page.locator("#kinds label").first).to_have_text("ring5")
    await expect(page.locator("#kinds label:visible")).to_have_count(4)
    await expect(page.locator("#tile-zones")).to_be_hidden()
    assert sorted(await page.locator("#ring-labels text").all_text_contents()) == NAMES

    # Who is drawn at each degree, on a circle through the band.
    drawn = await page.evaluate("""() => {
        const paths = [...document.querySelectorAll(".segment")];
        const { x, y, width } = document.querySelector("#segments").getBBox();
        const on = (turn, radius) => new DOMPoint(
            x + width / 2 + radius * Math.sin(turn), y + width / 2 - radius * Math.cos(turn));
        return [...Array(360).keys()].map((degree) => paths.find((path) =>
            path.isPointInFill(on(degree * Math.PI / 180, width / 2 - 5)))?.dataset.name);
    }""")
    owners = [topology.layout.owner(RING * degree // 360) for degree in range(360)]
    assert sum(a != b for a, b in zip(drawn, owners, strict=True)) <= len(NAMES)  # the gaps

    picture = "document.querySelector('#ring canvas').toDataURL()"
    before = await page.evaluate(picture)
    await page.locator("#kinds label").first.click()
    assert await page.evaluate(picture) != before
    await page.locator("#kinds label").first.click()


async def test_a_route_is_the_one_that_a_real_trace_takes(overlay, page):
    traces = [(await overlay.peers[a].trace(b)).path for a, b in permutations(NAMES, 2)]
    assert max(map(len, traces)) > 2
    for path in [traces[0], *(each for each in traces if len(each) > 2)]:
        await page.evaluate("hash => location.hash = hash", f"from={path[0]}&to={path[-1]}")
        await expect(page.locator("#route b")).to_have_text(path)
        await expect(page.locator("#highlights .hop")).to_have_count(len(path) - 1)


async def test_the_traffic_shows_in_the_heat_map_the_chart_and_the_relay_load(page):
    await expect(page.locator("#heat .cell")).to_have_count(20)
    await page.locator("#heat").press("ArrowDown")
    await expect(page.locator("#heat-readout")).to_contain_text("alice → bob")
    await page.keyboard.press("Enter")
    await expect(page.locator("#route b").last).to_have_text("bob")

    await expect(page.locator("#tile-hops dd").first).to_have_text(re.compile(r"1\.(?!00)"))
    await page.locator("#hops").press("ArrowLeft")
    first = await page.locator("#hops-readout").text_content()

    async def a_later_sample():
        """The first may have been taken when only one of the peers had reported."""
        await page.locator("#hops").press("ArrowRight")
        text = await page.locator("#hops-readout").text_content()
        return text != first and text

    readout = await until(a_later_sample)
    measured, predicted, reference = map(float, re.findall(r"\d\.\d\d", readout)[:3])
    assert measured == pytest.approx(predicted, rel=0.2)
    assert 3 < reference < 4.33  # five peers have at most 2.33 bits
    assert any(float(load) > 0 for load in await column(page, "relay"))


async def test_a_route_can_be_chosen_with_the_keyboard_alone(overlay, page):
    first, second, *_ = (await overlay.topology()).layout.names
    await page.locator("#ring").focus()
    for key in ("ArrowRight", "Enter", "ArrowRight", "Enter"):
        await page.keyboard.press(key)
    await expect(page.locator("#route b")).to_have_text([first, second])
    await page.keyboard.press("Escape")
    await expect(page.locator("#route b")).to_have_count(0)
    for key in ("/", "Tab", *["Tab"] * 9, "ArrowDown", "Enter"):  # past the nine headings
        await page.keyboard.press(key)
    await expect(page.locator("#from")).to_have_value("bob")


async def test_bad_names_are_explained_and_text_stays_text(browser, overlay):
    markup = "<img src=x onerror=alert(1)>"
    async with visiting(browser, overlay.url, refusals=True) as page:
        await choose(page, "Alice", "nobody")
        await expect(page.locator("#route-remark")).to_contain_text("No peer named nobody")
        await choose(page, "alice", markup)
        await expect(page.locator("#route-remark")).to_contain_text(f"{markup}' is not a peer name")
        await page.locator("#search").fill(markup)
        await expect(page.locator("#no-peers")).to_contain_text(markup)
        assert await page.locator("main img").count() == 0


async def test_it_follows_the_colour_scheme_and_fits_a_narrow_window(page):
    brightness = "getComputedStyle(document.body).backgroundColor.match(/\\d+/)[0] / 255"
    assert await page.evaluate(brightness) > 0.8
    await page.emulate_media(color_scheme="dark")
    assert await page.evaluate(brightness) < 0.2
    await page.set_viewport_size(NARROW)
    await expect(page.locator("#peers thead .address")).to_be_hidden()
    assert not await overflows(page)
    await page.set_viewport_size(LAPTOP)


async def test_a_replan_is_marked_and_the_chosen_route_follows_it(overlay, page):
    await expect(page.locator("#hops path.measured")).to_have_attribute("d", re.compile("M"))
    await choose(page, "dave", "erin")
    marks = await page.locator("#hops line.replan").count()
    await overlay.admin("replan", "POST")
    await expect(page.locator("#hops line.replan")).to_have_count(marks + 1)
    codewords = {peer["name"]: peer["codeword"] for peer in (await overlay.admin("peers"))["peers"]}

    async def shows_the_trace():
        path = (await overlay.peers["dave"].trace("erin")).path
        shown = await page.locator("#route code").all_text_contents()
        return shown == [codewords[name] for name in path]

    await until(shows_the_trace)
