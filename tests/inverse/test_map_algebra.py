"""The priors and the posterior of maps, against dense linear algebra and known kernels."""

import numpy as np
import pytest
from scipy import linalg, special, stats

import fem_westervelt as fw
from fem_westervelt.inverse.maps.posterior import MapPosterior
from fem_westervelt.inverse.maps.prior_choice import Hyperparameters, likeliest_posterior, smooth_prior
from fem_westervelt.inverse.maps.priors import EdgePrior, PixelDifferences, SmoothPrior
from fem_westervelt.inverse.maps.uncertainty import MapUncertainty
from fem_westervelt.inverse.parameters.map import PixelGrid, map_parameters

GENERATOR = np.random.default_rng(0)


def disc_map(pixel_size, **keys):
    unknown = {"unknown": True, "mean": 5, "std": 2, "where": "hypot(x, y) < 0.9", "pixel_size": pixel_size, **keys}
    medium = {"sound_speed": 1, "density": 1, "b_over_a": unknown}
    (parameter,) = map_parameters(fw.Problem(mesh={"rectangle": [[-1, -1], [1, 1]]}, medium=medium, time={"end": 1}))
    return parameter


def fitted_points(grid):
    return grid.points[grid.is_fitted.ravel()]


@pytest.mark.parametrize(("dimension", "count"), [(1, 200), (2, 60), (3, 40)])
def test_the_smooth_prior_is_the_matern_kernel(dimension, count):
    grid, order = PixelGrid(np.zeros(dimension), 1 / count, np.ones([count] * dimension, bool)), 2 - dimension / 2
    column = SmoothPrior(grid, 0.2, 3.0).times(np.eye(count**dimension, 1))[:, 0]
    scaled = np.sqrt(2 * order) * np.linalg.norm(grid.points[1:], axis=1) / 0.2
    kernel = 2 ** (1 - order) / special.gamma(order) * scaled**order * special.kv(order, scaled)
    assert column[0] == pytest.approx(9)
    # The grid leaves out the short waves, which hold more of the variance the rougher the process is.
    assert column[1:] / 9 == pytest.approx(kernel, abs=0.06 if dimension == 3 else 0.02)


def test_the_continuous_prior_is_the_stationary_one_given_all_fixed_points():
    grid = disc_map(0.06).grid
    fitted, whole = grid.is_fitted.ravel(), PixelGrid(grid.first, grid.spacing, np.ones_like(grid.is_fitted))
    stationary = SmoothPrior(whole, 0.2, 3.0).times(np.eye(fitted.size))
    exact = linalg.inv(linalg.inv(stationary)[np.ix_(fitted, fitted)])
    assert SmoothPrior(grid, 0.2, 3.0, is_continuous=True).times(np.eye(len(exact))) == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize("length", [1e3, 1e30])
def test_a_continuous_prior_of_a_huge_length_holds_the_map_at_its_mean(length):
    prior = smooth_prior(disc_map(0.1, correlation_length=length), Hyperparameters(is_continuous=True))
    assert 0 < prior.variance.min() <= prior.variance.max() < 1e-5


@pytest.mark.parametrize("has_jump", [False, True])
def test_the_data_find_whether_the_map_jumps_at_its_border(has_jump):
    parameter = disc_map(0.1)
    truth = 3 * (1 - (not has_jump) * np.sum(fitted_points(parameter.grid) ** 2, axis=1) / 0.81)
    measured = np.random.default_rng(1).normal(truth)
    start = {parameter: Hyperparameters(is_continuous=has_jump)}
    chosen, *_ = likeliest_posterior(np.eye(parameter.size), {parameter: slice(None)}, lambda _: measured, start)
    assert chosen[parameter].is_continuous != has_jump


@pytest.mark.quick
@pytest.mark.parametrize("kind", ["smooth", "continuous", "edges"])
def test_the_posterior_with_another_parameter_is_the_dense_one(kind):
    parameter = disc_map(0.2)
    size, steps = parameter.size, PixelDifferences(parameter.grid)
    prior = smooth_prior(parameter, Hyperparameters(is_continuous=kind == "continuous"))
    if kind == "edges":
        prior = EdgePrior(steps.differences, GENERATOR.uniform(0.1, 2, steps.differences.shape[0]), 5.0)
    rows, coupling, measured = (
        GENERATOR.normal(size=(20, size)),
        GENERATOR.normal(0, 9, (20, 1)),
        GENERATOR.normal(size=20),
    )
    covariance = prior.times(np.eye(size))
    posterior = MapPosterior(rows, {parameter: slice(0, size)}, {parameter: prior})
    given = linalg.inv(linalg.inv(covariance) + rows.T @ rows)
    assert posterior.mean(measured) == pytest.approx(given @ rows.T @ measured, abs=1e-9)
    assert posterior.variance() == pytest.approx(np.diag(given))
    assert posterior.effective_size == pytest.approx(np.trace(given @ rows.T @ rows))

    design, precision = np.c_[rows, coupling], linalg.block_diag(linalg.inv(covariance), 1 / 1.5**2)
    joint = linalg.inv(precision + design.T @ design)
    uncertainty = MapUncertainty(
        posterior, {parameter: Hyperparameters()}, coupling, joint[-1:, -1:], np.array([1.5]), np.eye(1)
    )
    assert uncertainty.std() / uncertainty.inflation == pytest.approx(np.sqrt(np.diag(joint)[:-1]))
    assert np.std(uncertainty.errors(20_000), axis=1) == pytest.approx(uncertainty.std(), rel=0.03)
    gradient = GENERATOR.normal(size=size + 1)
    shares, gain = uncertainty.shares(gradient[-1:], gradient[:-1]), joint @ gradient
    assert shares.variance == pytest.approx(gradient @ gain)
    of_priors = shares.of_maps["medium.b_over_a"] ** 2 + shares.of_latent[0] ** 2
    assert shares.variance - of_priors == pytest.approx(np.sum((design @ gain) ** 2))  # The rest is the noise.


@pytest.mark.parametrize("drawn", [Hyperparameters(-2, 5), Hyperparameters(1, -4)])
def test_the_data_find_the_prior_that_made_them(drawn):
    parameter = disc_map(0.06)
    true_prior, generator = smooth_prior(parameter, drawn), np.random.default_rng(1)
    rows = 10 * np.eye(parameter.size)
    measured = rows @ true_prior.draws(generator, 1)[:, 0] + generator.normal(size=parameter.size)
    chosen, *_ = likeliest_posterior(rows, {parameter: slice(None)}, lambda _: measured, {parameter: Hyperparameters()})
    found = smooth_prior(parameter, chosen[parameter])
    evidences = []
    for step in (-1, 0, 1):
        prior = smooth_prior(parameter, chosen[parameter]._replace(strength=chosen[parameter].strength + step))
        covariance = np.eye(parameter.size) + 100 * prior.times(np.eye(parameter.size))
        evidences.append(stats.multivariate_normal(cov=covariance).logpdf(measured))
    assert np.argmax(evidences) == 1
    # One sample fixes the ratio of the two far better than either.
    assert found.strength / found.length == pytest.approx(true_prior.strength / true_prior.length, rel=0.2)
    assert 0.45 < found.length / true_prior.length < 2.2


def test_the_prior_with_edges_keeps_a_step_sharper():
    errors = {}
    for prior in ("smooth", "edges"):
        parameter = disc_map(0.1, prior=prior)
        points = fitted_points(parameter.grid)
        truth = 3.0 * (np.abs(points - 0.12).max(axis=1) < 0.35)
        rows = 0.6 * np.exp(-np.sum((points[:, None] - points) ** 2, axis=2) / (2 * 0.12**2))
        measured = np.random.default_rng(2).normal(rows @ truth)
        _, posterior, _ = likeliest_posterior(
            rows, {parameter: slice(None)}, lambda _, y=measured: y, {parameter: Hyperparameters()}
        )
        errors[prior] = posterior.mean(measured) - truth
        assert np.mean(np.abs(errors[prior]) < 2 * np.sqrt(posterior.variance())) > 0.85
    assert np.linalg.norm(errors["edges"]) < 0.8 * np.linalg.norm(errors["smooth"])
