"""What every table of a job, design or cluster file shares: strict keys, any letter case, times with units."""

import functools
import re
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from hpcqmri.core.errors import suggest

_TIME = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(s|sec|ms|msec|us|µs|μs)")
_PER_SECOND = {"s": 1.0, "m": 1e3, "u": 1e6, "µ": 1e6, "μ": 1e6}


def number(value: Any) -> float:
    """Parse a number, or a string that holds one. True and false are refused."""
    if isinstance(value, bool):
        raise ValueError("must be a number")
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        raise ValueError("must be a number, written with a decimal point") from None


def seconds(value: object) -> float:
    """Parse a number of seconds, or a string with its unit such as "12.2 ms"."""
    if isinstance(value, str):
        match = _TIME.fullmatch(value.strip().lower())
        if match:
            amount, unit = match.groups()
            time = float(amount) / _PER_SECOND[unit[0]]
            return float(f"{time:.15g}")  # so that "12.2 ms" equals 0.0122 to the last bit
    try:
        return number(value)
    except ValueError:
        raise ValueError('must be a number of seconds, or a time with its unit such as "12.2 ms"') from None


def word(value: Any) -> Any:
    """Return a string in lower case, without spaces at its ends. Any other value is left for validation to judge."""
    if isinstance(value, str):
        return value.strip().lower()
    return value


def as_list(value: object) -> list[Any]:
    """Return a list, tuple or array as a list, and any other value as a list of one."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return list(value)
    return [value]


def lower_keys(table: Any) -> Any:
    """Return a dict with its keys in lower case. Any other value is left for validation to judge."""
    if not isinstance(table, dict):
        return table
    lowered = {word(key): value for key, value in table.items()}
    if len(lowered) < len(table):
        raise ValueError("has the same key twice, in different letter case; keep one")
    return lowered


AnyCase = BeforeValidator(word)
AnyCaseKeys = BeforeValidator(lower_keys)
OneOrMany = BeforeValidator(as_list)
Positive = Annotated[float, BeforeValidator(number), Field(gt=0, allow_inf_nan=False)]
Duration = Annotated[float, BeforeValidator(seconds), Field(gt=0, allow_inf_nan=False)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]


class Table(BaseModel):
    """One TOML table. An unknown key is an error that suggests the nearest known one."""

    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True, defer_build=True)

    @classmethod
    @functools.cache  # a design builds thousands of scans
    def _keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        table = lower_keys(table)
        if not isinstance(table, dict):
            return table
        keys = cls._keys()
        for key in table:
            if key not in keys:
                raise ValueError(f"unknown key '{key}'. {suggest(str(key), keys)}")
        return table


class Record(BaseModel):
    """What the product itself stores or hands between stages. A field added later must have a default."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    def replace(self, **fields: object) -> Self:
        """Return a copy with these fields changed. They are not validated."""
        return self.model_copy(update=fields)
