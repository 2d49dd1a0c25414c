"""A bibliographic network: papers linked to their authors, terms and venue."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

N_AREAS = 4
N_TOPICS = 6
VENUES_PER_AREA = 5
TERMS_PER_VOCABULARY = 20
PAPERS_PER_AUTHOR = 6
STRAY_SHARE = 0.1


@dataclass(frozen=True)
class Network:
    """Three tables of links. The rows of ``papers`` give the order of the papers everywhere."""

    papers: pd.DataFrame  # paper_id, venue, area; if generated, also the planted topic
    authors: pd.DataFrame  # paper_id, author_id
    terms: pd.DataFrame  # paper_id, term_id, term

    def graph(self) -> sparse.csr_array:
        """The adjacency matrix of all nodes, papers first."""
        kinds = [(self.authors, "author_id"), (self.terms, "term_id"), (self.papers, "venue")]
        links = sparse.hstack([self.incidence(table, column)[0] for table, column in kinds])
        return sparse.block_array([[None, links], [links.T, None]], format="csr")

    def incidence(self, table: pd.DataFrame, column: str) -> tuple[sparse.csr_array, pd.Index]:
        """Which paper has which value of the column, and those values."""
        rows = pd.Index(self.papers["paper_id"]).get_indexer(table["paper_id"])
        columns, values = pd.factorize(table[column])
        shape = (len(self.papers), len(values))
        return sparse.csr_array((np.ones(len(table), dtype=bool), (rows, columns)), shape=shape), values


def read_network(folder: Path) -> Network:
    """Read the three files, leaving out papers without a venue."""
    papers = _read_links(folder / "paper_venue.csv", ["paper_id", "venue", "area"]).drop_duplicates(
        "paper_id"
    )
    authors = _read_links(folder / "paper_author.csv", ["paper_id", "author_id"])
    terms = _read_links(folder / "paper_term.csv", ["paper_id", "term_id", "term"])
    return Network(papers, *(links[links["paper_id"].isin(papers["paper_id"])] for links in (authors, terms)))


def _read_links(path: Path, columns: list[str]) -> pd.DataFrame:
    # "null" and "nan" are ordinary terms in computer science, so only an empty cell is missing.
    table = pd.read_csv(path, dtype=str, keep_default_na=False, na_values=[""])
    if missing := [column for column in columns if column not in table]:
        raise ValueError(
            f"{path} has no column {', '.join(missing)}. Its header must name {', '.join(columns)}."
        )
    return table[columns].dropna()


def generate_network(n_papers: int, seed: int) -> Network:
    """Plant an area and, independently, a topic in each paper.

    The area decides the venue, the three authors and two terms. The topic decides four terms, and two more
    are common to all. One link in ten strays to a random area or topic.
    """
    rng = np.random.default_rng(seed)
    area = rng.integers(N_AREAS, size=n_papers)
    topic = rng.integers(N_TOPICS, size=n_papers)
    authors_per_area = max(1, 3 * n_papers // (PAPERS_PER_AUTHOR * N_AREAS))

    venues = _draw_links("venue", area, per_paper=1, choices=VENUES_PER_AREA, rng=rng)
    authors = _draw_links("author", area, per_paper=3, choices=authors_per_area, rng=rng)
    vocabularies = [("area", area, 2), ("topic", topic, 4), ("common", np.zeros_like(area), 2)]
    terms = pd.concat([_draw_links(*kind, choices=TERMS_PER_VOCABULARY, rng=rng) for kind in vocabularies])
    return Network(
        papers=venues.reset_index(name="venue").assign(area=area, topic=topic),
        authors=authors.reset_index(name="author_id"),
        terms=terms.reset_index(name="term").assign(term_id=terms.to_numpy()),
    )


def _draw_links(
    kind: str, groups: NDArray, per_paper: int, choices: int, rng: np.random.Generator
) -> pd.Series:
    """Names such as "topic2.7", the seventh choice of group 2, indexed by the paper that links to them."""
    papers = np.repeat(np.arange(len(groups)), per_paper)
    strays = rng.random(len(papers)) < STRAY_SHARE
    linked = np.where(strays, rng.choice(groups, len(papers)), groups[papers])
    names = [f"{kind}{group}.{rng.integers(choices)}" for group in linked]
    return pd.Series(names, index=pd.Index(papers, name="paper_id"))
