"""The backtest: the loop and its rivals, replayed over a history."""
