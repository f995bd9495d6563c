"""`python train.py ARGS` is `torch-cvar train ARGS`."""

import sys

from torch_cvar.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
