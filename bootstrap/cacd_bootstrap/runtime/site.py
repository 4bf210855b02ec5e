"""All that the coordinator serves on --http."""

from functools import partial

from aiohttp import web

from cacd_bootstrap.runtime.admin import admin_api
from cacd_bootstrap.runtime.dashboard.access import Access
from cacd_bootstrap.runtime.dashboard.assets import asset_routes
from cacd_bootstrap.runtime.dashboard.data import dashboard_data
from cacd_bootstrap.runtime.leadership import Leadership
from cacd_bootstrap.runtime.metrics import coordinator_metrics
from cacd_bootstrap.runtime.settings import CoordinatorSettings
from cacd_node.process.monitoring import monitored


def site(
    leadership: Leadership, settings: CoordinatorSettings, admin_token: str
) -> web.Application:
    app = monitored(leadership.waiting_for, partial(coordinator_metrics, leadership))
    app.add_subapp("/api/v1", admin_api(leadership, admin_token))
    app.add_subapp("/dashboard/data", dashboard_data(leadership, Access(settings, admin_token)))
    app.add_routes(asset_routes())
    return app
