"""The noise schedule σ_1 … σ_K, and the lookup of the step k̂ that matches a noise variance."""

from typing import Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from beamscore.method.ndarrays import Integer, Real


class Schedule(BaseModel):
    """σ_k = σ_min (σ_max/σ_min)^(((k−1)/(K−1))^γ), for channels of unit mean power per entry."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    levels: int = Field(100, ge=2, le=10_000, description="K, the number of noise levels")
    gamma: float = Field(1.0, gt=0, description="γ; below 1 crowds the levels at low SNR")
    snr_max_db: float = Field(40.0, le=120, description="the SNR of σ_1")
    snr_min_db: float = Field(-22.0, ge=-120, description="the SNR of σ_K")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.snr_min_db >= self.snr_max_db:
            raise ValueError("snr_min_db must be below snr_max_db")
        return self

    def sigmas(self) -> Real:
        """σ_0 … σ_K with σ_0 = 0, so that the step index k is also the array index."""
        position = np.linspace(0, 1, self.levels) ** self.gamma
        snr_db = self.snr_max_db + (self.snr_min_db - self.snr_max_db) * position
        return np.concatenate([[0.0], 10 ** (-snr_db / 20)])


class Levels:
    """A schedule worked out once, for the lookups of every request."""

    def __init__(self, schedule: Schedule) -> None:
        self.sigma = schedule.sigmas()
        variance = self.sigma[1:] ** 2
        self.lowest, self.highest = variance[0], variance[-1]
        self._borders = np.concatenate([[-np.inf], (variance[:-1] + variance[1:]) / 2])

    def k_hat(self, variance: Real | float) -> Integer:
        """k̂ = argmin_k |η² − σ_k²|, on variances and not in dB."""
        return self._borders.searchsorted(variance)
