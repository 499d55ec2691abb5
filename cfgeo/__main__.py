"""`python -m cfgeo`."""

import sys

from cfgeo._cli import main

if __name__ == "__main__":
    sys.exit(main())
