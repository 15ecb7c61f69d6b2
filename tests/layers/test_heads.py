from functools import partial

import numpy as np
import pytest
import torch
from sklearn import cluster, covariance, discriminant_analysis, linear_model, neighbors, svm

from bcinet import layers
from bcinet.functional import linear
from bcinet.functional.linear import kmeans
from bcinet.optimizers.stacked import StackedHeads


def problem(classes, features=6, count=90):
    rng = np.random.default_rng(classes)
    y = np.arange(2 * count) % classes
    x = (
        rng.normal(size=(2 * count, features)) + 0.8 * rng.normal(size=(classes, features))[y]
    ).astype("f4")
    return x[:count].astype(float), y[:count], x[count:].astype(float)


def logits(head, x, y, test):
    head.fit(torch.tensor(x).float(), torch.tensor(y))
    return head(torch.tensor(test).float()).detach()


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("variant", ["c", "nu"])
@pytest.mark.parametrize("kernel", ["linear", "poly", "rbf", "sigmoid"])
def test_svm_predicts_as_scikit_learn(classes, variant, kernel):
    x, y, test = problem(classes)
    peer = (svm.SVC if variant == "c" else svm.NuSVC)(
        kernel=kernel, gamma="auto", break_ties=True
    ).fit(x, y)
    actual = logits(layers.SVM(6, classes, variant, kernel), x, y, test)
    assert actual.argmax(1).tolist() == peer.predict(test).tolist()
    margins = actual[:, 1] if classes == 2 else actual + 1.5
    np.testing.assert_allclose(margins, peer.decision_function(test), atol=1e-4)


@pytest.mark.parametrize("classes", [2, 4])
def test_knn_predicts_as_scikit_learn(classes):
    x, y, test = problem(classes)
    expected = neighbors.KNeighborsClassifier(5).fit(x, y).predict_proba(test)
    np.testing.assert_allclose(
        logits(layers.KNN(6, classes), x, y, test).softmax(1), expected, atol=1e-5
    )


@pytest.mark.parametrize(
    ("classes", "features", "shrinkage"),
    [(2, 6, 0), (4, 6, 0.3), (3, 200, 0.3), (3, 6, None), (3, 200, None)],
)
def test_lda_predicts_as_scikit_learn(classes, features, shrinkage):
    x, y, test = problem(classes, features, count=91)
    means = np.array([x[y == k].mean(0) for k in range(classes)])
    amount = covariance.ledoit_wolf_shrinkage(x - means[y]) if shrinkage is None else shrinkage
    peer = discriminant_analysis.LinearDiscriminantAnalysis(solver="lsqr", shrinkage=amount).fit(
        x, y
    )
    expected = torch.tensor(test @ peer.coef_.T + peer.intercept_).float()
    expected = torch.cat([0 * expected, expected], 1) if classes == 2 else expected
    actual = logits(layers.LDA(features, classes, shrinkage), x, y, test)
    torch.testing.assert_close(actual.log_softmax(1), expected.log_softmax(1), atol=2e-3, rtol=1e-4)


@pytest.mark.parametrize("features", [6, 200])
def test_ridge_and_its_leave_one_out_equal_scikit_learn(features):
    x, y, test = problem(3, features)
    penalties = np.logspace(-3, 2, 11)
    peer = linear_model.RidgeCV(penalties * x.var(0).sum()).fit(x, np.eye(3)[y])
    weight, bias, held_out = linear.ridge(
        torch.tensor(x), torch.tensor(y), 3, torch.tensor(penalties)
    )
    np.testing.assert_allclose(
        test @ weight.numpy().T + bias.numpy(), peer.predict(test), atol=1e-6
    )
    without_first = linear_model.Ridge(peer.alpha_).fit(x[1:], np.eye(3)[y[1:]])
    np.testing.assert_allclose(held_out[:1], without_first.predict(x[:1]), atol=1e-6)


def test_calibration_recovers_a_planted_temperature():
    torch.manual_seed(0)
    true = 1.5 * torch.randn(5000, 3)
    y = torch.multinomial(true.softmax(1), 1)[:, 0]
    assert linear.inverse_temperature(true / 4, y).item() == pytest.approx(4, rel=0.06)


def test_kmeans_of_several_sizes_equals_scikit_learn():
    x = torch.tensor(problem(4)[0])
    actual = kmeans(x, x[:7].expand(2, 7, 6), torch.arange(7) < torch.tensor([[3], [7]]))
    for centres, size in zip(actual, (3, 7), strict=True):
        peer = cluster.KMeans(size, init=x[:size].numpy(), n_init=1, tol=0).fit(x.numpy())
        np.testing.assert_allclose(centres[:size], peer.cluster_centers_, atol=1e-8)


@pytest.mark.parametrize(
    ("kind", "widths"),
    [
        (layers.MLP, [3]),
        (layers.MLP, [4, 1, 9, 2, 7]),
        (layers.MLP, [(4, 3), (2, 6)]),
        (partial(layers.MLP, activation="relu"), [(4, 3, 5), (2, 6, 1)]),
        (partial(layers.MLP, activation="sigmoid"), [4, 1, 9]),
        (layers.RBF, [5, 1, 3]),
    ],
)
def test_a_stack_computes_each_of_its_networks_and_their_gradients(kind, widths):
    networks = [[kind(6, 3, width, seed=seed) for width in widths] for seed in range(2)]
    x, stack = torch.randn(2, 10, 6), StackedHeads(networks)
    logits = stack(x)
    gradients = torch.randn_like(logits)
    stack.backward(gradients)
    for inputs, row, outputs, wanted in zip(x, networks, logits, gradients, strict=True):
        for network, slot in zip(row, stack.slots, strict=True):
            torch.testing.assert_close(outputs[slot].T, network(inputs))
            network(inputs).backward(wanted[slot].T)
    for matrix, mask in zip(stack.matrices[1:], stack.masks[1:], strict=True):
        assert not (matrix.grad * (1 - mask)).any()
    # Unpacking the stack's gradients sets each beside the one that autograd actual.
    for parameter in stack.parameters():
        parameter.data = parameter.grad
    stack.unpack()
    for parameter in (p for row in networks for network in row for p in network.parameters()):
        torch.testing.assert_close(parameter.data, parameter.grad)


def test_a_stack_of_sixty_widths_has_no_padding():
    assert StackedHeads([[layers.MLP(6, 3, width) for width in range(1, 61)]]).vectors[
        0
    ].numel() == sum(range(61))


@pytest.mark.parametrize(("classes", "absent"), [(3, [0]), (3, [2]), (4, [1]), (4, [0, 2])])
def test_svm_never_predicts_a_class_that_it_has_not_seen(classes, absent):
    x, y, test = problem(classes)
    x, y = x[~np.isin(y, absent)], y[~np.isin(y, absent)]
    expected = svm.SVC(kernel="linear", break_ties=True).fit(x, y).predict(test)
    np.testing.assert_array_equal(logits(layers.SVM(6, classes), x, y, test).argmax(1), expected)


def uneven(sizes, features, seed=0):
    rng, y = np.random.default_rng(seed), np.repeat(range(len(sizes)), sizes)
    return rng.normal(size=(len(y), features)) + 1.5 * np.eye(features)[y], y


@pytest.mark.parametrize("kind", [layers.LDA, layers.Ridge, layers.SVM, layers.KNN])
@pytest.mark.parametrize(("sizes", "features"), [((16, 80), 6), ((16, 80), 120), ((15, 60, 60), 6)])
def test_a_balanced_head_answers_a_rare_class(kind, sizes, features):
    # In many dimensions, no trial is nearer than another.
    features = min(features, 12) if kind is layers.KNN else features
    test, _ = uneven([200] * len(sizes), features, seed=9)
    shares = []
    for seed in range(4):
        head = kind(features, len(sizes), balance=True)
        answers = logits(head, *uneven(sizes, features, seed), test).argmax(1)
        shares.append(float((answers == 0).float().mean()) * len(sizes))
    assert 0.7 < np.mean(shares) < 1.3


@pytest.mark.parametrize("kind", [layers.LDA, layers.Ridge, layers.SVM, layers.KNN])
def test_balance_leaves_classes_that_are_about_even(kind):
    x, y = uneven((20, 30), 6)
    assert torch.equal(logits(kind(6, 2, balance=True), x, y, x), logits(kind(6, 2), x, y, x))


def test_a_balanced_ridge_is_a_weighted_one():
    x, y = uneven((10, 40), 6)
    weights, penalty = np.where(y, 25 / 40, 25 / 10), torch.tensor([0.5])
    alpha = 0.5 * np.trace(np.cov(x.T, aweights=weights, bias=True))
    peer = linear_model.Ridge(alpha).fit(x, np.eye(2)[y], weights)
    weight, bias, held_out = linear.ridge(torch.tensor(x), torch.tensor(y), 2, penalty, True)
    np.testing.assert_allclose(weight, peer.coef_, atol=1e-6)
    without = linear_model.Ridge(alpha).fit(x[1:], np.eye(2)[y[1:]], weights[1:])
    lean = bias.numpy() - peer.intercept_
    np.testing.assert_allclose(held_out[:1].numpy() - lean, without.predict(x[:1]), atol=1e-6)
    np.testing.assert_allclose(weights @ held_out.numpy() / 50, 0.5)


def test_weighted_heads_equal_scikit_learns():
    rng, y = np.random.default_rng(0), np.arange(30) % 3
    x, counts = rng.normal(size=(30, 4)) + y[:, None], rng.integers(1, 5, 30)
    weights = counts / counts.mean()
    given = torch.from_numpy(x), torch.from_numpy(y), 3

    slopes, biases = linear.lda(*given, 0.0, sample_weight=torch.from_numpy(weights))
    repeated = discriminant_analysis.LinearDiscriminantAnalysis(solver="lsqr")
    repeated.fit(x.repeat(counts, 0), y.repeat(counts))
    np.testing.assert_allclose(slopes, repeated.coef_, atol=1e-5)
    np.testing.assert_allclose(biases, repeated.intercept_, atol=1e-5)

    slopes, biases, _ = linear.ridge(*given, torch.ones(1), sample_weight=torch.from_numpy(weights))
    variance = np.cov(x.T, aweights=weights, bias=True).trace()
    expected = linear_model.Ridge(variance).fit(x, np.eye(3)[y], sample_weight=weights)
    np.testing.assert_allclose(slopes, expected.coef_, atol=1e-6)
    np.testing.assert_allclose(biases, expected.intercept_, atol=1e-6)
