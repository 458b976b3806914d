"""Where one class ends, when only random pixels of the scene stand for all else.

Some of those pixels are the class, so a probability of one half means nothing. The held-out labels
give two better thresholds, which err in different ways, and their mean is taken.
"""

from collections.abc import Sequence

import numpy as np

from hsiscale.training.data.sample import Sample
from hsiscale.training.learners.networks import GaussianNetwork
from hsiscale.training.policy import POLICY


def threshold_of(sample: Sample, fold_networks: Sequence[GaussianNetwork]) -> float:
    """Return by how much the class's logit must pass that of `other`."""
    logits = fold_networks[0].logits(sample.features)  # A lone label is in no fold.
    for fold, network in enumerate(fold_networks):
        logits[sample.folds == fold] = network.logits(sample.features[sample.folds == fold])
    margins, is_other = logits[:, 0] - logits[:, 1], sample.labels.classes == 1
    of_class, of_scene = margins[~is_other], margins[is_other]
    # Half of the class lies above its labels' median, which shows how much of the scene it is.
    share = min(2 * np.mean(of_scene >= np.median(of_class)), POLICY.most_of_one_class)
    by_share = np.quantile(of_scene, 1 - share)
    by_gap = of_class.mean() - POLICY.threshold_gap * (of_class.mean() - np.median(of_scene))
    return float(by_share + by_gap) / 2
