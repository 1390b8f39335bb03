"""`torchipf train`, as a script: python scripts/train.py key=value ..."""

import sys

from torchipf.commands import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
