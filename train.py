"""The same as `epinet train`. Hydra's tab completion serves only scripts in which it finds @hydra.main."""

import sys

from epinet.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
