"""Runs in Home Assistant's own environment: its core, HTTP on loopback and MQTT, and nothing else.

Each line of input is null or a service call, [domain, service, data]. Each is answered with every state.
"""

import asyncio
import json
import sys

from homeassistant import auth, bootstrap, config, config_entries, core, loader
from homeassistant.setup import async_setup_component


async def main(folder, units, broker_port, http_port):
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    await config.async_process_ha_core_config(hass, {"unit_system": units})

    import homeassistant.components.persistent_notification  # noqa: F401  first, or the imports go in a circle
    from homeassistant.components.network import util

    util.async_get_source_ip = lambda target_ip: "127.0.0.1"  # the real one aims a socket at a public address
    http = {"http": {"server_host": ["127.0.0.1"], "server_port": int(http_port)}}
    for domain in ("homeassistant", "http"):
        assert await async_setup_component(hass, domain, http)
    broker = {"broker": "127.0.0.1", "port": int(broker_port)}
    await hass.config_entries.async_add(
        config_entries.ConfigEntry(
            version=1, minor_version=1, domain="mqtt", title="home", data=broker, source="user"
        )
    )
    await hass.async_start()
    while line := await asyncio.to_thread(sys.stdin.readline):
        if call := json.loads(line):
            await hass.services.async_call(*call, blocking=True)
        states = {one.entity_id: {**one.attributes, "state": one.state} for one in hass.states.async_all()}
        print(json.dumps(states), flush=True)
    await hass.async_stop()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
