"""Five million readings through the daemon to a broker, with both links cut again and again."""

import asyncio
from pathlib import Path

from benchmarks.rig import memory_mib, road_frames, site_with_broker
from benchmarks.table import row
from gateway.simulation.ports import LOOPBACK, TerminalServer
from tests.support.process import until

RECORDS = 5_000_000
STAGES = 50
FLAT = 1.05  # the most that memory may grow from the first half to the second


async def main() -> None:
    async with site_with_broker() as (site, broker):
        sensor, burst = await TerminalServer().listen(LOOPBACK), road_frames()
        site.configure(f"""
            spool: {{path: spool, max_size: 50MB}}
            devices: {{road: {{driver: md30, port: '{sensor.address}'}}}}
            uplinks: {{office: {{kind: mqtt, url: '{broker.url}', batch: true}}}}
        """)
        pid, memory, descriptors = site.start().pid, [], []
        for stage in range(1, STAGES + 1):
            while site.last_seq() < RECORDS * stage / STAGES:
                if sensor.client and not sensor.client.get_write_buffer_size():
                    sensor.write(burst * 4)
                await asyncio.sleep(0.02)
            await until(lambda: site.uplink()["state"] == "up")
            memory.append(memory_mib(pid))
            descriptors.append(len(list(Path(f"/proc/{pid}/fd").iterdir())))
            sensor.hang_up()
            if stage % 10 == 0:
                broker.process.kill()
                broker.process.wait()
                await broker.start()
        sensor.close()
    half = STAGES // 2
    mib, files = ((max(each[:half]), max(each[half:])) for each in (memory, descriptors))
    figure = "{:.1f} MiB in the first half, {:.1f} in the second; {} and {} descriptors".format(
        *mib, *files
    )
    row(
        f"A soak of {RECORDS:,} records",
        figure,
        "flat",
        mib[1] <= FLAT * mib[0] and files[1] <= files[0],
    )
