"""`python -m torch_cvar` is `torch-cvar`, in the form that `torchrun -m` takes."""

import sys

from torch_cvar.cli import main

if __name__ == "__main__":
    sys.exit(main())
