"""``python -m vemx`` is the ``vemx`` command."""

import sys

from vemx.cli import main

if __name__ == "__main__":
    sys.exit(main())
