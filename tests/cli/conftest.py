import numpy as np
import pytest
from scipy import sparse

import torchctsne as ct
from torchctsne.cli import main


@pytest.fixture
def embed(tmp_path, monkeypatch, capsys):
    """Run the command without the fit. Return X, y and the warnings, or the error."""
    monkeypatch.chdir(tmp_path)
    given = []

    def fit_transform(self, X, y):
        given.append((X, y))
        self.verdict_ = None
        return np.random.default_rng(0).normal(size=(X.shape[0], 2))

    monkeypatch.setattr(ct.ConditionalTSNE, "fit_transform", fit_transform)

    def run(options, table=None):
        if table is not None:
            table.to_csv("data.csv", index=False)
        status = main(["embed", "-o", "map.csv", *options.split()])
        said = capsys.readouterr().err
        if status:
            assert said.count("torchctsne: error:") == 1 and "Traceback" not in said
            return said
        rows, y = given[-1]
        return rows.toarray() if sparse.issparse(rows) else rows, y, said

    return run
