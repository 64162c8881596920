"""The options that are not arrays."""

from collections.abc import Mapping
from typing import Annotated, TypeVar, cast

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, field_validator

from beamscore.errors import InputError
from beamscore.method.ndarrays import plain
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

    @field_validator("delta", "bundle", "doppler", mode="before", check_fields=False)
    @classmethod
    def _not_a_flag(cls, value: object, field: ValidationInfo) -> object:
        if isinstance(value, bool | np.bool_):
            whole = "" if field.field_name == "doppler" else "whole "
            raise ValueError(f"input should be a {whole}number")
        return value


class GridOptions(Options):
    """With those that only grids have."""

    bundle: Annotated[int, Field(ge=0, le=2**31)] | None = Field(
        None, description="The channel may jump at each multiple of so many subcarriers; 0: never."
    )
    doppler: Annotated[float, Field(ge=0, le=0.5, allow_inf_nan=False)] | None = Field(
        None, description="The largest Doppler shift, in cycles per symbol."
    )
    measure: bool | None = Field(None, description="True adds the measurements to the reply.")


T = TypeVar("T", bound=Options)
_REMEDIES = {
    "bundle": "; give the subcarriers that share a precoder, or 0 if the channel never jumps",
    "doppler": "; give cycles per symbol, which is hertz times a symbol's duration in seconds",
    "measure": "; give true or false",
}


def check_names(fields: Mapping[str, object], known: tuple[str, ...]) -> None:
    for name in fields:
        if name not in known:
            raise InputError(f"unknown option {quote(name)}; the options are {', '.join(known)}")


def check_options(fields: Mapping[str, object], kind: type[T]) -> T:
    names, absent = _DEFAULTS[kind]
    given = {name: plain(fields[name]) for name in names if fields.get(name) is not None}
    if not given:
        return cast(T, absent)
    try:
        return kind.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        name, reason = str(first["loc"][0]), first["msg"].removeprefix("Value error, ").lower()
        raise InputError(
            f"{name} is {quote(first['input'])}: {reason}{_REMEDIES.get(name, '')}"
        ) from None


_DEFAULTS = {
    kind: (tuple(kind.model_fields), kind.model_validate({})) for kind in (Options, GridOptions)
}
