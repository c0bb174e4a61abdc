"""Which of six models reads handwritten digits best, for each kind of damage to the page?

The questions are 1,000 of scikit-learn's bundled images. One call shows one image to one model, and grades its answer.
To compare language models or prompts, put your own questions in `QUESTIONS`, and your API call in `answer`.
"""

import functools

import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import RidgeClassifier
from sklearn.naive_bayes import BernoulliNB, GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

NUM_QUESTIONS = 1000  # The other 797 images train the models.
BLACK = 16  # The value of a pixel that is full of ink.

MODELS = {
    "SVM": SVC(),
    "neighbour": KNeighborsClassifier(1, algorithm="ball_tree"),
    "ridge": RidgeClassifier(alpha=100),
    "naive Bayes": GaussianNB(var_smoothing=0.1),
    "ink or not": BernoulliNB(binarize=BLACK / 4),
    "tree": DecisionTreeClassifier(random_state=0),
}

digits = load_digits()
rng = np.random.default_rng(0)
shuffled = rng.permutation(len(digits.target))
asked, training = np.split(shuffled, [NUM_QUESTIONS])
images = digits.images[asked]  # (questions, 8, 8)

# For each task its questions, and the right answers, which are the same in all.
QUESTIONS = {
    "faint": images / 3,
    "speckled": np.where(rng.random(images.shape) < 0.15, BLACK, images),
    "shifted": np.roll(images, 1, axis=2),
}
RIGHT_ANSWERS = digits.target[asked]

TASKS = list(QUESTIONS)
ARMS = list(MODELS)
ITEMS = range(NUM_QUESTIONS)


@functools.cache
def trained(arm):
    """That model, after training on clean images."""
    return MODELS[arm].fit(digits.data[training], digits.target[training])


def answer(arm, question):
    """What the model says to one question. This is the call that would cost money."""
    return trained(arm).predict(question.reshape(1, -1))[0]


def measure(task, arm, item):
    """1 if the model answers that question of the task rightly, and otherwise 0."""
    return int(answer(arm, QUESTIONS[task][item]) == RIGHT_ANSWERS[item])
