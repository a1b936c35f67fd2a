"""The table that `compare` returns."""

import pandas as pd


class ComparisonTable(pd.DataFrame):
    """A DataFrame of compared models."""

    @classmethod
    def _of(cls, frame: pd.DataFrame) -> pd.DataFrame:
        return frame
