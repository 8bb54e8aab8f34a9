"""How well codes mix batches and keep kinds apart. They are scaled to unit length first."""

import numpy as np
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors
from sklearn.preprocessing import normalize


def neighbours(codes):
    return NearestNeighbors(n_neighbors=20).fit(normalize(codes)).kneighbors()[1]


def mixing(codes, batch):
    """The share of each row's neighbours that are of another batch, over what chance would give."""
    shares = np.unique(batch, return_counts=True)[1] / len(batch)
    return (batch[neighbours(codes)] != batch[:, None]).mean() / (1 - shares @ shares)


def transfer(codes, batch, kinds):
    """The accuracy on the other batches of a classifier that was trained on the first."""
    codes, is_first = normalize(codes), batch == batch[0]
    classifier = KNeighborsClassifier(10).fit(codes[is_first], kinds[is_first])
    return classifier.score(codes[~is_first], kinds[~is_first])


def purity(codes, is_member):
    """The share of those rows' neighbours that are among them too."""
    return is_member[neighbours(codes)[is_member]].mean()
