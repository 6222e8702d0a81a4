"""The same as `epinet train`."""

import sys

from epinet.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
