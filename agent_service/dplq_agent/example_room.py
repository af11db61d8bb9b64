"""A small heated room to try dplq on, which warms up in seconds.

python -m dplq_agent.example_room --log room.csv    writes a log of it, with the heater stepped by hand
python -m dplq_agent.example_room --port 1883       puts it behind the MQTT broker on this host
"""

import argparse
import contextlib
import math
import random
import time
from collections import deque
from pathlib import Path

_STEP, _DEAD_STEPS = 0.5, 2  # seconds, and steps


class Room:
    """Each kW adds 4 K, with a lag of 12 s, after a second of dead time."""

    def __init__(self) -> None:
        self._air, self._on_its_way = 14.0, deque([0.0] * _DEAD_STEPS)

    def reading(self, noise: random.Random) -> float:
        return round(self._air + noise.gauss(0, 0.03), 2)

    def step(self, heat: float, outside: float) -> None:
        self._on_its_way.append(heat)
        rest = outside + 4 * self._on_its_way.popleft()
        self._air = rest + (self._air - rest) * math.exp(-_STEP / 12)


def write_log(path: Path) -> None:
    room, noise, heat, rows = Room(), random.Random(0), 0.0, ["seconds,heat (kW),air (°C),outside (°C)"]
    for step in range(2400):
        heat = noise.choice([0, 1, 2, 3, 4]) if step % 60 == 0 else heat
        outside = round(10 + 2 * math.sin(step / 150), 2)
        rows.append(f"{step * _STEP},{heat},{room.reading(noise)},{outside}")
        room.step(heat, outside)
    with path.open("x", encoding="utf-8") as file:
        print(*rows, sep="\n", file=file)


def serve(port: int) -> None:
    """It is colder outside than at any time in the log."""
    from paho.mqtt import client as paho
    from paho.mqtt.enums import CallbackAPIVersion

    def subscribe(*_: object) -> None:
        client.subscribe("room/heater/set")

    def take(_: object, __: object, message: paho.MQTTMessage) -> None:
        with contextlib.suppress(ValueError):
            heat.append(max(0, min(4, float(message.payload))))

    room, noise, heat, client = Room(), random.Random(), deque([0.0], 1), paho.Client(CallbackAPIVersion.VERSION2)
    client.on_connect, client.on_message = subscribe, take
    client.connect_async("localhost", port)
    client.loop_start()
    while True:
        client.publish("room/sensor", f'{{"temperature": {room.reading(noise)}}}')
        time.sleep(_STEP - time.monotonic() % _STEP)
        room.step(heat[0], outside=7)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--log", type=Path)
    parser.add_argument("--port", type=int, default=1883)
    arguments = parser.parse_args()
    try:
        write_log(arguments.log) if arguments.log else serve(arguments.port)
    except OSError as error:
        parser.error(str(error))
    except ImportError:
        parser.error("this needs paho-mqtt: install dplq with its `mqtt` extra")
    except KeyboardInterrupt:
        pass
