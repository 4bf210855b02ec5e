"""Reads a unit file. The stand-in for systemctl uses this too, so it imports nothing of ours."""

from collections import defaultdict


def service_settings(path):
    """Each key of [Service], with all its values in order."""
    settings, section = defaultdict(list), None
    for line in path.read_text().splitlines():
        if line.startswith("["):
            section = line
        elif section == "[Service]" and line and not line.startswith("#"):
            key, value = line.split("=", 1)
            value = value.replace("%S", "/var/lib").replace("%d", f"/run/credentials/{path.name}")
            settings[key].append(value)
    return settings
