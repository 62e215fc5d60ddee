"""Users' data: containers, the calendar and the series."""
