from ._board import Board as Board
from ._candidates import (
    Setting as Setting,
    candidates_of as candidates_of,
    check_one_environment as check_one_environment,
)
from ._commands import (
    env_words as env_words,
    path_word as path_word,
    resume_command as resume_command,
)
from ._config import (
    MOST_JUDGED as MOST_JUDGED,
    Config as Config,
    checked_options as checked_options,
)
from ._defaults import with_defaults as with_defaults, with_implied as with_implied
from ._errors import RunError as RunError
from ._evaluate import compare as compare, evaluate_policy as evaluate_policy
from ._folder import (
    FORMAT_VERSION as FORMAT_VERSION,
    SUMMARY as SUMMARY,
    has_policy as has_policy,
    read_config as read_config,
    write_atomically as write_atomically,
    write_figure as write_figure,
    write_json as write_json,
)
from ._games import DEFAULT_ENV as DEFAULT_ENV, SHORT_NAMES as SHORT_NAMES
from ._migrations import with_new_optimizers as with_new_optimizers
from ._run import (
    Run as Run,
    available_threads as available_threads,
    episode_id as episode_id,
    load_policy as load_policy,
)
from ._seeds import seed_folders as seed_folders
from ._sources import (
    CUSTOM as CUSTOM,
    plain_conditions as plain_conditions,
    same_environment as same_environment,
)
from .training._train import train as train
