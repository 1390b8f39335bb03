"""Figure 1 and Table 1 of Askari et al.: python scripts/reproduce_paper.py [--quick] key=value ...

The settings are in conf/comparison/paper.yaml, and docs/paper.md discusses the results.
"""

import sys

from torchipf.commands import main

if __name__ == "__main__":
    settings = [argument for argument in sys.argv[1:] if argument != "--quick"]
    comparison = "paper_quick" if "--quick" in sys.argv else "paper"
    sys.exit(main(["compare", f"comparison={comparison}", *settings]))
