"""What one Sparse Attention node was set to, and what it has to report."""

import logging
from dataclasses import dataclass
from typing import Protocol

from dit_kernels import Tally
from dit_kernels._switch import Settings, Switch

from . import display, figures

# A sigma in float32 is a little off the number that it was made from.
_DIGITS = 6


class ModelSampling(Protocol):
    """ComfyUI's schedule of a model's noise."""

    sigma_max: float

    def percent_to_sigma(self, percent: float) -> float: ...


@dataclass(frozen=True)
class Steps:
    """Which steps are ours, and which of those are early. A step must lie in both ranges."""

    min_noise: float
    max_noise: float
    start_percent: float
    end_percent: float
    early_percent: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 0 <= value <= 1:
                raise ValueError(f"{name} is {value}, expected a number from 0 to 1")
        for low, high in (("min_noise", "max_noise"), ("start_percent", "end_percent")):
            if (least := getattr(self, low)) > (most := getattr(self, high)):
                raise ValueError(f"{low} is {least}, expected at most {high}, which is {most}")

    def are_all(self) -> bool:
        return (self.min_noise, self.max_noise, self.start_percent, self.end_percent) == (0, 1, 0, 1)

    def include(self, sigma: float, schedule: ModelSampling) -> bool:
        # The sigma of a flow model is a noise level already. Any other is the ratio of noise to signal.
        level = min(sigma, 1) if float(schedule.sigma_max) <= 1 else sigma / (1 + sigma)
        return (
            self.min_noise <= round(level, _DIGITS) <= self.max_noise
            and not _is_before(sigma, self.start_percent, schedule)
            and round(sigma, _DIGITS) >= round(float(schedule.percent_to_sigma(self.end_percent)), _DIGITS)
        )

    def is_early(self, sigma: float, schedule: ModelSampling) -> bool:
        return _is_before(sigma, self.early_percent, schedule)


def _is_before(sigma: float, percent: float, schedule: ModelSampling) -> bool:
    return percent > 0 and round(sigma, _DIGITS) > round(float(schedule.percent_to_sigma(percent)), _DIGITS)


class Patch:
    def __init__(
        self,
        settings: Settings,
        steps: Steps,
        early_budget: float | None,
        uses_layout: bool,
        node_id: str | None,
    ) -> None:
        self.steps, self.early_budget, self.uses_layout = steps, early_budget, uses_layout
        self.switch = Switch(settings, Tally())
        self._node_id = node_id
        # What the node shows: one press of Run, and the figures of each of its samplers.
        self._shown: tuple[str | None, list[str]] = None, []

    def begin_run(self) -> None:
        self.switch.tally = Tally()

    def end_run(self) -> None:
        """Reports on one run of a sampler, in the log and on the node."""
        settings, tally = self.switch.settings, self.switch.tally
        assert tally is not None
        report = tally.report(detailed=True)
        chosen = {"method": settings.method, **settings.options, "early_max_error": self.early_budget}
        named = ", ".join(f"{name} {value}" for name, value in chosen.items() if value is not None)
        calls, gains = figures.calls(report), figures.gains(report, is_sparse=settings.method != "dense")
        line = f"dit-kernels ({named}) took {'; '.join(calls)}"
        logging.log(logging.INFO if report["ours"] else logging.WARNING, "\n  ".join([line, *gains]))

        run = display.current_run()
        texts = self._shown[1] if run is not None and run == self._shown[0] else []
        self._shown = run, [*texts, "\n".join([f"Took {calls[0]}", *calls[1:], *gains])]
        display.show(figures.of_samplers(self._shown[1]), self._node_id)
