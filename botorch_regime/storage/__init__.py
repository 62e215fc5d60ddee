"""What a run has done: its ledger, tables and checkpoints."""
