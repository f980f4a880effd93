"""Figures as files."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np


def saved_figure(draw: Callable[[], Any], target: Path) -> None:
    """Save the figure whose axes `draw` returns."""
    import matplotlib

    matplotlib.use("agg")  # files only: no window, and no need for a display
    from matplotlib import pyplot

    figure = np.ravel(draw())[0].figure
    figure.savefig(target, dpi=150)
    pyplot.close(figure)
