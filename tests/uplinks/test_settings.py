import pytest

from gateway.config import ConfigError, load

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
        (f"{MQTT}, password: {SECRET}", "username: missing"),
        (f"{MQTT}, username: a, password_file: none", "cannot read"),
        (f"{MQTT}, tls: {{ca: secret}}", "is no readable PEM certificate"),
        (f"{MQTT}, tls: {{key: secret}}", "needs its `cert`"),
        (f"{MQTT}, max_rate: 20kb/s", "write a rate such as 20kB/s"),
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
        (f"{MQTT}, breath_tests: true, types: md30.*", "vbs", "no uplink takes its breath tests"),
        (f"{MQTT}, breath_tests: true", "vbs", None),
        (f"{MQTT}, devices: deb", "md30", "no device is deb"),
        (f"{MQTT}, version: 3.1.1", "md30", "may confirm what its access list discards"),
        ("kind: http, url: 'http://a.example', token: t", "md30", "credentials travel unencrypted"),
        ("kind: http, url: 'http://127.0.0.1', token: t", "md30", None),
    ],
)
def test_what_is_allowed_but_unwise_gets_a_warning(loaded, block, device, warning):
    assert [warning in text for text in loaded(block, device).warnings] == [True] * bool(warning)
