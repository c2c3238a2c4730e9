"""Geographic coordinates, adjacency matrices, and columns with one value per group."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from faults import build_bambi_model, build_context, find_covariates, get_first_finding, run_check
from scipy import sparse
from wrong_causes import GROUP, N, X, build_hierarchy, build_normal

import pymc_gof as pm_gof

RNG = np.random.default_rng(0)
NOISE, HEIGHT = RNG.normal(size=N), RNG.normal(size=20)
SITES = [f"s{k}" for k in range(20)]


def get_neighbor_pairs(model, within=0, **options):
    neighborhood = build_context(model, **options).spatial_structures[0].neighborhoods[within]
    rows = {cell: row for row, cell in enumerate(neighborhood.cells)}
    return {(rows[a], rows[b]) for a, b in neighborhood.pairs[0].T}


def test_longitude_and_latitude_use_great_circle_distance():
    lon, lat = RNG.uniform(-180, 180, N), RNG.uniform(60, 90, N)
    a, b = np.radians([lon, lat])
    cosines = np.outer(np.sin(b), np.sin(b)) + np.outer(np.cos(b), np.cos(b)) * np.cos(
        a[:, None] - a
    )
    nearest = np.argsort(-cosines, axis=1)[:, 1:6]
    expected = {(other, row) for row in range(N) for other in nearest[row]}
    assert (
        get_neighbor_pairs(build_normal(NOISE), location={"Lat": lat, "Longitude": lon}) == expected
    )
    assert get_neighbor_pairs(build_normal(NOISE), location={"north": lat, "east": lon}) != expected


def test_neighbors_within_a_time_share_it():
    year = RNG.integers(5, size=N)
    pairs = get_neighbor_pairs(build_normal(NOISE), 1, location=RNG.random((N, 2)), time=year)
    assert len(pairs) == 5 * N and all(year[a] == year[b] for a, b in pairs)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.coo_array, pd.DataFrame])
def test_an_adjacency_is_dense_or_sparse(form):
    expected = {(k, k + 3) for k in range(N - 3)} | {(k + 3, k) for k in range(N - 3)}
    assert (
        get_neighbor_pairs(build_normal(NOISE), adjacency=form(np.eye(N, k=3) + np.eye(N)))
        == expected
    )


def test_dependence_over_a_network_is_found():
    order = RNG.permutation(N)
    ring = np.roll(np.eye(N), 1, axis=1)[order][:, order]
    row = get_first_finding(run_check(build_normal(NOISE + ring @ NOISE), adjacency=ring))
    assert (row.aspect, row.against) == ("dependence", "adjacency") and "CAR" in row.remedy
    # Neighbors share one of their two terms. The error of that correlation is 0.05.
    assert float(row.finding.split()[-1]) == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize(
    ("matrix", "pattern"),
    [
        (np.eye(N)[1:], "must be square"),
        (-np.eye(N, k=1), "negative or missing"),
        (np.full((N, N), np.nan), "negative or missing"),
        (np.ones((N, N)), "neighbour of every other"),
        (np.eye(7, k=1), "must have a label for each value"),
        ("queen", "matrix of numbers"),
    ],
)
def test_a_bad_adjacency_is_refused(matrix, pattern):
    with pytest.raises(pm_gof.Refusal, match=pattern):
        build_context(build_normal(NOISE), adjacency=matrix)


def test_a_value_for_each_group_aligns_by_position_or_by_label():
    group = RNG.permutation(GROUP)
    model, labeled = build_hierarchy(NOISE, group), pd.Series(HEIGHT, SITES)
    shuffled = labeled.sample(frac=1, random_state=0)
    table = pd.DataFrame({"name": shuffled.index, "height": shuffled.to_numpy()})
    for covariates in ({"height": HEIGHT}, {"height": shuffled}, table):
        assert (
            find_covariates(model, covariates=covariates)["height"].values == HEIGHT[group]
        ).all()
    frame = pd.DataFrame({"y": NOISE, "site": np.array(SITES)[group]})
    known = find_covariates(
        build_bambi_model("y ~ (1 | site)", frame), covariates={"height": shuffled}
    )
    assert (known["height"].values == HEIGHT[group]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_gof.RefitWarning")
def test_effects_are_tested_for_their_groups_covariates_and_neighbors():
    model = build_hierarchy(HEIGHT[GROUP] + X + NOISE, GROUP, x=X)
    report = run_check(model, covariates={"height": HEIGHT})
    assert tuple(get_first_finding(report)[["variable", "aspect", "against"]]) == (
        "a",
        "mean",
        "height",
    )
    assert ((report.summary().finding != "") & (report.summary().echo_of == "")).sum() == 1
    chain = pd.DataFrame(np.eye(20, k=1), *[np.array(SITES)[np.argsort(HEIGHT)]] * 2)
    row = get_first_finding(run_check(model, report.idata, adjacency=chain))
    assert row.against == "adjacency" and "effects depend on space" in row.finding


def test_a_value_for_each_group_reaches_the_rows_that_a_slopes_effects_miss():
    with pm.Model() as model:
        mu = pm.Normal("effect", shape=20)[GROUP] * (X > 0) + pm.Normal("base", shape=20)[GROUP]
        pm.Normal("y", mu, observed=NOISE)
    assert (
        find_covariates(model, covariates={"height": HEIGHT})["height"].values == HEIGHT[GROUP]
    ).all()
    with model:
        pm.Normal("w", pm.Normal("other", shape=20)[GROUP[::-1]] + mu, observed=NOISE)
    with pytest.raises(pm_gof.Refusal, match="two kinds of group"):
        build_context(model, 1, variables=[1], covariates={"height": HEIGHT})
