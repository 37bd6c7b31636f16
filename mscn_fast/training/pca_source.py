"""Where `mscn eval` gets its principal components from."""

import contextlib
from pathlib import Path

from mscn_fast.codec.model import Model
from mscn_fast.evaluation.pca import Pca
from mscn_fast.training.checkpoint import load_checkpoint
from mscn_fast.training.corpus import Corpus, Pool
from mscn_fast.training.data import Dataset
from mscn_fast.training.loop import Run
from mscn_fast.training.sources import Sources
from mscn_fast.training.stages.held_out import HELD_OUT_PLAN, fit_pca


def pca_from_checkpoint(model: Model, checkpoint: Path) -> Pca | None:
    """Those that the model's own training fitted, if its checkpoint is still there."""
    saved = load_checkpoint(checkpoint, only="pca").get("pca") if checkpoint.is_file() else None
    return Pca(**saved) if saved and saved.pop("model") == model.digest else None


def pca_from_data(model: Model, path: Path) -> Pca | None:
    """Fitted anew, without the items that the model's training would hold out of this data."""
    corpus, holdout = Corpus(Sources(model.modality, path)), model.config.signal.holdout
    with contextlib.closing(Pool(corpus, holdout, model.config.training.seed)) as pool:
        data = Dataset(model.modality, pool.items, corpus.training_size(holdout)[0])
        return fit_pca(data, model.space.size, Run(HELD_OUT_PLAN, model.config.training.seed))
