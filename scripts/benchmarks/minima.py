"""The error of our minimum and of scikit-learn's on classic3, and how well each one clusters.

Each abstract goes to its largest topic. The agreement with the three true collections is the
normalised mutual information, from 0 to 1.
"""

import numpy as np
import sklearn.decomposition
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.metrics import normalized_mutual_info_score

from scripts import suite
from spring_dist import NMF

counts, truth = suite.counts("classic3"), np.load(suite.DATA / "classic3.npz")["y"]
CASES = {
    "tf-idf, squared error": (TfidfTransformer().fit_transform(counts), {}),
    "Counts, Kullback-Leibler": (counts, {"beta_loss": "kullback-leibler", "solver": "mu"}),
}


def figures(A, keywords):
    for kind in NMF, sklearn.decomposition.NMF:
        W, H = suite.fitted(model := kind(3, random_state=0, **keywords), A)
        agreement = normalized_mutual_info_score(truth, (W * H.sum(axis=1)).argmax(axis=1))
        yield from (f"{model.reconstruction_err_:.3f}", f"{agreement:.2f}")


if __name__ == "__main__":
    header = ["Fit", "Our error", "Our agreement", "scikit-learn's error", "Its agreement"]
    suite.print_table(header, ([name, *figures(*case)] for name, case in CASES.items()))
