"""The shipped configuration, by promtool and against real scrapes."""

import asyncio
import re
import subprocess
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.monitoring.scraping import Site
from tests.needs import need_program
from tests.peer.cluster import until

CHECKOUT = Path(__file__).resolve().parents[2]
FOLDER = CHECKOUT / "deploy" / "prometheus"
RULES = (FOLDER / "cacd-alerts.yml").read_text()
PAGE = CHECKOUT / "docs" / "monitoring.md"


def promtool(*arguments, stdin=None):
    words = [need_program("promtool"), *arguments]
    result = subprocess.run(words, cwd=FOLDER, input=stdin, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize(
    "command",
    [
        "check config prometheus.yml",
        "check rules cacd-alerts.yml",
        "test rules cacd-alerts.test.yml",
    ],
)
def test_promtool_accepts(command):
    promtool(*command.split())


def test_every_alert_is_seen_to_fire_and_is_in_the_manual():
    alerts = set(re.findall(r"- alert: (\w+)", RULES))
    cases = (FOLDER / "cacd-alerts.test.yml").read_text()
    assert alerts == set(re.findall(r"- alertname: (\w+)", cases))
    assert alerts == set(re.findall(r"`(Cacd\w+)`", PAGE.read_text()))


async def test_real_scrapes_are_well_formed_and_hold_what_the_alerts_and_the_manual_name(cluster):
    need_program("promtool")
    alice, _ = await asyncio.gather(cluster.node("alice", http="0"), cluster.node("bob"))
    await alice.send("bob", b"")
    coordinator, texts = Site(cluster.coordinator.endpoints["http"]), []

    async def sampled():
        await alice.send("bob", b"")
        texts[:] = [await coordinator.text()]
        return "measured_hops" in texts[0] and "predicted_hops" in texts[0]

    await until(sampled)
    texts.append(await Site((await alice.status())["http"]).text())
    for text in texts:
        promtool("check", "metrics", stdin=text)

    families = [family for text in texts for family in text_string_to_metric_families(text)]
    samples = [sample for family in families for sample in family.samples]
    selectors = re.findall(r'(cacd_\w+)(?:\{(\w+)=~?"([^"]+)"\})?', RULES)
    assert len(selectors) > 15
    for name, label, values in selectors:
        found = [sample.labels.get(label, "") for sample in samples if sample.name == name]
        assert set(values.split("|")) <= set(found), name
    jobs = re.findall(r"job_name: (\S+)", (FOLDER / "prometheus.yml").read_text())
    assert set(re.findall(r'job="([^"]+)"', RULES)) == set(jobs)

    exported = set(re.findall(r"# TYPE (cacd_\w+)", "".join(texts)))
    assert exported == set(re.findall(r"^\| `(cacd_\w+)", PAGE.read_text(), re.MULTILINE))
