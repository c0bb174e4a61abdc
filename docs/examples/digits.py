"""For each pair of digits, find the best of six classifiers. One pull fits one on a random split, and scores it."""

import itertools

import numpy as np
from sklearn.datasets import load_digits
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import RidgeClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

IMAGES, LABELS = load_digits(return_X_y=True)
TASKS = [f"{first} v {second}" for first, second in itertools.combinations(range(10), 2)]
MODELS = {
    "ridge": lambda: RidgeClassifier(alpha=100),
    "SVM": SVC,
    "neighbour": lambda: KNeighborsClassifier(1),
    "LDA": lambda: LinearDiscriminantAnalysis(solver="lsqr", shrinkage=0.5),
    "naive Bayes": lambda: GaussianNB(var_smoothing=0.1),
    "tree": DecisionTreeClassifier,
}


def measure(task, arm, rng=None):
    """The accuracy after training on 5 images of each digit."""
    rng = rng or np.random.default_rng()
    rows = [rng.permutation(np.flatnonzero(int(digit) == LABELS)) for digit in task.split(" v ")]
    train, test = np.concatenate([own[:5] for own in rows]), np.concatenate([own[5:] for own in rows])
    return MODELS[arm]().fit(IMAGES[train], LABELS[train]).score(IMAGES[test], LABELS[test])
