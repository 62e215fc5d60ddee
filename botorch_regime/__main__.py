"""`python -m botorch_regime` is the `botorch-regime` command."""

import sys

from botorch_regime.cli import main

if __name__ == "__main__":
    sys.exit(main())
