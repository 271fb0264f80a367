"""`python -m fourwire` is the `fourwire` command."""

import sys

from fourwire.cli import main

if __name__ == "__main__":
    sys.exit(main())
