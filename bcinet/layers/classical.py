"""Heads that `fit` solves: (..., trials, features) to (..., trials, classes) logits."""

from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bcinet import values
from bcinet.errors import InputError, in_words
from bcinet.functional import linear
from bcinet.functional.labels import one_hot, trial_weights
from bcinet.functional.linalg import widen
from bcinet.functional.linear import squared_distances
from bcinet.layers.state import Resizable, Shape, or_infinite, parse

# Beyond this, a penalty or a kernel's coefficient is a slip of the hand.
_LARGEST = 10**6


class _Linear(Resizable):
    def __init__(self, n_features: int, n_classes: int) -> None:
        super().__init__()
        n_features = parse("n_features", n_features, values.whole(0))
        self.n_classes = parse("n_classes", n_classes, values.whole())
        self.weight = nn.Parameter(torch.zeros(self.n_classes, n_features))
        self.bias = nn.Parameter(torch.zeros(self.n_classes))

    def _state_shapes(self) -> dict[str, Shape]:
        return {"weight": (..., *self.weight.shape[-2:]), "bias": (..., self.n_classes)}

    def forward(self, x: Tensor) -> Tensor:
        """Map features (..., trials, features) to logits (..., trials, classes)."""
        return x @ self.weight.mT + self.bias.unsqueeze(-2)


class LDA(_Linear):
    """Classify by linear discriminant analysis with a shrunk covariance.

    It maps features (..., trials, features) to logits (..., trials, classes). The classes share
    one covariance, and their priors are their frequencies in the training trials, unless they are
    balanced. The weights are parameters, so an optimizer can go on training them after `fit`.

    Parameters
    ----------
    n_features : int
        The number of input features.
    n_classes : int
        The number of classes.
    shrinkage : float, optional
        How far the covariance moves towards a multiple of the identity, from 0 to 1. None, the
        default, estimates it from the training trials by Ledoit and Wolf's formula.
    balance : bool, default=False
        Whether classes count alike where the commonest has over 1.5 times the rarest's trials.

    Attributes
    ----------
    weight
        The weights, (..., classes, features).
    bias
        The biases, (..., classes).

    References
    ----------
    - O. Ledoit and M. Wolf (2004). A well-conditioned estimator for large-dimensional covariance
      matrices. Journal of Multivariate Analysis 88(2).

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> x = torch.tensor([[0.0, 1.0], [1.0, 0.0], [4.0, 5.0], [5.0, 4.0]])
    >>> lda = layers.LDA(n_features=2, n_classes=2, shrinkage=0.1)
    >>> lda.fit(x, torch.tensor([0, 0, 1, 1]))
    >>> lda(torch.tensor([[0.0, 0.0], [6.0, 6.0]])).argmax(-1).tolist()
    [0, 1]
    """

    linear = True
    batched = True

    def __init__(
        self, n_features: int, n_classes: int, shrinkage: float | None = None, balance: bool = False
    ) -> None:
        super().__init__(n_features, n_classes)
        self.balance = parse("balance", balance, values.flag)
        self.shrinkage = parse("shrinkage", shrinkage, values.optional(values.fraction))

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor, sample_weight: Tensor | None = None) -> None:
        """Solve for the weights and biases.

        Parameters
        ----------
        x : torch.Tensor, shape (..., n_trials, n_features)
            Training features.
        y : torch.Tensor, shape (..., n_trials)
            Class numbers from 0. A label of -1 leaves its trial out. Leading axes
            of `x` or `y` are separate problems, such as folds, and the fitted tensors gain those
            axes.
        sample_weight : torch.Tensor, shape (n_trials,), optional
            What each trial weighs, with a mean of 1.
        """
        weight, bias = linear.lda(x, y, self.n_classes, self.shrinkage, self.balance, sample_weight)
        self.weight.data, self.bias.data = weight.to(x.dtype), bias.to(x.dtype)

    def describe(self, shrinkage: float | None) -> str:
        """Return its words in `methods.md`."""
        if self.shrinkage is None:
            return "linear discriminant analysis with an estimated shrinkage [@ledoit2004]"
        return f"linear discriminant analysis with a shrinkage of {shrinkage}"


class Ridge(_Linear):
    """Classify by ridge regression on one-hot labels.

    It maps features (..., trials, features) to logits (..., trials, classes). `fit` chooses among
    11 penalties by their leave-one-out error, then scales the logits so that their softmax is
    calibrated on the left-out predictions.

    Parameters
    ----------
    n_features : int
        The number of input features.
    n_classes : int
        The number of classes.
    penalty : float, optional
        A fixed penalty, in multiples of a trial's mean squared distance from the mean trial.
        Windows that overlap need one, since leaving one out hides nothing. None, the default,
        chooses it.
    balance : bool, default=False
        Whether classes count alike where the commonest has over 1.5 times the rarest's trials.

    Attributes
    ----------
    weight
        The weights, (..., classes, features).
    bias
        The biases, (..., classes).
    held_out
        Each training trial's logits under the fit that leaves it out, (..., trials, classes). It
        is not part of the state dict.

    References
    ----------
    - R. Rifkin and R. Lippert (2007). Notes on regularized least squares. Technical report
      MIT-CSAIL-TR-2007-025.

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> x = torch.tensor([[0.0, 1.0], [1.0, 0.0], [4.0, 5.0], [5.0, 4.0]])
    >>> ridge = layers.Ridge(n_features=2, n_classes=2)
    >>> ridge.fit(x, torch.tensor([0, 0, 1, 1]))
    >>> ridge(torch.tensor([[0.0, 0.0], [6.0, 6.0]])).argmax(-1).tolist()
    [0, 1]
    """

    linear = True
    batched = True
    takes_prior = True
    held_out: Tensor

    def __init__(
        self, n_features: int, n_classes: int, penalty: float | None = None, balance: bool = False
    ) -> None:
        super().__init__(n_features, n_classes)
        self.balance = parse("balance", balance, values.flag)
        size = values.limited(values.positive, _LARGEST)
        self.penalty = parse("penalty", penalty, values.optional(size)) or 0.0
        self.register_buffer("held_out", torch.zeros(0, self.n_classes), persistent=False)

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor, sample_weight: Tensor | None = None) -> None:
        """Choose the penalty, solve for the weights and biases, and calibrate them.

        Parameters
        ----------
        x : torch.Tensor, shape (..., n_trials, n_features)
            Training features.
        y : torch.Tensor, shape (..., n_trials)
            Class numbers from 0. A label of -1 leaves its trial out. Leading axes
            of `x` or `y` are separate problems, such as folds, and the fitted tensors gain those
            axes.
        sample_weight : torch.Tensor, shape (n_trials,), optional
            What each trial weighs, with a mean of 1.
        """
        penalties = torch.tensor([self.penalty]) if self.penalty else torch.logspace(-3, 2, 11)
        weight, bias, held_out = linear.ridge(
            x, y, self.n_classes, penalties, self.balance, sample_weight
        )
        factor = linear.inverse_temperature(held_out, y, self.balance, sample_weight)
        factor = factor[..., None, None]
        self.weight.data = (factor * weight).to(x.dtype)
        self.bias.data = (factor[..., 0] * bias).to(x.dtype)
        self.held_out = (factor * held_out).to(x.dtype)

    def describe(self, penalty: float | None) -> str:
        """Return its words in `methods.md`."""
        if self.penalty:
            size = f"{penalty} times the features' total variance"
            return f"ridge regression with a penalty of {size}"
        return "ridge regression, whose penalty had the least leave-one-out error"


class KNN(Resizable):
    """Classify by the votes of the nearest training trials.

    It maps features (..., trials, features) to logits (..., trials, classes). Distances are
    Euclidean, and a logit is the logarithm of a class's share of the votes. The layer stores the
    features of every training trial. No gradient passes through it.

    Parameters
    ----------
    n_features : int
        The number of input features.
    n_classes : int
        The number of classes.
    k : int, default=5
        The number of neighbours that vote.
    balance : bool, default=False
        Whether classes count alike where the commonest has over 1.5 times the rarest's trials.

    Attributes
    ----------
    points
        The training features, (trials, features).
    votes
        Their one-hot labels times their weights, (trials, classes).

    References
    ----------
    - T. Cover and P. Hart (1967). Nearest neighbor pattern classification. IEEE Transactions on
      Information Theory 13(1).

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> knn = layers.KNN(n_features=1, n_classes=2, k=4)
    >>> knn.fit(torch.arange(6.0)[:, None], torch.tensor([0, 0, 0, 1, 1, 1]))
    >>> knn(torch.tensor([[0.0]])).exp().round(decimals=2).tolist()
    [[0.75, 0.25]]
    """

    differentiable = False
    points: Tensor
    votes: Tensor

    def __init__(self, n_features: int, n_classes: int, k: int = 5, balance: bool = False) -> None:
        super().__init__()
        self.balance = parse("balance", balance, values.flag)
        n_features = parse("n_features", n_features, values.whole(0))
        n_classes = parse("n_classes", n_classes, values.whole())
        self.k = parse("k", k, values.whole(1, 100_000))
        self.register_buffer("points", torch.zeros(self.k, n_features))
        self.register_buffer("votes", torch.ones(self.k, n_classes))

    def _state_shapes(self) -> dict[str, Shape]:
        return {"points": (None, self.points.shape[-1]), "votes": (None, self.votes.shape[-1])}

    def fit(self, x: Tensor, y: Tensor, sample_weight: Tensor | None = None) -> None:
        """Store the training trials, of which there must be at least `k`.

        Parameters
        ----------
        x : torch.Tensor, shape (n_trials, n_features)
            Training features.
        y : torch.Tensor, shape (n_trials,)
            Class numbers from 0.
        sample_weight : torch.Tensor, shape (n_trials,), optional
            What each trial weighs, with a mean of 1.
        """
        if self.k > len(x):
            raise InputError(
                f"head.k={self.k} is more than the {len(x)} training trials. Lower it."
            )
        n_classes = self.votes.shape[1]
        weights = trial_weights(y, n_classes, x.dtype, self.balance, sample_weight).unsqueeze(-1)
        self.points, self.votes = x.detach().clone(), weights * one_hot(y, n_classes, x.dtype)

    def forward(self, x: Tensor) -> Tensor:
        """Map features (..., trials, features) to logits (..., trials, classes)."""
        distances = squared_distances(widen(x), widen(self.points))
        nearest = distances.topk(self.k, largest=False).indices
        return self.votes[nearest].mean(-2).clamp_min(1e-7).log()

    def describe(self) -> str:
        """Return its words in `methods.md`."""
        return f"the vote of the {self.k} nearest neighbours [@cover1967]"


def _lean(machine: Any, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each pair of classes, the midpoint between their margins in left-out trials.

    Where the training trials can be parted, weights change nothing, and the commoner class wins.
    """
    from sklearn.base import clone
    from sklearn.model_selection import StratifiedKFold

    classes, sizes = np.unique(y, return_counts=True)
    pairs = list(combinations(classes, 2))
    margins = np.zeros((len(y), len(pairs)))
    part = clone(machine).set_params(decision_function_shape="ovo")
    folds = StratifiedKFold(min(sizes.min(), 5)).split(x, y) if sizes.min() > 1 else ()
    for train, test in folds:
        part.fit(x[train], y[train], weights[train])
        margins[test] = part.decision_function(x[test]).reshape(len(test), -1)
    return np.array(
        [sum(margins[y == c, n].mean() for c in pair) / 2 for n, pair in enumerate(pairs)]
    )


class SVM(Resizable):
    """Classify with one-versus-one support vector machines.

    It maps features (..., trials, features) to logits (..., trials, classes). scikit-learn's
    libsvm fits the machines, and torch evaluates them, so a fitted layer exports like any other.
    The logits rank classes by votes, then by margin, and are not calibrated.

    Parameters
    ----------
    n_features : int
        The number of input features.
    n_classes : int
        The number of classes.
    variant : str, default="c"
        "c" (the default) for C-SVC, or "nu" for nu-SVC.
    kernel : str, default="linear"
        "linear" (the default), "poly", "rbf" or "sigmoid".
    c : float, default=1.0
        The penalty on margin violations in the "c" variant. A larger value regularises less.
    nu : float, default=0.5
        In the "nu" variant, an upper bound on the share of margin violations and a lower bound on
        the share of support vectors. It lies above 0, up to 1.
    gamma : float, optional
        The coefficient of the nonlinear kernels. None, the default, and 0 both mean 1 /
        `n_features`.
    degree : int, default=3
        The degree of the "poly" kernel.
    coef0 : float, default=0.0
        The constant term of the "poly" and "sigmoid" kernels.
    balance : bool, default=False
        Whether classes count alike where the commonest has over 1.5 times the rarest's trials.

    Attributes
    ----------
    support
        The support vectors, (vectors, features).
    coefficients
        Their signed dual coefficients in each pair of classes, (vectors, pairs).
    intercepts
        The intercept of each pair of classes, (pairs,).

    References
    ----------
    - C.-C. Chang and C.-J. Lin (2011). LIBSVM: a library for support vector machines. ACM
      Transactions on Intelligent Systems and Technology 2(3).

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> x = torch.tensor([[0.0, 0.0], [1.0, 1.0], [0.0, 1.0], [1.0, 0.0]])
    >>> svm = layers.SVM(n_features=2, n_classes=2, kernel="rbf", c=100)
    >>> svm.fit(x, torch.tensor([0, 0, 1, 1]))  # No line parts these classes.
    >>> svm(x).argmax(-1).tolist()
    [0, 0, 1, 1]
    """

    differentiable = False
    support: Tensor
    coefficients: Tensor
    intercepts: Tensor
    sides: Tensor

    def __init__(
        self,
        n_features: int,
        n_classes: int,
        variant: str = "c",
        kernel: str = "linear",
        c: float = 1.0,
        nu: float = 0.5,
        gamma: float | None = None,
        degree: int = 3,
        coef0: float = 0.0,
        balance: bool = False,
    ) -> None:
        super().__init__()
        self.balance = parse("balance", balance, values.flag)
        n_features = parse("n_features", n_features, values.whole())
        n_classes = parse("n_classes", n_classes, values.whole(2))
        self.variant = parse("variant", variant, values.one_of("c", "nu"))
        self.kernel = parse("kernel", kernel, values.one_of("linear", "poly", "rbf", "sigmoid"))
        unused = self.unused_options()

        def option(key: str, value: Any, parser: values.Parser) -> Any:
            return parse(key, value, values.optional(parser) if key in unused else parser)

        self.c = option("c", c, or_infinite(values.positive))
        self.nu = option("nu", nu, values.number(0, 1, above=True))
        # Every branch of `_kernel` must compile, so these two are always numbers.
        self.degree = option("degree", degree, values.whole(1, 100)) or 1
        self.coef0 = option("coef0", coef0, values.limited(values.number(), _LARGEST)) or 0.0
        scale = values.limited(values.number(0), _LARGEST)
        self.gamma = parse("gamma", gamma, values.optional(scale)) or 1 / n_features
        identity = torch.eye(n_classes)
        sides = torch.stack([first - second for first, second in combinations(identity, 2)])
        self.register_buffer("sides", sides)
        self.register_buffer("support", torch.zeros(1, n_features))
        self.register_buffer("coefficients", torch.zeros(1, len(sides)))
        self.register_buffer("intercepts", torch.zeros(len(sides)))

    def _state_shapes(self) -> dict[str, Shape]:
        return {"support": (None, self.support.shape[-1]), "coefficients": (None, len(self.sides))}

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        # `fit` leaves these in float64, and loading them into float32 would move the margins.
        for name in ("support", "coefficients", "intercepts"):
            setattr(self, name, widen(getattr(self, name)))
        super()._load_from_state_dict(*args, **kwargs)

    def fit(self, x: Tensor, y: Tensor, sample_weight: Tensor | None = None) -> None:
        """Fit a machine for each pair of classes.

        Parameters
        ----------
        x : torch.Tensor, shape (n_trials, n_features)
            Training features.
        y : torch.Tensor, shape (n_trials,)
            Class numbers from 0. A class that does not occur is never predicted.
        sample_weight : torch.Tensor, shape (n_trials,), optional
            What each trial weighs, with a mean of 1.
        """
        from sklearn.svm import SVC, NuSVC

        machine = SVC(C=self.c) if self.variant == "c" else NuSVC(nu=self.nu)
        machine.set_params(
            kernel=self.kernel,
            gamma=self.gamma,
            degree=self.degree,
            coef0=self.coef0,
            max_iter=10**6,
        )
        weights = trial_weights(y.cpu(), self.sides.shape[1], torch.float64, self.balance)
        is_uneven = bool((weights != 1).any())
        weights = weights if sample_weight is None else weights * sample_weight.cpu()
        problem = x.detach().cpu().double().numpy(), y.cpu().numpy(), weights.numpy()
        try:
            intercepts = machine.fit(*problem).intercept_
            if is_uneven:
                intercepts = intercepts - _lean(machine, *problem)
        except ValueError as error:
            raise InputError(
                f"libsvm could not fit these trials ({error}). "
                "With uneven classes lower head.nu; otherwise try another head.kernel."
            ) from error
        dual, present = torch.from_numpy(machine.dual_coef_), y.cpu().unique()
        classes = torch.searchsorted(present, y.cpu()[machine.support_.tolist()])
        # libsvm keeps class i's coefficients against j in row j - 1, and j's against i in row i.
        columns = [
            dual[j - 1] * (classes == i) + dual[i] * (classes == j)
            for i, j in combinations(range(len(present)), 2)
        ]
        # With two classes, scikit-learn turns libsvm's signs round.
        sign = -1 if len(present) == 2 else 1
        like = widen(x)
        sides = self.sides.to(like)[:, present]
        fitted = sides.abs().sum(1) == 2
        # A class that occurs always beats one that does not.
        self.intercepts = sides.sum(1)
        self.intercepts[fitted] = sign * torch.from_numpy(intercepts).to(like)
        self.coefficients = like.new_zeros(len(classes), len(sides))
        self.coefficients[:, fitted] = sign * torch.stack(columns, dim=1).to(like)
        self.support = torch.from_numpy(machine.support_vectors_).to(like)

    def unused_options(self) -> set[str]:
        """Return the names of the arguments that this variant and kernel do not read."""
        used = {
            "c": self.variant == "c",
            "nu": self.variant == "nu",
            "gamma": self.kernel != "linear",
            "degree": self.kernel == "poly",
            "coef0": self.kernel in ("poly", "sigmoid"),
        }
        return {name for name, read in used.items() if not read}

    def _kernel(self, x: Tensor, support: Tensor) -> Tensor:
        if self.kernel == "rbf":
            return torch.exp(-self.gamma * squared_distances(x, support))
        products = x @ support.mT
        if self.kernel == "linear":
            return products
        products = self.gamma * products + self.coef0
        return products**self.degree if self.kernel == "poly" else products.tanh()

    def forward(self, x: Tensor) -> Tensor:
        """Map features (..., trials, features) to logits (..., trials, classes)."""
        sides = widen(self.sides)
        kernel = self._kernel(widen(x), widen(self.support))
        margins = kernel @ widen(self.coefficients) + widen(self.intercepts)
        confidence = margins @ sides
        if sides.shape[0] == 1:
            return confidence.to(x.dtype)
        votes = margins.sign() @ sides / 2
        return (votes + confidence / (3 * (confidence.abs() + 1))).to(x.dtype)

    def describe(self, c: float, nu: float, gamma: float | None, degree: int, coef0: float) -> str:
        """Return its words in `methods.md`."""
        unused, scale = self.unused_options(), gamma or "1 / features"
        given = {"c": c, "nu": nu, "gamma": scale, "degree": degree, "coef0": coef0 or 0}
        options = [
            f"{'C' if name == 'c' else name} = {value}"
            for name, value in given.items()
            if name not in unused
        ]
        details = in_words([f"the {self.kernel} kernel", *options])
        return f"a support vector machine [@chang2011] with {details}"
