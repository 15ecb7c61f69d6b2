"""Heads that `fit` solves: (..., trials, features) to (..., trials, classes) logits."""

from itertools import combinations

import torch
from torch import Tensor, nn

from bcinet.errors import InputError
from bcinet.functional import linear
from bcinet.functional.clustering import squared_distances
from bcinet.functional.labels import one_hot
from bcinet.functional.linalg import widen


class _Linear(nn.Module):
    def __init__(self, n_features: int, n_classes: int) -> None:
        super().__init__()
        self.n_classes = n_classes
        self.weight = nn.Parameter(torch.zeros(n_classes, n_features))
        self.bias = nn.Parameter(torch.zeros(n_classes))

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.weight.mT + self.bias.unsqueeze(-2)


class LDA(_Linear):
    """Linear discriminant analysis. Without `shrinkage`, Ledoit and Wolf's estimate is used."""

    def __init__(self, n_features: int, n_classes: int, shrinkage: float | None = None) -> None:
        super().__init__(n_features, n_classes)
        self.shrinkage = shrinkage

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor) -> None:
        weight, bias = linear.lda(x, y, self.n_classes, self.shrinkage)
        self.weight.data, self.bias.data = weight.to(x.dtype), bias.to(x.dtype)


class Ridge(_Linear):
    """Ridge regression on the labels. Leave-one-out sets its penalty and calibrates its logits."""

    held_out: Tensor

    def __init__(self, n_features: int, n_classes: int) -> None:
        super().__init__(n_features, n_classes)
        # Each training trial's logits under the fit that leaves it out.
        self.register_buffer("held_out", torch.zeros(0, n_classes), persistent=False)

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor) -> None:
        weight, bias, held_out = linear.ridge(x, y, self.n_classes, torch.logspace(-3, 2, 11))
        factor = linear.sharpness(held_out, y)[..., None, None]
        self.weight.data = (factor * weight).to(x.dtype)
        self.bias.data = (factor[..., 0] * bias).to(x.dtype)
        self.held_out = (factor * held_out).to(x.dtype)


class KNN(nn.Module):
    """The votes of the `k` nearest training trials, whose features it stores."""

    points: Tensor
    votes: Tensor

    def __init__(self, n_features: int, n_classes: int, k: int = 5) -> None:
        super().__init__()
        self.k = k
        self.register_buffer("points", torch.zeros(k, n_features))
        self.register_buffer("votes", torch.ones(k, n_classes))

    def fit(self, x: Tensor, y: Tensor) -> None:
        if self.k > len(x):
            raise InputError(
                f"head.k={self.k} is more than the {len(x)} training trials. Lower it."
            )
        self.points, self.votes = x.detach().clone(), one_hot(y, self.votes.shape[1], x.dtype)

    def forward(self, x: Tensor) -> Tensor:
        distances = squared_distances(widen(x), widen(self.points))
        nearest = distances.topk(self.k, largest=False).indices
        return self.votes[nearest].mean(-2).clamp_min(1e-7).log()


class SVM(nn.Module):
    """A one-versus-one support vector machine, fitted by libsvm and evaluated in torch.

    `variant` is "c" or "nu"; `kernel` is "linear", "poly", "rbf" or "sigmoid"; `gamma` defaults
    to libsvm's 1 / features. The logits rank classes by votes, then by margin, and are not
    calibrated.
    """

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
    ) -> None:
        super().__init__()
        self.variant, self.c, self.nu = variant, c, nu
        self.kernel, self.degree, self.coef0 = kernel, degree, float(coef0)
        self.gamma = float(gamma or 1 / n_features)
        identity = torch.eye(n_classes)
        sides = torch.stack(
            [identity[i] - identity[j] for i, j in combinations(range(n_classes), 2)]
        )
        self.register_buffer("sides", sides)
        self.register_buffer("support", torch.zeros(1, n_features))
        self.register_buffer("coefficients", torch.zeros(1, len(sides)))
        self.register_buffer("intercepts", torch.zeros(len(sides)))

    def fit(self, x: Tensor, y: Tensor) -> None:
        from sklearn.svm import SVC, NuSVC

        machine = SVC(C=self.c) if self.variant == "c" else NuSVC(nu=self.nu)
        machine.set_params(
            kernel=self.kernel,
            gamma=self.gamma,
            degree=self.degree,
            coef0=self.coef0,
            max_iter=10**6,
        )
        try:
            machine.fit(x.detach().cpu().double().numpy(), y.cpu().numpy())
        except ValueError as error:
            raise InputError(
                f"libsvm could not fit these trials ({error}). "
                "With uneven classes lower head.nu; otherwise try another head.kernel."
            ) from error
        dual, n_classes = torch.from_numpy(machine.dual_coef_), self.sides.shape[1]
        classes = y.cpu()[machine.support_.tolist()]
        # libsvm keeps class i's coefficients against j in row j - 1, and j's against i in row i.
        columns = [
            dual[j - 1] * (classes == i) + dual[i] * (classes == j)
            for i, j in combinations(range(n_classes), 2)
        ]
        # With two classes, scikit-learn turns libsvm's signs round.
        sign = -1 if n_classes == 2 else 1
        like = widen(x)
        self.coefficients = sign * torch.stack(columns, dim=1).to(like)
        self.intercepts = sign * torch.from_numpy(machine.intercept_).to(like)
        self.support = torch.from_numpy(machine.support_vectors_).to(like)

    def _kernel(self, x: Tensor, support: Tensor) -> Tensor:
        if self.kernel == "rbf":
            return torch.exp(-self.gamma * squared_distances(x, support))
        products = x @ support.mT
        if self.kernel == "linear":
            return products
        products = self.gamma * products + self.coef0
        return products**self.degree if self.kernel == "poly" else products.tanh()

    def forward(self, x: Tensor) -> Tensor:
        sides = widen(self.sides)
        kernel = self._kernel(widen(x), widen(self.support))
        margins = kernel @ widen(self.coefficients) + widen(self.intercepts)
        confidence = margins @ sides
        if sides.shape[0] == 1:
            return confidence.to(x.dtype)
        votes = margins.sign() @ sides / 2
        return (votes + confidence / (3 * (confidence.abs() + 1))).to(x.dtype)
