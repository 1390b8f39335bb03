"""`torchipf benchmark`, as a script: python scripts/benchmark.py key=value ..."""

import sys

from torchipf.commands import main

if __name__ == "__main__":
    sys.exit(main(["benchmark", *sys.argv[1:]]))
