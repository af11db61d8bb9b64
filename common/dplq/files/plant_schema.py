"""The keys under `private.plant`."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from dplq.files.sections import Number, Section, Values, Whole
from dplq.limits import BLIND_TICKS


class Register(Section):
    """value = (register − offset)·scale"""

    address: Whole = Field(ge=0, le=65535, description="As on the wire, from 0: register 40001 is 0.")
    type: Literal["int16", "uint16", "int32", "uint32", "float32", "float64"]
    table: Literal["holding", "input"] = "holding"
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

    @property
    def words(self) -> int:
        return int(self.type[-2:]) // 16


class Modbus(Section):
    host: str
    port: Whole = Field(502, ge=1, le=65535)
    unit: Whole = Field(1, ge=0, le=255)
    write_function: Literal[6, 16] = Field(16, description="6 writes one register to a request.")
    outputs: list[Register] = Field(description="Where to read y: one per output.")
    inputs: list[Register] = Field(description="Where to write u: one per input.")


class PlantSection(Section):
    """A real plant, or a simulator. Give either modbus or python."""

    modbus: Modbus | None = None
    python: str | None = Field(None, description="FILE.py:CLASS or MODULE:CLASS.")
    options: dict[str, Any] = Field(default_factory=dict, description="Keyword arguments for the class.")
    simulator: Annotated[bool, Field(strict=True, description="The class advances one period in each apply.")] = False
    blind_ticks: Annotated[Whole, Field(ge=1, description="Ticks without a reading, before the safe input.")] = (
        BLIND_TICKS
    )
    safe_input: Values = Field(
        None, description="Applied on exit, and after blind_ticks. By default 0, or the limit nearest to it."
    )
