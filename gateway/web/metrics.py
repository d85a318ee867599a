"""The daemon's status as Prometheus metrics."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

from prometheus_client import PROCESS_COLLECTOR, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# A metric's name, less the prefix; its key in the status; and its help.
_SPOOL = (
    ("size_bytes", "size", "Size of the spool on disk."),
    ("max_size_bytes", "max_size", "The cap on that size."),
    ("records_total", "last_seq", "Records ever stored in this spool."),
    ("waiting_records", "waiting", "Records in memory that wait for a commit."),
    ("failing", "failing", "Whether commits fail or stall."),
    ("full", "full", "Whether unsent records are being dropped for room."),
)
_DEVICE = (
    ("up", "up", "Whether the link is open and not silent."),
    ("records_total", "records", "Records stored."),
    ("frames_total", "frames", "Good frames received."),
    ("bad_frames_total", "bad_frames", "Damaged frames received."),
    ("skipped_bytes_total", "skipped_bytes", "Bytes of noise and of damaged frames."),
    ("received_bytes_total", "bytes_in", "Bytes received."),
    ("sent_bytes_total", "bytes_out", "Bytes sent."),
)
_UPLINK = (
    ("up", "up", "Whether the server is taking records."),
    ("backlog_records", "backlog", "Records still to send."),
    ("backlog_age_seconds", "age", "Age of the oldest record still to send."),
    ("set_aside_records", "set_aside", "Records that the server has rejected."),
    ("confirmed_records_total", "confirmed", "Records that the server has confirmed."),
    ("sent_bytes_total", "bytes_sent", "Bytes of payload sent."),
)
_GATEWAY = (
    ("uptime_seconds", "uptime_s", "Time since the daemon started."),
    ("position_known", "placed", "Whether there is a fresh fix."),
    ("clock_trusted", "trusted", "Whether the time is from NTP or GPS."),
)


def render(status: dict[str, Any]) -> bytes:
    return generate_latest(_Status(status))


class _Status(Collector):
    def __init__(self, status: dict[str, Any]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status, spool = self._status, self._status["spool"]
        own = {"placed": bool(status["position"]), "trusted": status["clock"] != "unverified"}
        labels = {"id": status["id"], "version": status["version"]}
        info = GaugeMetricFamily("gateway_info", "The gateway's id and release.", labels=[*labels])
        info.add_metric([*labels.values()], 1)
        yield info
        yield from _families("gateway", _GATEWAY, {"": status | own})
        yield from _families(
            "gateway_spool", _SPOOL, {"": spool | {"failing": bool(spool["fault"])}}
        )
        for label, table in (("device", _DEVICE), ("uplink", _UPLINK)):
            parts = {
                name: part | {"up": part["state"] == "up", "age": self._age(part.get("oldest"))}
                for name, part in status[f"{label}s"].items()
            }
            yield from _families(f"gateway_{label}", table, parts, label)
        yield from PROCESS_COLLECTOR.collect()

    def _age(self, time: str | None) -> float:
        now = self._status["time"]
        return (datetime.fromisoformat(now) - datetime.fromisoformat(time or now)).total_seconds()


def _families(
    prefix: str,
    table: tuple[tuple[str, str, str], ...],
    parts: dict[str, dict[str, Any]],
    label: str | None = None,
) -> Iterator[Metric]:
    for name, key, about in table:
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"{prefix}_{name}", about, labels=[label] if label else [])
        for part, values in parts.items():
            family.add_metric([part], values[key])
        yield family
