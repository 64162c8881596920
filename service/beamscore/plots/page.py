"""Results on one figure, each with its heading, its panels and its warnings."""

import io
import textwrap
from typing import NamedTuple

import numpy as np
from matplotlib import font_manager
from matplotlib.figure import Figure, SubFigure

from beamscore.errors import InputError
from beamscore.method.ndarrays import Complex
from beamscore.plots import grid, snapshot
from beamscore.plots.style import OURS
from beamscore.request.messages import dimensions
from beamscore.result import GridExcerpt, Result

_WIDTH, _LINE, _COLUMNS = 12, 0.2, 135  # Inches, inches and characters.


class Section(NamedTuple):
    """`antenna` and `port` are a grid's. `truth` is shaped like the first item of `h`."""

    result: Result
    antenna: int = 0
    port: int = 0
    truth: Complex | None = None


class Page(Figure):
    """A notebook shows it with no help from pyplot, which would keep it alive and pick a GUI."""

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png")
        return file.getvalue()


def page(*sections: Section) -> Page:
    notes = [_notes(section.result) for section in sections]
    heights: list[float] = []
    for section, lines in zip(sections, notes, strict=True):
        is_grid = isinstance(getattr(section.result, "_excerpt", None), GridExcerpt)
        heights += [_LINE * (len(lines) + 2.5), grid.HEIGHT if is_grid else snapshot.HEIGHT]
    figure = Page((_WIDTH, sum(heights)), layout="constrained")
    canvases = figure.subfigures(len(heights), height_ratios=heights, squeeze=False).reshape(-1, 2)
    for section, lines, (top, body) in zip(sections, notes, canvases, strict=True):
        _panels(body, section)
        step = 1 / (len(lines) + 2.5)
        _write(top, 1 - 0.5 * step, [_heading(section.result)], "black", 12)
        _write(top, 1 - 1.8 * step, lines, OURS if section.result.warnings else "grey", 10)
    return figure


def _panels(canvas: SubFigure, section: Section) -> None:
    result, antenna, port, truth = section
    given = getattr(result, "_excerpt", None)
    if given is None:
        raise InputError(
            "this result holds nothing of its request; plot one that Estimator or Client returned"
        )
    if isinstance(given, GridExcerpt):
        grid.draw(canvas, result, given, antenna, port, truth)
    elif antenna or port:
        raise InputError("antenna and port choose part of a grid; leave them out for a snapshot")
    else:
        snapshot.draw(canvas, result, given, truth)


def _heading(result: Result) -> str:
    shape, count = result.h.shape[np.ndim(result.k_hat) :], np.size(result.k_hat)
    kind = "grid" if len(shape) == 4 else "snapshot"
    which = kind.capitalize() if count == 1 else f"The first of {count} {kind}s"
    snr_db, noise_var = (np.ravel(figure)[0] for figure in (result.snr_db, result.noise_var))
    return (
        f"{which}: h is {dimensions(shape)}, SNR {snr_db:.1f} dB, noise_var {noise_var:.3g}, "
        f"model {_legible(result.model)}"
    )


def _notes(result: Result) -> list[str]:
    texts = [f"{c}: {t}" for c, t in zip(result.warning_codes, result.warnings, strict=False)]
    wrapped = [textwrap.wrap(_legible(text), _COLUMNS, subsequent_indent="    ") for text in texts]
    return [line for lines in wrapped for line in lines] or ["No warnings."]


def _legible(text: str) -> str:
    """With escapes for what the font cannot draw."""
    drawn = font_manager.get_font(
        font_manager.findfont(font_manager.FontProperties())
    ).get_charmap()
    return "".join(c if c.isprintable() and ord(c) in drawn else ascii(c)[1:-1] for c in text)


def _write(canvas: SubFigure, top: float, lines: list[str], colour: str, size: int) -> None:
    """As it is, though it may hold a user's dollar signs."""
    text = "\n".join(lines)
    canvas.text(0.01, top, text, va="top", color=colour, size=size, parse_math=False, usetex=False)
