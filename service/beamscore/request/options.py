"""The options that are not arrays."""

from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, field_validator

from beamscore.errors import InputError
from beamscore.request.messages import quote


class Options(BaseModel):
    """The options that are not arrays."""

    model_config = ConfigDict(frozen=True)

    delta: Annotated[int, Field(ge=1, le=2**31)] | None = Field(
        None, description="Δ, the levels that each step skips. Absent means the single step."
    )
    model: Annotated[str, Field(strict=True)] | None = Field(
        None, description="A name from /v1/models. Absent means `default`, or `wideband` for grids."
    )
    bundle: Annotated[int, Field(ge=0, le=2**31)] | None = Field(
        None, description="The channel may jump at each multiple of so many subcarriers; 0: never."
    )
    doppler: Annotated[float, Field(ge=0, le=0.5, allow_inf_nan=False)] | None = Field(
        None, description="The largest Doppler shift, in cycles per symbol."
    )

    @field_validator("delta", "bundle", "doppler", mode="before")
    @classmethod
    def _not_a_flag(cls, value: object, field: ValidationInfo) -> object:
        if isinstance(value, bool | np.bool_):
            kind = "" if field.field_name == "doppler" else "whole "
            raise ValueError(f"input should be a {kind}number")
        return value


def check_names(fields: Mapping[str, object], known: tuple[str, ...]) -> None:
    for name in fields:
        if name not in known:
            raise InputError(f"unknown option {quote(name)}; the options are {', '.join(known)}")


def check_options(fields: Mapping[str, object]) -> Options:
    given = {name: fields[name] for name in _NAMES if fields.get(name) is not None}
    if not given:
        return _NO_OPTIONS
    try:
        return Options.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        reason = first["msg"].removeprefix("Value error, ").lower()
        raise InputError(f"{first['loc'][0]} is {quote(first['input'])}: {reason}") from None


_NAMES, _NO_OPTIONS = tuple(Options.model_fields), Options.model_validate({})
