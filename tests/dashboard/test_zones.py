"""The page over three zones of real peers, and a leaf."""

import asyncio
import re
from itertools import combinations

import pytest
import pytest_asyncio
from playwright.async_api import expect

from tests.dashboard.browser import LAPTOP, NARROW, choose, column, overflows, url_of, visiting
from tests.networks.deployment import eventually
from tests.peer.cluster import Cluster

pytestmark = pytest.mark.asyncio(loop_scope="module")

ZONES = ["east", "south", "west"]
RELAYS = {f"{zone}-{number}": zone for zone in ZONES for number in range(2)}
MARKUP = "<img src=x onerror=alert(1)>"


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def overlay(browser, tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("overlay"))

    async def is_joined_up():
        plan = await cluster.admin("topology")
        joined = {frozenset(map(RELAYS.get, bridge)) for bridge in plan["bridges"]}
        assert plan["settled"]
        assert len(joined) == len(ZONES)

    try:
        cluster.url = url_of(cluster.start_coordinator("--open", "--replan-interval", "inf"))
        await asyncio.gather(*(cluster.node(name, zone=zone) for name, zone in RELAYS.items()))
        await eventually(is_joined_up)
        cluster.leaf = await cluster.node("laptop", relay=False)
        yield cluster
    finally:
        await cluster.close()


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def page(browser, overlay):
    async with visiting(browser, overlay.url) as page:
        await expect(page.locator("#ring .leaf")).to_have_count(1)
        yield page


async def test_each_zone_is_a_named_ring_and_the_table_agrees_with_the_list(overlay, page):
    async def agrees():
        peers, plan = (await overlay.admin("peers"))["peers"], await overlay.admin("topology")
        for key in ("name", "zone", "role", "codeword"):
            assert await column(page, key) == [peer[key] for peer in peers]
        legend = await page.locator("#kinds label:visible").all_text_contents()
        assert {f"bridge{len(plan['bridges'])}", "home2"} <= set(legend)

    await eventually(agrees)
    assert sorted(await page.locator(".zone-name").all_text_contents()) == ZONES
    await expect(page.locator("#ring .segment")).to_have_count(len(RELAYS))
    await expect(page.locator(".round-trip")).to_have_text([re.compile(r"[\d.]+ ms")] * 3)
    await expect(page.locator("#tile-zones")).to_contain_text("1 leaf")
    await expect(page.locator("#warnings")).to_be_hidden()
    await expect(page.locator("#peers thead .trouble")).to_be_hidden()
    await page.locator("#search").fill("leaf")
    assert await column(page, "name") == ["laptop"]
    await page.locator("#search").fill("")


async def test_a_route_crosses_zones_and_ends_at_a_leaf_as_a_real_trace_does(overlay, page):
    async def shows_the_trace(dst):
        path = (await overlay.leaf.trace(dst)).path
        assert await page.locator("#route b").all_text_contents() == path
        assert await page.locator("#highlights .hop").count() == len(path) - 1

    home_zone = (await overlay.leaf.status())["zone"]
    far = next(name for name, zone in RELAYS.items() if zone != home_zone)
    await choose(page, "laptop", far)
    await eventually(lambda: shows_the_trace(far))
    await page.locator("#swap").click()
    await expect(page.locator("#route b").last).to_have_text("laptop")
    await expect(page.locator("#route code").last).to_have_text(
        (await overlay.leaf.status())["codeword"]
    )
    await page.locator("#clear").click()


async def test_the_pointer_takes_a_leaf_and_a_narrow_window_holds_the_zones(page):
    await page.locator("#ring").scroll_into_view_if_needed()
    # Each poll replaces the shapes, so the leaf is found and measured in one step.
    leaf = await page.evaluate("document.querySelector('.leaf').getBoundingClientRect().toJSON()")
    await page.mouse.move(leaf["x"] + leaf["width"] / 2, leaf["y"] + leaf["height"] / 2)
    await expect(page.locator("#ring-readout")).to_contain_text("laptop · up · leaf in")
    await page.set_viewport_size(NARROW)
    await expect(page.locator("#peers thead .address")).to_be_hidden()
    assert not await overflows(page)
    await page.set_viewport_size(LAPTOP)


async def test_many_sites_and_their_troubles_are_drawn_apart_and_as_text(browser, overlay):
    """Loopback has no NAT, so sites and troubles are added to the coordinator's answer."""
    sites = [
        {"name": f"site-{number}", "site": True, "troubled": True, "relays": 2, "leaves": 0}
        for number in range(29)
    ]

    async def altered(route):
        picture = await (await route.fetch()).json()
        picture["zones"]["drawn"] += sites
        picture["zones"]["count"] = 100
        picture["warnings"] = [MARKUP]
        leaf = next(peer for peer in picture["peers"] if peer["role"] == "leaf")
        del leaf["zone"]
        leaf |= {"state": "unreachable", "trouble": MARKUP, "home": None}
        picture["states"] = {"up": len(RELAYS), "unreachable": 1}
        await route.fulfill(json=picture)

    async with visiting(browser, overlay.url) as page:
        await page.route("**/data/overlay", altered)
        await expect(page.locator("#warnings p")).to_have_text([MARKUP])
        await expect(page.locator("#tile-peers")).to_contain_text("1 unreachable")
        await expect(page.locator("#cut-short")).to_contain_text("32 of 100 zones are drawn")
        await expect(page.locator("#peers td.trouble", has_text=MARKUP)).to_be_visible()
        await expect(page.locator(".zone-name", has_text="no home")).to_be_visible()
        await expect(page.locator("circle.site.troubled")).to_have_count(len(sites) + 1)
        assert await page.locator("main img").count() == 0
        discs = await page.locator("circle.zone").evaluate_all(
            "all => all.map((disc) => [disc.cx, disc.cy, disc.r].map((each) => each.baseVal.value))"
        )
        for (x, y, radius), (other_x, other_y, other_radius) in combinations(discs, 2):
            assert abs(complex(x - other_x, y - other_y)) > radius + other_radius
        await page.unroute_all(behavior="wait")
