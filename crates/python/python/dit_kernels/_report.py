"""What a switch reports: its counts, and in detail what it gained."""

import os
from statistics import fmean
from typing import Any, NamedTuple, TypedDict


class Report(TypedDict):
    ours: int
    stock: int
    reasons: dict[str, int]


class Comparison(TypedDict):
    """One call that the stock kernel made too."""

    layer: int
    step: int
    density: float | None
    estimated_error: float | None
    measured_error: float
    seconds: float
    stock_seconds: float
    speedup: float


class Figures(NamedTuple):
    density: float | None
    estimated_error: float | None
    seconds: float
    comparisons: list[Comparison]


# The columns of the table: their keys, headings and formats.
_COLUMNS = (
    ("density", "density", "{:.3f}"),
    ("estimated_error", "estimated error", "{:.4f}"),
    ("measured_error", "measured error", "{:.4f}"),
    ("speedup", "speed-up", "{:.2f}x"),
)


class DetailedReport(dict[str, Any]):
    """A `Report` with figures. Printing it gives a table, and it can be written as JSON.

    `density` and `estimated_error` are means over our calls, each weighted by its size, and `seconds` is the
    time in those calls. After comparisons it also has their mean `measured_error`, their `speedup` in all,
    and the list of the `comparisons`. A figure that nothing has measured is None.
    """

    @classmethod
    def of(cls, counts: Report, figures: Figures) -> "DetailedReport":
        report = cls(counts)
        report |= {name: getattr(figures, name) for name in ("density", "estimated_error", "seconds")}
        if figures.comparisons:
            measured = _together(figures.comparisons)
            report |= {name: measured[name] for name in ("measured_error", "speedup")}
            report["comparisons"] = figures.comparisons
        return report

    def __str__(self) -> str:
        lines = [f"dit_kernels took {self['ours']} of {self['ours'] + self['stock']} attention calls."]
        lines += [f"  {count} stayed stock for {reason}." for reason, count in self["reasons"].items()]
        if self["ours"]:
            known = [column for column in _COLUMNS if self.get(column[0]) is not None]
            figures = [f"{heading} {form.format(self[key])}" for key, heading, form in known]
            lines.append(", ".join([f"Our calls took {self['seconds']:.3g} s", *figures]) + ".")
        if self["density"] == 1:
            lines.append("Every call stayed dense.")
        for axis in ("layer", "step") if "comparisons" in self else ():
            lines += ["", f"{axis:>5}" + "".join(f"  {heading}" for _, heading, _ in _COLUMNS)]
            lines += [_row(number, means) for number, means in self._by(axis).items()]
        return "\n".join(lines)

    def _by(self, axis: str) -> dict[int, dict[str, float | None]]:
        groups: dict[int, list[Comparison]] = {}
        for comparison in self["comparisons"]:
            groups.setdefault(comparison[axis], []).append(comparison)
        return {number: _together(groups[number]) for number in sorted(groups)}

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draws the measured error and the speed-up by layer and by step. This needs matplotlib."""
        if "comparisons" not in self:
            raise ValueError("no call was compared: switch on with compare=True")
        from matplotlib.figure import Figure

        figure = Figure(figsize=(9, 6), layout="constrained")
        for (errors, speeds), axis in zip(figure.subplots(2, 2).T, ("layer", "step"), strict=True):
            means = self._by(axis)
            for panel, (key, heading, _) in zip((errors, errors, speeds), _COLUMNS[1:], strict=True):
                panel.plot(list(means), [row[key] for row in means.values()], marker="o", label=heading)
            speeds.axhline(1, color="grey", linestyle=":", label="the stock kernel")
            for panel in (errors, speeds):
                panel.set(xlabel=axis, ylim=(0, None))
                panel.locator_params(axis="x", integer=True)
                panel.legend()
        figure.savefig(path)


def _together(comparisons: list[Comparison]) -> dict[str, float | None]:
    def mean(values: list[float | None]) -> float | None:
        known = [value for value in values if value is not None]
        return fmean(known) if known else None

    seconds = sum(comparison["seconds"] for comparison in comparisons)
    return {
        "density": mean([comparison["density"] for comparison in comparisons]),
        "estimated_error": mean([comparison["estimated_error"] for comparison in comparisons]),
        "measured_error": mean([comparison["measured_error"] for comparison in comparisons]),
        "speedup": sum(comparison["stock_seconds"] for comparison in comparisons) / max(seconds, 1e-9),
    }


def _row(number: int, means: dict[str, float | None]) -> str:
    cells = (
        ("-" if means[key] is None else form.format(means[key])).rjust(len(heading) + 2)
        for key, heading, form in _COLUMNS
    )
    return f"{number:>5}" + "".join(cells)
