"""What the bank says of each decision under a forecast. Nothing here changes a run."""
