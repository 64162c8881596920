"""The sizes at which the study runs."""

from dataclasses import dataclass

from beamscore_training.recipe import Optimiser


@dataclass(frozen=True)
class Scale:
    name: str
    train: int  # Simulated channels of the paper's scenario.
    train_others: int  # And of each other scenario, for the baselines.
    test: int
    copies: int  # Augmented copies of the training channels that the baselines learn from.
    optimiser: Optimiser
    from_scratch: bool = False  # Otherwise γ = 1 is the shipped model, and the rest start from it.
    rx: int = 64
    tx: int = 16
    planar: tuple[str, str] = ("4x8x2", "2x4x2")
    timing_s: float = 1.5


_SCALES = (
    Scale(
        "quick",
        train=40,
        train_others=20,
        test=2,
        copies=1,
        optimiser=Optimiser(steps=2, batch_size=4, learning_rate=1e-4),
        rx=8,
        tx=4,
        planar=("2x2x2", "1x2x2"),
        timing_s=0.0,
    ),
    Scale(
        "standard",
        train=10_000,
        train_others=2_500,
        test=200,
        copies=3,
        optimiser=Optimiser(steps=1500, batch_size=16, learning_rate=4e-4),
    ),
    Scale(
        "paper",
        train=110_000,
        train_others=20_000,
        test=10_000,
        copies=1,
        optimiser=Optimiser(
            steps=400_000,
            batch_size=128,
            learning_rate=1e-3,
            validation_share=1 / 11,
            validate_every=781,
            restarts=5,
        ),
        from_scratch=True,
    ),
)
SCALES = {scale.name: scale for scale in _SCALES}
