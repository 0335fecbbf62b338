"""The record that each finished task of a validation leaves in a working store."""

import base64
import io

import pandas as pd

from ppdist.assess.scoreboard import Forecasts
from ppdist.inference.stages import Codec


def _encode(by_method: Forecasts) -> dict[str, str]:
    """Each method's table as the text of a Parquet file, which keeps every digit and the infinities that JSON lacks."""
    joined = {name: pd.concat(tables, ignore_index=True) for name, tables in by_method if tables}
    return {name: base64.b64encode(table.to_parquet()).decode() for name, table in joined.items()}


def _decode(record: dict[str, str]) -> Forecasts:
    return [(name, [pd.read_parquet(io.BytesIO(base64.b64decode(text)))]) for name, text in record.items()]


FORECASTS_CODEC = Codec(_encode, _decode)
