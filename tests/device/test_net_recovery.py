"""How the board gets past a broker's refusals and a stuck radio."""

import textwrap

import pytest

from support import servers
from support.firmware import on_board, settings
from support.mosquitto import free_port, mosquitto


def run(folder, port, script, **given):
    with servers.sntp_server() as ntp_port:
        given |= {"wifi_ssid": "home", "ntp_host": "127.0.0.1", "ntp_port": ntp_port}
        given |= {"broker_host": "127.0.0.1", "broker_port": port, "broker_tls": False}
        head = "from network_rig import NetworkRig\nrig = NetworkRig()\n"
        return on_board(folder, head + textwrap.dedent(script), settings(**given))


def test_each_refusal_is_named_and_a_rejected_empty_id_becomes_a_new_one_each_time(tmp_path):
    codes, logins = [1, 3, 4, 5, 6, 2, 3, 2], []

    def converse(link):
        logins.append(servers.read_packet(link)[1])
        link.sendall(b"\x20\x02\x00" + bytes([codes[len(logins) - 1]]))

    script = """
        for _ in range(8):
            show(rig.until_error("broker", 500))
            rig.loop._uplink._station.errors.clear()
    """
    with servers.tcp_server(converse) as port:
        shown = run(tmp_path, port, script, broker_user="user", broker_password="p" * 60)
    assert [error.removeprefix("login refused: ") for [error] in shown[:6]] == [
        "MQTT 3.1.1 is not served",
        "broker unavailable",
        "bad user or password",
        "not authorised",
        "unknown reason",
        "client id rejected",
    ]
    ids = [login[12 : 12 + login[11]] for login in logins]
    assert [len(name) for name in ids] == [0] * 6 + [22] * 2
    assert ids[6] != ids[7] and ids[6].isalnum()
    assert {login[:11] + login[12 + login[11] :] for login in logins} == {logins[0][:11] + logins[0][12:]}


def test_the_board_joins_a_mosquitto_that_wants_a_client_id(tmp_path):
    port, script = free_port(), 'show(rig.until_error("broker"))\nrig.until_connected()'
    with mosquitto(tmp_path, "allow_zero_length_clientid false", port):
        assert run(tmp_path, port, script) == [["login refused: client id rejected"]]


@pytest.mark.parametrize("answer", ["grants", "refuses", "hangs up"])
def test_the_connection_outlives_the_refusal_of_an_optional_filter(answer, tmp_path):
    def converse(link):
        servers.read_packet(link)
        link.sendall(servers.CONNACK)
        granted = b"\x00\x01\x00"
        if b"more/+" in servers.read_packet(link)[1]:
            if answer == "hangs up":
                return
            granted += b"\x00" if answer == "grants" else b"\x80"
        link.sendall(servers.packet(0x90, granted))
        if answer == "grants":
            link.sendall(servers.publish("other/7", b"no") + servers.publish("more/7", b"kept", True))
        link.sendall(servers.publish("main", b"live"))
        servers.answer_pings(link)

    with servers.tcp_server(converse) as port:
        script = f"""
            from safepulse_device.net import mqtt, packets, station
            radio, heard = station.Station("home", None), []
            client = mqtt.Client(radio, "test", "127.0.0.1", {port}, packets.connect(None, None), 64)
            client.subscriptions.append(("main", lambda data: heard.append(bytes(data).decode()), False))
            client.optional.append(("more/+", client.subscriptions[0][1], True))
            steps = radio.keep_trying("test", client.run)
            rig.until(lambda: radio.poll() or next(steps) or "live" in heard, 100)
            show(heard, client.lacks_optional)
        """
        shown = run(tmp_path, free_port(), script)
    assert shown == [[["kept", "live"], False] if answer == "grants" else [["live"], True]]


@pytest.mark.parametrize("has_joined", [False, True])
def test_a_radio_stuck_at_connecting_is_switched_off_and_on(has_joined, tmp_path):
    script = f"""
        import network
        if {has_joined}:
            rig.run(5)
            assert rig.network["wifi"]
        network.WLAN.is_stuck = True
        rig.run(80)
        show(rig.network["wifi"], rig.network["errors"]["wifi"])
        rig.run(45)
        show(rig.network["wifi"], "wifi" in rig.network["errors"])
    """
    assert run(tmp_path, free_port(), script) == [[False, "cannot join (status 1001)"], [True, False]]


def test_the_radio_is_restarted_all_through_an_outage_and_never_while_it_works(tmp_path):
    script = """
        rig.run(5)
        wlan = rig.loop._uplink._station.wlan
        for is_up in (0, 1):
            world.cells[world.WIFI], off_s = is_up, 0
            for _ in range(1_000):
                rig.run(1)
                off_s += not wlan.active()
            show(off_s, rig.network["wifi"])
    """
    assert run(tmp_path, free_port(), script) == [[pytest.approx(20, abs=2), False], [0, True]]
