"""`python -m torch_cvar` is `torch-cvar`, in the form that `torchrun -m` takes."""

import os
import sys

if __name__ == "__main__":
    if sys.path[0] == os.getcwd():  # Python put it first, where a run's files could hide a module.
        del sys.path[0]
    from torch_cvar.cli import main

    sys.exit(main())
