import pytest

from gateway.config import ConfigError, load
from gateway.config.record_types import OWN_TYPES, events

SECRET = "hunter2-hunter2"


@pytest.fixture
def loaded(tmp_path, monkeypatch):
    monkeypatch.setenv("PASSWORD", SECRET)
    monkeypatch.setenv("FOLDER", str(tmp_path))
    monkeypatch.setenv("TWO_LINES", f"{SECRET}\r\nX-More: 1")
    (tmp_path / "secret").write_text(f"{SECRET}\n")

    def loaded(block, device="md30", **options):
        path = tmp_path / "gateway.yaml"
        devices = f"devices: {{dev: {{driver: {device}, port: p}}}}"
        path.write_text(f"id: a\nspool: {{path: s}}\n{devices}\nuplinks:\n  office: {{{block}}}\n")
        return load(path, **options)

    return loaded


MQTT = "kind: MQTT, url: 'mqtts://broker.example'"
HTTP = "kind: http, url: 'https://ingest.example/records'"


@pytest.mark.parametrize(
    "source",
    ['password: "${PASSWORD}"', "password_file: secret", 'password_file: "${FOLDER}/secret"'],
)
def test_a_secret_comes_from_the_environment_or_a_file_and_is_not_shown(loaded, source):
    config = loaded(f"{MQTT}, username: a, {source}").config
    assert config.uplinks["office"].own_password == SECRET
    assert SECRET not in repr(config)


def test_those_who_only_read_need_no_secrets(loaded):
    block = 'kind: mqtt, url: "${UNSET}", username: a, password_file: none, tls: {ca: none}'
    assert list(loaded(block, secrets=False).config.uplinks) == ["office"]


def test_credentials_in_a_url_are_refused_even_if_its_variables_are_not_looked_up(loaded):
    with pytest.raises(ConfigError, match="put its credentials in `username`"):
        loaded(f'kind: mqtt, url: "mqtt://a:{SECRET}@b:${{PORT}}"', secrets=False)
    assert not loaded('kind: mqtt, url: "mqtt://[${HOST}]:${PORT}"', secrets=False).warnings


def test_a_variables_value_is_taken_as_it_is_and_checked_like_any_other(loaded, monkeypatch):
    monkeypatch.setenv("ODD", "a${b}")
    config = loaded(f'{MQTT}, username: a, password: "${{ODD}}"').config
    assert config.uplinks["office"].own_password == "a${b}"
    with pytest.raises(ConfigError, match="write mqtts://HOST"):
        loaded('kind: mqtt, url: "${ODD}"')


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ("kind: mqqt", "did you mean `mqtt`"),
        ("kind: mqtt", "url: missing"),
        ("kind: mqtt, url: 'https://a'", "write mqtts://HOST"),
        (f"kind: mqtt, url: 'mqtt://a:{SECRET}'", "write mqtts://HOST"),
        (f"kind: mqtt, url: 'mqtt://a:{SECRET}@b'", "put its credentials in `username`"),
        (
            f'{MQTT}, username: a, password: "${{UNSET}}"',
            "the environment variable UNSET is not set",
        ),
        (f"{MQTT}, username: a, password: [{SECRET}]", "write one value in quotes"),
        (f"{MQTT}, username: a, password: *{SECRET}", "quote the text"),
        (f'{MQTT}, username: a, password: "${{PW:-{SECRET}}}"', "write a variable as"),
        (f'{MQTT}, username: "${{PASSWORD"', "write a variable as"),
        (f'kind: mqtt, url: "mqtt://a:{SECRET}@b:${{PORT:-1883}}"', "write a variable as"),
        (f"{MQTT}, password: {SECRET}", "username: missing"),
        (f"{MQTT}, username: a, password_file: none", "cannot read"),
        (f"{MQTT}, tls: {{ca: secret}}", "is no readable PEM certificate"),
        (f"{MQTT}, tls: {{key: secret}}", "needs its `cert`"),
        (f"{MQTT}, max_rate: 20kb/s", "write a rate such as 20kB/s"),
        (f"{MQTT}, proxy: 'socks5://a:{SECRET}@b'", "proxy: write http://HOST:PORT"),
        (f"{HTTP}, proxy: 'http://a:{SECRET}/x@b:3128'", "of the password encoded"),
        (f"{HTTP}, proxy: 'http://a:1/{SECRET}@b:3128'", "of the password encoded"),
        ("kind: http, url: 'wss://a'", "write https://HOST"),
        ("kind: mqtt, url: 'ws://a', tls: {alpn: mqtt}", "would not be used; write wss://"),
        (f"{MQTT}, tls: {{alpn: 'é'}}", "write each `alpn` name in ASCII"),
        (f"{HTTP}, tls: {{alpn: h2}}", "leave out h2"),
        (f"{MQTT}, batch: 0", "write at least 1"),
        (f"{HTTP}, headers: 'Authorization {SECRET}'", "write a block such as"),
        (f'{HTTP}, headers: {{X-Key: "${{TWO_LINES}}"}}', "has a line break"),
        (f"{HTTP}, token: {SECRET}, headers: {{authorization: a}}", "write one of `token`"),
    ],
)
def test_a_mistake_is_explained_without_the_secret(loaded, block, message):
    with pytest.raises(ConfigError, match=f"line 5: .*{message}") as caught:
        loaded(block)
    assert SECRET not in str(caught.value)


@pytest.mark.parametrize(
    ("block", "device", "warning"),
    [
        (MQTT, "vbs", "no uplink takes its breath tests"),
        (
            f"{MQTT}, breath_tests: true, types: gateway.*",
            "vbs",
            "no uplink takes its breath tests",
        ),
        (f"{MQTT}, breath_tests: true", "vbs", None),
        (f"{MQTT}, devices: deb", "md30", "no device is deb"),
        (f"{MQTT}, types: [md30.readings]", "md30", "did you mean `md30.reading`"),
        (f"{MQTT}, types: [md30]", "md30", "write `md30.*`"),
        (f"{MQTT}, exclude_types: gateway.positon", "md30", "did you mean `gateway.position`"),
        (f"{MQTT}, types: [MD30.*, '*.reading', gateway.link]", "md30", None),
        (f"{MQTT}, version: 3.1.1", "md30", "may confirm what its access list discards"),
        ("kind: http, url: 'http://a.example', token: t", "md30", "credentials travel unencrypted"),
        ("kind: http, url: 'http://127.0.0.1', token: t", "md30", None),
        ("kind: mqtt, url: 'ws://a.example', username: a, password: b", "md30", "write wss://"),
        ("kind: mqtt, url: 'wss://a.example', username: a, password: b", "md30", None),
    ],
)
def test_what_is_allowed_but_unwise_gets_a_warning(loaded, block, device, warning):
    assert [warning in text for text in loaded(block, device).warnings] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("other", "warned"),
    [
        ("url: 'mqtts://broker.example:8883', client_id: a-office", True),
        ("url: 'mqtts://other.example', client_id: a-office", False),
        ("url: 'mqtts://broker.example'", False),
    ],
)
def test_two_uplinks_with_one_client_id_at_one_broker_get_a_warning(loaded, other, warned):
    warnings = loaded(f"{MQTT}}}\n  other: {{kind: mqtt, {other}").warnings
    assert ["other.client_id: office has the same" in text for text in warnings] == [True] * warned


@pytest.mark.parametrize(
    ("block", "variable", "no_proxy", "warned"),
    [
        (MQTT, "http_proxy", "", True),
        (HTTP, "HTTPS_PROXY", "other.example", True),
        (HTTP, "https_proxy", "a.test, .example", False),
        (MQTT, "https_proxy", "*", False),
        (f'{HTTP}, proxy: "${{https_proxy}}"', "https_proxy", "", False),
        ("kind: traccar, url: 'http://localhost:5055'", "http_proxy", "", False),
        ("kind: mqtt, url: 'ws://[::1]'", "http_proxy", "", False),
    ],
)
def test_a_proxy_variable_that_is_not_used_gets_a_warning(
    loaded, monkeypatch, block, variable, no_proxy, warned
):
    monkeypatch.setenv(variable, f"http://a:{SECRET}@127.0.0.1:9")
    monkeypatch.setenv("no_proxy", no_proxy)
    file = loaded(block)
    assert [f"{variable} is set and not used" in text for text in file.warnings] == [True] * warned
    assert SECRET not in repr(file)


def test_filters_know_every_type_of_the_gateways_own_records():
    own = (event for event in events() if event.__module__.startswith("gateway."))
    assert {event.type for event in own if event.type.startswith("gateway.")} == set(OWN_TYPES)


@pytest.mark.parametrize(
    ("said", "shown"),
    [
        ("/in?sig=Zm9v%2FQmF6%2BYW%3D", "***?***"),
        ("bad key Zm9v/QmF6%2bYW%3d", "bad key ***"),
        (r'{"sig": "Zm9v\/QmF6+YW="}', '{"sig": "***"}'),
        ("error 401: version 1 is too old", "error 401: version *** is too old"),
    ],
)
def test_a_secret_is_hidden_however_it_is_escaped_and_other_words_are_left(loaded, said, shown):
    block = "kind: http, url: 'https://a/in?sig=Zm9v%2FQmF6%2BYW%3D', headers: {X-Version: '1'}"
    assert loaded(block).config.uplinks["office"].redact(said) == shown
