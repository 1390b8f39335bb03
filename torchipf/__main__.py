"""`python -m torchipf`, which is the command `torchipf`."""

import sys

from torchipf.commands import main

if __name__ == "__main__":
    sys.exit(main())
