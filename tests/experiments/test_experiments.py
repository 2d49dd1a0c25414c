import re
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock
from urllib.error import URLError

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from sklearn.cross_decomposition import CCA

from experiments.__main__ import STUDIES, main
from experiments.data import census
from experiments.data.network import generate_network, read_network
from experiments.data.split_clusters import make_split_clusters
from experiments.methods import cca
from experiments.methods.adversarial import censored_code
from experiments.methods.deepwalk import deepwalk, random_walks
from experiments.publish import publish
from torchctsne.datasets import make_synthetic
from torchctsne.metrics import label_mixing, label_purity

PAGE = Path(__file__).resolve().parents[2] / "docs" / "reproduction.md"


@pytest.fixture(autouse=True)
def openml(monkeypatch):
    """No test reaches the network: OpenML is down unless a test says otherwise."""
    fetch = Mock(side_effect=URLError("no network"))
    monkeypatch.setattr(census, "fetch_openml", fetch)
    return fetch


def generated_people(n=200):
    """Random rows in the shape that OpenML gives Adult."""
    rng = np.random.default_rng(0)
    numbers = {name: rng.integers(1, 60, n) for name in ["age", "education-num", "hours-per-week", "fnlwgt"]}
    levels = {"race": ["White", "Black", "Other"], "sex": ["Female", "Male"], "class": ["<=50K", ">50K"]}
    return pd.DataFrame(numbers | {name: pd.Categorical(rng.choice(v, n)) for name, v in levels.items()})


@pytest.fixture
def network_folder(tmp_path):
    network = generate_network(120, seed=0)
    network.papers.to_csv(tmp_path / "paper_venue.csv", index=False)
    network.authors.to_csv(tmp_path / "paper_author.csv", index=False)
    network.terms.to_csv(tmp_path / "paper_term.csv", index=False)
    return tmp_path


class TestRunner:
    @pytest.fixture(scope="class")
    @classmethod
    def results(cls, tmp_path_factory):
        pytest.importorskip("gensim")
        folder = tmp_path_factory.mktemp("studies")
        generated_people().to_csv(folder / "people.csv", index=False)
        assert main(["--quick", "--adult", str(folder / "people.csv"), "--output", str(folder / "out")]) == 0
        return folder / "out"

    def test_every_study_writes_tables_without_gaps(self, results):
        tables = [pd.read_csv(path) for path in results.glob("*.csv")]
        assert len(tables) >= len(STUDIES)
        for table in tables:
            assert np.isfinite(table.select_dtypes("number")).all(axis=None)

    def test_everything_on_the_docs_page_is_written_by_a_study(self, results):
        text = PAGE.read_text(encoding="utf-8")
        pictures = re.findall(r"\(images/(.+?)\)", text)
        tables = [f"{name}.csv" for name in re.findall(r"<!-- table: (\w+)", text)]
        assert pictures and tables
        assert set(pictures + tables) <= {path.name for path in results.iterdir()}
        assert all((PAGE.parent / "images" / name).stat().st_size < 110_000 for name in pictures)

    def test_the_prior_vanishes_from_the_objective_at_beta_one(self, results):
        sweep = pd.read_csv(results / "beta_sweep.csv", index_col="β′")
        assert sweep.loc[1.0, "objective"] == pytest.approx(sweep.loc[1.0, "t-SNE term"], abs=1e-5)
        assert sweep.loc[0.01, "objective"] != pytest.approx(sweep.loc[0.01, "t-SNE term"], abs=1e-2)

    def test_a_network_folder_replaces_the_generated_one(self, network_folder):
        pytest.importorskip("gensim")
        folder = str(network_folder)
        assert main(["bibliography", "--quick", "--network", folder, "--output", folder]) == 0
        assert list(pd.read_csv(network_folder / "bibliography.csv")) == ["map", "mixing of areas"]

    def test_a_failed_download_names_the_remedy_and_the_rest_still_run(self, tmp_path, capsys):
        assert main(["adult", "tree_sne", "--quick", "--output", str(tmp_path)]) == 1
        assert "--adult" in capsys.readouterr().err
        assert (tmp_path / "tree_sne.csv").exists()

    @pytest.mark.parametrize(
        ("arguments", "cause"),
        [
            (["synthetik"], "no study synthetik"),
            (["--adult", "nowhere.csv"], "does not exist"),
            (["--quick", "--publish", "."], "not allowed with"),
        ],
    )
    def test_bad_arguments_are_refused(self, arguments, cause, capsys):
        with pytest.raises(SystemExit):
            main(arguments)
        assert cause in capsys.readouterr().err


def test_publishing_refreshes_only_what_was_measured(tmp_path):
    page = tmp_path / "page.md"
    kept = "![](images/b.png)\n<!-- table: b -->\nkept\n<!-- end -->\n"
    page.write_text(f"![](images/a.png)\n<!-- table: a -->\nstale\n<!-- end -->\n{kept}")
    pd.DataFrame({"β′": [0.014], "maps": [3]}).to_csv(tmp_path / "a.csv", index=False)
    Image.new("RGBA", (4, 3), "red").save(tmp_path / "a.png")

    publish(tmp_path, page)

    table = "<!-- table: a -->\n\n| β′ | maps |\n| --- | --- |\n| 0.01 | 3 |\n\n<!-- end -->"
    assert page.read_text(encoding="utf-8") == f"![](images/a.png)\n{table}\n{kept}"
    with Image.open(tmp_path / "images" / "a.png") as picture:
        assert picture.convert("RGB").getpixel((3, 2)) == (255, 0, 0)


class TestAdult:
    def test_without_a_file_it_comes_from_openml(self, openml):
        frame = generated_people()
        openml.side_effect = [SimpleNamespace(frame=frame)]
        people = census.load_adult(None)
        openml.assert_called_once_with("adult", version=2, as_frame=True)
        assert people["ethnicity"].tolist() == [
            "white" if race == "White" else "other" for race in frame["race"]
        ]
        X = census.standardise(people)
        assert X.shape == (200, 6)
        np.testing.assert_allclose([X.mean(), X.std()], [[0] * 6, [1] * 6], atol=1e-12)

    def test_the_real_file_has_three_binary_attributes(self, data_file):
        people = census.load_adult(data_file("adult.csv"))
        assert people[census.BINARY].nunique().tolist() == [2, 2, 2]

    def test_a_missing_column_is_named(self, tmp_path):
        generated_people().drop(columns="sex").to_csv(tmp_path / "people.csv")
        with pytest.raises(ValueError, match="no column gender"):
            census.load_adult(tmp_path / "people.csv")


class TestNetwork:
    def test_files_give_back_the_same_graph(self, network_folder):
        with (network_folder / "paper_author.csv").open("a") as authors:
            authors.write("paper without a venue,someone\n")
        assert (read_network(network_folder).graph() != generate_network(120, seed=0).graph()).nnz == 0

    def test_a_missing_column_is_named(self, network_folder):
        (network_folder / "paper_venue.csv").write_text("paper_id,venue\n")
        with pytest.raises(ValueError, match="no column area"):
            read_network(network_folder)

    def test_walks_start_everywhere_and_follow_edges(self):
        graph = generate_network(50, seed=0).graph()
        walks = random_walks(graph, 2, np.random.default_rng(0))
        assert walks.shape == (2 * graph.shape[0], 80)
        assert set(np.bincount(walks[:, 0])) == {2}
        assert graph.toarray()[walks[:, :-1], walks[:, 1:]].all()

    def test_deepwalk_finds_the_planted_areas(self):
        pytest.importorskip("gensim")
        network = generate_network(200, seed=0)
        X = deepwalk(network.graph(), walks_per_node=3, seed=0)[:200]
        assert X.shape == (200, 64)
        assert label_purity(X, network.papers["area"], k=10) > 0.75


class TestBaselines:
    def test_canonical_correlations_match_scikit_learn(self):
        rng = np.random.default_rng(0)
        labels = rng.integers(3, size=500)
        X = rng.normal(size=(500, 5)) + rng.normal(size=(3, 5))[labels]
        left, right = CCA(2, tol=1e-12).fit_transform(X, np.eye(3)[labels, :2])
        expected = [np.corrcoef(a, b)[0, 1] for a, b in zip(left.T, right.T, strict=True)]
        assert cca.canonical_directions(X, labels)[0] == pytest.approx([*expected, 0, 0, 0], abs=1e-5)

    @pytest.mark.parametrize("project", [cca.null_space_projection, cca.least_correlated_projection])
    def test_cca_removes_five_labels_from_ten_dimensions_but_not_ten_from_five(self, project):
        X, five, _ = make_synthetic(random_state=0)
        assert label_mixing(project(X, five), five) > 0.95
        X, ten, _ = make_split_clusters(1000, seed=0)
        assert project(X, ten).shape == (1000, 2)
        assert label_mixing(project(X, ten), ten) < 0.5

    def test_split_clusters_are_a_fifth_small(self):
        _, cluster, is_small = make_split_clusters(1000, seed=0)
        assert pd.crosstab(cluster, is_small).to_numpy().tolist() == [[80, 20]] * 10

    def test_the_adversary_is_what_hides_the_labels(self):
        X, _, four = make_synthetic(500, random_state=0)
        state = torch.get_rng_state()
        plain, censored = (censored_code(X, four, weight=weight, n_steps=400, seed=0) for weight in (0, 1))
        assert label_mixing(plain, four) < 0.7 < 0.9 < label_mixing(censored, four)
        assert torch.equal(torch.get_rng_state(), state)
