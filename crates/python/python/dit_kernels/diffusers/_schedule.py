"""Which steps and layers stay stock, and when the others route."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real


@dataclass(frozen=True, eq=False)
class Schedule:
    dense_steps: int = 0
    dense_layers: int = 0
    dense_noise: tuple[float, float] | None = None
    route_every: int = 1
    densities: Sequence[float | None] = (None,)

    def __post_init__(self) -> None:
        for name, least in (("dense_steps", 0), ("dense_layers", 0), ("route_every", 1)):
            if not isinstance(value := getattr(self, name), int) or value < least:
                raise ValueError(f"{name} is {value!r}, expected an integer of {least} or more")
        if not self.densities:
            raise ValueError("the list of densities is empty, expected at least one")
        levels = self.dense_noise
        if levels is not None and not (
            isinstance(levels, Sequence)
            and len(levels) == 2
            and all(isinstance(level, Real) and 0 <= level <= 1 for level in levels)
        ):
            raise ValueError(f"dense_noise is {levels!r}, expected two noise levels between 0 and 1")

    def depends_on_step(self) -> bool:
        return bool(self.dense_steps or self.dense_noise or self.route_every > 1 or len(self.densities) > 1)

    def is_warm_up(self, step: int, noise: float | None) -> bool:
        if self.dense_noise is None or noise is None:
            return step < self.dense_steps
        # A timestep in float32 is a little off the level that it was made from.
        return (
            step < self.dense_steps or min(self.dense_noise) - 1e-6 <= noise <= max(self.dense_noise) + 1e-6
        )

    def density(self, stage: int) -> float | None:
        return self.densities[min(stage, len(self.densities) - 1)]
