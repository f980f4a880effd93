"""The figures of `fit.plot` and `boot.plot`."""

from jaxmort.plots.kinds import draw

__all__ = ["draw"]
