"""The values of keys and covariates as JSON, and back with their types."""

import datetime
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd


def encoded(value: Any) -> Any:
    """Text and numbers as they are, dates and the like as a list that starts with their kind, and the rest as text."""
    if isinstance(value, np.datetime64 | datetime.datetime):
        moment = pd.Timestamp(value)
        zone = moment.tz and getattr(moment.tz, "key", getattr(moment.tz, "zone", None))
        return ["timestamp", moment.isoformat(), moment.unit, zone]
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        span = pd.Timedelta(value)
        return ["timedelta", span.isoformat(), span.unit]
    if isinstance(value, datetime.date):
        return ["date", value.isoformat()]
    if isinstance(value, pd.Period):
        return ["period", value.ordinal, value.freqstr]
    if isinstance(value, pd.Interval):
        return ["interval", encoded(value.left), encoded(value.right), value.closed]
    if isinstance(value, Decimal):
        return ["decimal", str(value)]
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float) else str(value)


def decoded(value: Any) -> Any:
    """The inverse of `encoded`."""
    match value:
        case ["timestamp", text, unit, zone]:
            moment = pd.Timestamp(text).as_unit(unit)
            return moment.tz_convert(zone) if zone else moment
        case ["timedelta", text, unit]:
            return pd.Timedelta(text).as_unit(unit)
        case ["date", text]:
            return datetime.date.fromisoformat(text)
        case ["period", ordinal, frequency]:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case ["interval", left, right, closed]:
            return pd.Interval(decoded(left), decoded(right), closed)
        case ["decimal", text]:
            return Decimal(text)
        case list():
            raise ValueError("a label is of no known kind")
    return value
