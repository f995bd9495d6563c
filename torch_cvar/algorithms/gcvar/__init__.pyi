from ._options import (
    GCVAR_DEFAULTS as GCVAR_DEFAULTS,
    GCVaRAlgorithm as GCVaRAlgorithm,
    GCVaROptions as GCVaROptions,
)
