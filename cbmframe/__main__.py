"""`python -m cbmframe`: the same as the `cbmframe` command."""

import sys

from cbmframe.cli import main

if __name__ == "__main__":
    sys.exit(main())
