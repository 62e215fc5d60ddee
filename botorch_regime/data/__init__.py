"""Users' data: files, containers, the calendar and the series."""

from botorch_regime.data.files.table import read_table

__all__ = ["read_table"]
