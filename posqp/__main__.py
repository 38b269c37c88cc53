"""`python -m posqp`."""

import sys

from posqp.cli import main

if __name__ == "__main__":
    sys.exit(main())
