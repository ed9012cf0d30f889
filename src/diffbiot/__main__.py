"""`python -m diffbiot`."""

import sys

from diffbiot.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
