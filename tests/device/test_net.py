"""The firmware's loop on real MicroPython, with a clock that the test moves, against scripted servers."""

import itertools
import ssl
import textwrap
import threading

import pytest

from safepulse_device import command as cmd
from support import servers
from support.certificates import Authority
from support.firmware import UNIX_S, frame, on_board, settings
from support.mosquitto import free_port

TOPIC = "safepulse/test/command"
HEAD = "from network_rig import NetworkRig\nrig = NetworkRig()\n"


@pytest.fixture
def run(tmp_path):
    """Runs a script on a board whose broker is `converse`, or absent."""

    def run(script, converse=None, linked=False, **given):
        with servers.sntp_server() as ntp_port, servers.tcp_server(converse) as port:
            network = {
                "wifi_ssid": "home",
                "ntp_host": "127.0.0.1",
                "ntp_port": ntp_port,
                "broker_tls": False,
            }
            network |= {"broker_host": "127.0.0.1", "broker_port": port if converse else free_port()}
            script = HEAD + textwrap.dedent(script)
            return on_board(tmp_path, script, settings(**network | given), linked=linked)

    return run


def polite(*messages):
    def converse(link):
        servers.welcome(link)
        link.sendall(b"".join(messages))
        servers.answer_pings(link)

    return converse


def shed(sequence=1):
    return servers.publish(TOPIC, frame(sequence, cmd.SP3, width_s=600))


def rude_once(misbehave):
    attempts, behave = itertools.count(), polite(shed())

    def converse(link):
        if next(attempts):
            behave(link)
        misbehave(link)
        while link.recv(100):
            pass

    return converse


def half_a_packet(link):
    servers.welcome(link)
    link.sendall(shed()[:200])


def no_subscription_acknowledgement(link):
    servers.read_packet(link)
    link.sendall(servers.CONNACK)


@pytest.mark.parametrize(
    "misbehave", [half_a_packet, servers.read_packet, no_subscription_acknowledgement, servers.welcome]
)
def test_control_keeps_its_pace_while_the_broker_stalls(misbehave, run):
    script = """
        rig.until(lambda: rig.network.get("unix_s") and rig.pin)
        start_ms = rig.elapsed_ms
        rig.until(lambda: rig.elapsed_ms > start_ms + 2_000)
        rig.set_temperature(15)
        show(rig.seconds_until(0) <= 5, rig.network["errors"], rig.until_error("broker", 1_000))
        rig.until(lambda: rig.status()["sequence"])
        show(rig.status()["frames"], rig.network["errors"])
    """
    assert run(script, rude_once(misbehave), min_off_s=0, min_on_s=0) == [
        [True, {}, "no answer"],
        [{"accepted": 1}, {}],
    ]


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (b"\x20\x02\x00\x05", "login refused"),
        (b"\x20\x00", "login refused"),
        (servers.CONNACK + b"\x90\x03\x00\x01\x80", "subscription refused"),
        (servers.CONNACK + b"\x90\x00", "subscription refused"),
        (servers.CONNACK + b"\x30\x02\xff\xff", "malformed packet"),
        (b"\xff" * 6, "malformed packet"),
        (b"\x30\x03\x00\x01a", "unexpected packet"),
    ],
)
def test_a_bad_reply_is_named_and_the_next_attempt_works(reply, cause, run):
    script = """
        show(rig.until_error("broker"), "hunter2" in json.dumps(rig.status()))
        rig.until(lambda: rig.status()["sequence"])
    """
    broker = rude_once(lambda link: link.sendall(reply))
    [[error, has_leaked]] = run(script, broker, broker_user="u", broker_password="hunter2")
    assert error.startswith(cause)
    assert not has_leaked


def test_a_100_kb_message_is_skipped_and_the_next_command_obeyed(run):
    script = """
        rig.until(lambda: rig.status()["outcome"])
        status = rig.status()
        show(status["outcome"], status["frames"], rig.network["oversize"], rig.network["connections"])
    """
    broker = polite(servers.publish(TOPIC, shed(9) * 270), servers.publish("other", b"x"), shed())
    assert run(script, broker) == [["obeyed", {"accepted": 1}, 1, 1]]


def test_a_day_without_a_broker_is_ordinary_control(run):
    script = """
        rig.until_error("broker")
        for hour in range(24):
            rig.set_temperature(15 if hour % 2 else 25)
            rig.run(3_600, 4_000)
        show([level for _, level in rig.switches], rig.status()["uptime_s"] >= 86_400, sorted(rig.network))
    """
    [[levels, has_stayed_up, keys]] = run(script)
    assert (levels[-24:], has_stayed_up) == ([1, 0] * 12, True)
    assert len(levels) <= 25  # the first may be the pin's being driven
    assert "last_exception" not in keys


def test_pauses_are_random_and_double_up_to_a_limit(run):
    script = """
        from safepulse_device.net.station import Station
        station, starts_s = Station("home", None), []
        def attempt():
            starts_s.append(station.now_s)
            raise OSError(1)
        steps = station.keep_trying("test", attempt)
        while len(starts_s) < 40:
            clock.advance(1_000)
            station.poll()
            next(steps)
        show([later - earlier for earlier, later in zip(starts_s, starts_s[1:])])
    """
    [[first]], [[second]] = run(script), run(script)
    assert first != second  # two boards
    for number, pause_s in enumerate(first):
        assert min(2**number, 64) <= pause_s <= min(4 * 2**number, 256)


def test_a_flapping_link_and_repeated_commands_leave_a_minimum_run_alone(run):
    sequences = itertools.count(1)
    script = """
        rig.seconds_until(1)
        started_ms = rig.elapsed_ms
        rig.set_temperature(15)
        for flap in range(3):
            world.cells[world.WIFI] = 0
            rig.run(10)
            assert not rig.network["broker"] and not rig.network["wifi"]
            world.cells[world.WIFI] = 1
            sequence = rig.status()["sequence"]
            rig.until(lambda: rig.status()["sequence"] > sequence, 100)
        assert rig.pin
        rig.seconds_until(0)
        show((rig.elapsed_ms - started_ms) / 1_000)
    """
    [[run_s]] = run(script, lambda link: polite(shed(next(sequences)))(link), min_off_s=0, min_on_s=600)
    assert 600 <= run_s <= 602


@pytest.mark.parametrize("is_tls", [False, True])
def test_idling_and_pinging_across_a_tick_wrap_allocate_nothing(is_tls, run, tmp_path):
    script = """
        import gc
        clock.advance((1 << 30) - 200_000)
        rig.power_up()
        rig.until_connected()
        before_s, loop, used_bytes = rig.network["unix_s"], rig.loop, [0, 0]
        before_ms = clock.ticks_ms()
        gc.disable()
        used_bytes[0] = gc.mem_alloc()
        for _ in range(60):  # a ping's answer may take 45 s of these, which is a third of a real second
            clock.advance(5_000)
            for _ in range(10):
                loop.run_once(0)
                clock.real.sleep_ms(4)
        used_bytes[1] = gc.mem_alloc()
        show(used_bytes[1] - used_bytes[0])
        network = rig.network
        elapsed_ms = clock.ticks_diff(clock.ticks_ms(), before_ms)  # the sensor's pauses move the clock too
        drift_ms = (network.pop("unix_s") - before_s) * 1_000 - elapsed_ms
        show(clock.ticks_ms() < before_ms, abs(drift_ms) < 1_000, network)
    """
    authority, context = Authority(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(authority.issue("localhost", tmp_path / "broker.pem"))
    (tmp_path / "ca.der").write_bytes(authority.der)

    def converse(link):
        with context.wrap_socket(link, server_side=True) if is_tls else link as stream:
            polite()(stream)

    shown = run(script, converse, True, broker_host="localhost", broker_tls=is_tls, broker_ca_file="ca.der")
    network = {"wifi": True, "broker": True, "connections": 1, "oversize": 0, "home_assistant": None}
    assert shown == [[0], [True, True, network | {"catches_up": True, "errors": {}}]]


def test_wi_fi_is_joined_again_when_the_driver_gives_up(run):
    script = """
        rig.until_connected()
        world.cells[world.WIFI] = 0
        rig.loop._uplink._station.wlan.disconnect()
        rig.run(31)
        show(rig.network["errors"])
        world.cells[world.WIFI] = 1
        rig.until_connected()
        show(rig.network["errors"])
    """
    assert run(script, polite()) == [
        [{"wifi": "cannot join (status 1000)", "broker": "Wi-Fi was lost"}],
        [{}],
    ]


def test_the_connection_comes_back_after_an_unforeseen_exception(run):
    script = """
        def fail_once(data, now_unix_s):
            del rig.loop.thermostat.receive
            raise MemoryError
        rig.loop.thermostat.receive = fail_once
        rig.until(lambda: rig.status()["sequence"], 100)
        show(rig.network["last_exception"], rig.network["connections"])
    """
    assert run(script, polite(shed())) == [["MemoryError", 2]]


def test_only_a_sound_time_reply_sets_the_clock_and_the_rtc(run):
    year_2040_s = 2_208_988_800  # after NTP's seconds wrap

    def answer(request):
        return [
            b"",
            servers.sntp_reply(request)[:47],
            servers.sntp_reply(bytes(48)),
            servers.sntp_reply(request, first=0x23),
            servers.sntp_reply(request, first=0xE4),
            servers.sntp_reply(request, stratum=0),
            servers.sntp_reply(request, stratum=16),
            servers.sntp_reply(request, 1_000),
            servers.sntp_reply(request, 2**32 - 2_208_988_800),  # a blank timestamp
            servers.sntp_reply(request, year_2040_s),
        ]

    script = """
        import machine
        machine.RTC.datetime = lambda rtc, fields: show(*fields)
        if {is_esp32}:
            clock.gmtime = lambda seconds: clock.real.gmtime(seconds + 946_684_800)
        rig.loop.run_once(0)
        show(rig.network["unix_s"])
        rig.until(lambda: rig.network["unix_s"], 0)
        show(rig.network["unix_s"])
    """
    with servers.udp_server(answer) as port:
        for is_esp32 in (False, True):
            shown = run(script.format(is_esp32=is_esp32), ntp_port=port)
            assert shown == [[None], [2040, 1, 1, 6, 0, 0, 0, 0], [year_2040_s]]


def test_without_the_time_the_board_stays_away_from_the_broker(run):
    called = threading.Event()
    with servers.udp_server(lambda request: []) as port:
        shown = run('show(rig.until_error("time", 200))', lambda link: called.set(), ntp_port=port)
    assert (shown, called.is_set()) == ([["no answer"]], False)


def resolver(request):
    good = servers.dns_reply(request, None if b"absent" in request else "127.0.0.1")
    other = servers.dns_reply(request, "127.0.0.9")
    wrong_id, wrong_name = bytes([other[0] ^ 1]) + other[1:], other[:13] + b"?" + other[14:]
    return [] if b"silent" in request else [request, other[:3], other[:-1], wrong_id, wrong_name, good]


@pytest.fixture
def run_with_dns(run):
    with servers.udp_server(resolver) as port:
        head = f"from safepulse_device.net import dns\ndns.PORT = {port}\n"
        yield lambda script, *more, **given: run(head + textwrap.dedent(script), *more, **given)


def test_names_are_looked_up_past_stray_and_cut_replies(run_with_dns):
    script = 'rig.until_connected()\nshow(rig.network["unix_s"] // 100)'
    assert run_with_dns(script, polite(), broker_host="Broker.test.", ntp_host="time.test") == [
        [UNIX_S // 100]
    ]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"broker_host": "absent.test"}, "unknown host name"),
        ({"broker_host": "silent.test"}, "no answer"),
        ({"broker_host": "a..test"}, "not a host name"),
        ({"broker_tls": True, "broker_ca_file": "absent.der"}, "broker_ca_file"),
        ({"broker_tls": True, "broker_ca_file": "settings.json"}, "broker_ca_file"),
    ],
)
def test_a_setting_that_cannot_work_is_named(given, cause, run_with_dns):
    assert cause in run_with_dns('show(rig.until_error("broker"))', **given)[0][0]


@pytest.mark.parametrize("host", ["BROKER.test.", "alias.test", "127.0.0.1"])
def test_home_assistant_is_refused_on_any_port_of_the_operator_s_host(host, run_with_dns):
    called = threading.Event()
    script = 'rig.until_connected()\nshow(rig.until_error("home_assistant"))'
    with servers.tcp_server(lambda link: called.set()) as port:
        shown = run_with_dns(script, polite(), broker_host="broker.test", ha_host=host, ha_port=port)
    assert (shown, called.is_set()) == ([["ha_host is the operator's broker: use your own"]], False)


def test_home_assistant_works_while_the_operator_cannot_be_found(run_with_dns):
    def converse(link):
        servers.welcome(link, granted=b"\0\0\0\x80")  # an access list that knows no skip
        link.sendall(servers.publish("safepulse-home/safepulse020000000001/setpoint/set", b"23.5"))
        servers.answer_pings(link)

    script = 'rig.until(lambda: rig.status()["setpoint_c"] != 20)\nshow(rig.status()["setpoint_c"])'
    with servers.tcp_server(converse) as port:
        assert run_with_dns(script, broker_host="absent.test", ha_host="127.0.0.1", ha_port=port) == [[23.5]]


def test_home_assistant_is_not_loaded_unless_configured(run):
    script = 'rig.until_connected()\nshow([name for name in sys.modules if "home" in name])'
    assert run(script, polite()) == [[[]]]
