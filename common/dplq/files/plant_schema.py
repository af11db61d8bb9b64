"""The keys under `private.plant`."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from dplq.files.sections import Number, Section, Values, Whole
from dplq.limits import BLIND_TICKS


class Register(Section):
    """value = (register − offset)·scale"""

    address: Whole = Field(ge=0, le=65535, description="As on the wire, from 0: register 40001 is 0.")
    type: Literal["int16", "uint16", "int32", "uint32", "float32", "float64", "bit"]
    table: Literal["holding", "input", "coil", "discrete"] = Field("holding", description="The last two are of bits.")
    word_order: Literal["big", "little"] = "big"
    byte_order: Literal["big", "little"] = Field("big", description="Of the two bytes within each register.")
    scale: Number = 1
    offset: Number = 0
    no_reading: Annotated[
        list[Number],
        BeforeValidator(
            lambda raw: raw if isinstance(raw, list) else [raw], json_schema_input_type=float | list[float]
        ),
    ] = Field(default_factory=list, description="Raw values that mean that there is no reading, such as 0x8000.")
    scale_factor: Whole | None = Field(
        None, ge=0, le=65535, description="The address of an int16 power of ten that also scales it, as in SunSpec."
    )
    dead_band: Number | None = Field(None, ge=0, description="Of an input: write only a change of more than this.")

    @property
    def words(self) -> int:
        return 1 if self.type == "bit" else int(self.type[-2:]) // 16


class Modbus(Section):
    host: str
    port: Whole = Field(502, ge=1, le=65535)
    unit: Whole = Field(1, ge=0, le=255)
    write_function: Literal[6, 16] = Field(16, description="6 writes one register to a request.")
    pause: Number = Field(0, ge=0, le=60, description="Seconds to leave between two requests.")
    outputs: list[Register] = Field(description="Where to read y: one per output.")
    inputs: list[Register] = Field(description="Where to write u: one per input.")


class Topic(Section):
    """value = (payload − offset)·scale"""

    topic: str = Field(min_length=1)
    key: str | None = Field(None, description="Where the value is in a JSON payload, such as ENERGY.Power.")
    scale: Number = 1
    offset: Number = 0


class OutputTopic(Topic):
    availability: str | None = Field(None, description="A topic that says offline while there is no reading.")


class InputTopic(Topic):
    words: list[str] | None = Field(
        None, min_length=2, max_length=2, description="With on_off: the payloads for off and on, such as [OFF, ON]."
    )
    retain: Annotated[bool, Field(strict=True, description="Have the broker keep it for a device that joins.")] = False


class Mqtt(Section):
    host: str = Field(min_length=1)
    port: Whole | None = Field(None, ge=1, le=65535, description="By default 1883, or 8883 with TLS.")
    tls: Annotated[bool, Field(strict=True, description="Check the broker against the host's authorities.")] = False
    ca_file: str | None = Field(None, description="TLS, with this authority's certificate instead.")
    username: str | None = None
    password_env: str = Field(
        "DPLQ_MQTT_PASSWORD", pattern=r"^[A-Za-z_]\w*$", description="The environment variable that has the password."
    )
    max_age: Number | None = Field(None, gt=0, description="Seconds after which a reading no longer counts.")
    outputs: list[OutputTopic] = Field(description="Where to read y: one per output.")
    inputs: list[InputTopic] = Field(description="Where to publish u: one per input.")


class Variable(Section):
    """value = (variable − offset)·scale"""

    name: str
    scale: Number = 1
    offset: Number = 0


Variables = list[
    Annotated[
        Variable,
        BeforeValidator(
            lambda one: {"name": one} if isinstance(one, str) else one, json_schema_input_type=str | Variable
        ),
    ]
]


class Fmu(Section):
    file: str = Field(description="For co-simulation, of FMI 2 or 3.")
    outputs: Variables = Field(description="The variable of each output.")
    inputs: Variables = Field(description="The variable of each input.")
    start: dict[str, bool | int | float | str] = Field(default_factory=dict, description="Start values, by name.")


class OnOff(Section):
    """Each input is only ever at one of its two limits, and averages to what the law asks."""

    min_on: Number = Field(0, ge=0, description="The least seconds at the upper limit.")
    min_off: Number = Field(0, ge=0, description="The least seconds at the lower limit.")


class PlantSection(Section):
    """A real plant, or a simulator. Give one of modbus, mqtt, fmu and python."""

    modbus: Modbus | None = None
    mqtt: Mqtt | None = None
    fmu: Fmu | None = None
    on_off: OnOff | None = None
    python: str | None = Field(None, description="FILE.py:CLASS or MODULE:CLASS.")
    options: dict[str, Any] = Field(default_factory=dict, description="Keyword arguments for the class.")
    simulator: Annotated[bool, Field(strict=True, description="The class advances one period in each apply.")] = False
    blind_ticks: Annotated[Whole, Field(ge=1, description="Ticks without a reading, before the safe input.")] = (
        BLIND_TICKS
    )
    safe_input: Values = Field(
        None, description="Applied on exit, and after blind_ticks. By default 0, or the limit nearest to it."
    )
