from .evaluation import (
    Comparison as Comparison,
    CostComparison as CostComparison,
    CostEvaluation as CostEvaluation,
    Evaluation as Evaluation,
    Replay as Replay,
    evaluate as evaluate,
)
from .integrations.vector import CVaRVectorWrapper as CVaRVectorWrapper
from .losses import (
    BatchStats as BatchStats,
    ConstrainedCVaRLoss as ConstrainedCVaRLoss,
    CVaRSurrogateLoss as CVaRSurrogateLoss,
    ImportanceWeightedCVaRLoss as ImportanceWeightedCVaRLoss,
    MeanCVaRLoss as MeanCVaRLoss,
    PolicyGradientLoss as PolicyGradientLoss,
    RiskLoss as RiskLoss,
    SpectralRiskLoss as SpectralRiskLoss,
    sum_by_episode as sum_by_episode,
    surrogate_loss as surrogate_loss,
)
from .optim import (
    Box as Box,
    HarmonicLR as HarmonicLR,
    L2Ball as L2Ball,
    ProjectedOptimizer as ProjectedOptimizer,
    ProjectedSGD as ProjectedSGD,
    Simplex as Simplex,
    growing_batch_size as growing_batch_size,
    natural_gradient_ as natural_gradient_,
)
from .policies import (
    Agent as Agent,
    CappedPolicy as CappedPolicy,
    CategoricalPolicy as CategoricalPolicy,
    GaussianPolicy as GaussianPolicy,
    LinearSoftmaxPolicy as LinearSoftmaxPolicy,
    MLPSoftmaxPolicy as MLPSoftmaxPolicy,
)
from .risk import (
    CVaRWarning as CVaRWarning,
    Wang as Wang,
    conditional_value_at_risk as conditional_value_at_risk,
    cvar_advantages as cvar_advantages,
    mean_advantages as mean_advantages,
    spectral_advantages as spectral_advantages,
    spectral_risk as spectral_risk,
    value_at_risk as value_at_risk,
)
from .rollouts import (
    Episodes as Episodes,
    EpisodeSampler as EpisodeSampler,
    fit_proposal as fit_proposal,
)
from .runs import (
    Run as Run,
    RunError as RunError,
    compare as compare,
    evaluate_policy as evaluate_policy,
    load_policy as load_policy,
    train as train,
)

__version__: str
