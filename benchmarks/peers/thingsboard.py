"""Starts thingsboard-gateway on a serial port, with SQLite storage. Run by its own interpreter."""

import binascii
import json
import sys
import time
from pathlib import Path

from thingsboard_gateway.tb_utility.tb_loader import TBModuleLoader
from thingsboard_gateway.tb_utility.tb_updater import TBUpdater
from thingsboard_gateway.tb_utility.tb_utility import TBUtility

# It has no setting that keeps it off the internet.
TBUpdater.check_for_new_version = lambda self: None
TBUtility.install_package = staticmethod(lambda *arguments, **options: None)

from thingsboard_gateway.gateway.entities.converted_data import ConvertedData  # noqa: E402
from thingsboard_gateway.gateway.entities.telemetry_entry import TelemetryEntry  # noqa: E402
from thingsboard_gateway.gateway.tb_gateway_service import TBGatewayService  # noqa: E402

port, broker, *names = sys.argv[1:]


class Lines:
    def __init__(self, config, log):
        self.time = 0

    def convert(self, config, line):
        data = ConvertedData("spreader", "default")
        _, crc, text = line.strip().split(b"|", 2)
        if binascii.crc_hqx(text, 0xFFFF) == int(crc, 16):
            values = dict(zip(names, map(int, text.split(b"|")), strict=True))
            # It merges entries of the same millisecond, so each line gets one of its own.
            self.time = max(self.time + 1, time.time_ns() // 1_000_000)
            data.add_to_telemetry(TelemetryEntry(values, self.time))
        return data


TBModuleLoader.LOADED_CONNECTORS["serialLines"] = Lines
device = {"name": "spreader", "port": port, "baudrate": 115_200, "converter": "Lines"}
files = {
    "serial.json": {"name": "serial", "logLevel": "ERROR", "devices": [device]},
    "logs.json": {"version": 1, "handlers": {}, "loggers": {}, "root": {"level": "ERROR"}},
    "tb_gateway.json": {
        "thingsboard": {
            "host": "127.0.0.1",
            "port": int(broker),
            "qos": 1,
            "remoteConfiguration": False,
            "statistics": {"enable": False},
            "minPackSendDelayMS": 50,
            "minPackSizeToSend": 500,
            "security": {"type": "accessToken", "accessToken": "benchmark"},
        },
        "storage": {"type": "sqlite", "data_file_path": "./data/"},
        "grpc": {"enabled": False},
        "connectors": [
            {
                "name": "serial",
                "type": "serial",
                "class": "SerialConnector",
                "configuration": "serial.json",
            }
        ],
    },
}
for name, content in files.items():
    Path(name).write_text(json.dumps(content))
TBGatewayService(str(Path("tb_gateway.json").absolute()))
