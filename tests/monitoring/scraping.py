"""What Prometheus and a health checker would see."""

import asyncio
import urllib.error
import urllib.request

from prometheus_client.parser import text_string_to_metric_families

from tests.coordinator.process import PATIENCE
from tests.peer.cluster import until

HTTP = ("--http", "127.0.0.1:0")


def _get(url, headers):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        response = opener.open(urllib.request.Request(url, None, headers), timeout=PATIENCE)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return response.status, response.read().decode()


class Site:
    def __init__(self, address):
        self.address = address.removeprefix("http://")

    @classmethod
    async def of(cls, process):
        return cls((await process.shows(lambda status: status["http"]))["http"])

    async def get(self, path, **headers):
        return await asyncio.to_thread(_get, f"http://{self.address}{path}", headers)

    async def text(self):
        status, text = await self.get("/metrics")
        assert status == 200
        return text

    async def metrics(self):
        """By name, or by name and label values: `["cacd_links", "up"]`."""
        return {
            (sample.name, *sample.labels.values()) if sample.labels else sample.name: sample.value
            for family in text_string_to_metric_families(await self.text())
            for sample in family.samples
        }

    async def shows(self, condition):
        async def matching():
            metrics = await self.metrics()
            return condition(metrics) and metrics

        return await until(matching)

    async def rises(self, key):
        return await self.shows(lambda metrics: metrics[key] > 0)

    async def readiness(self, expected, text):
        async def matching():
            status, said = await self.get("/readyz")
            return status == expected and text in said

        await until(matching)
