"""`python -m repbandit_gym` is the `repbandit` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
