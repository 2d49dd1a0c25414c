"""Figures 4 and 5: factor gender, ethnicity and both out of 1,000 people of the UCI Adult set."""

import pandas as pd
from numpy.typing import NDArray

import torchctsne as ct
from experiments.data.census import BINARY, load_adult, standardise
from experiments.drawing import laplacian_curves, recoloured
from experiments.methods.cca import null_space_projection
from experiments.study import Report, Settings
from torchctsne.metrics import label_mixing


def run(settings: Settings) -> Report:
    everyone = load_adult(settings.adult)
    people = everyone.sample(min(len(everyone), settings.pick(1000, quick=150)), random_state=settings.seed)
    X = standardise(people).to_numpy()
    priors = {
        "gender": people["gender"],
        "ethnicity": people["ethnicity"],
        "both": people[["gender", "ethnicity"]],
    }

    def conditioned(title: str, align: bool) -> dict[str, NDArray]:
        tsne = ct.ConditionalTSNE(align=align, **settings.fit)
        return {f"{title} given {name}": tsne.fit_transform(X, prior) for name, prior in priors.items()}

    plain = {"t-SNE": ct.ConditionalTSNE(**settings.fit).fit_transform(X)}
    as_published, aligned = conditioned("ct-SNE", align=False), conditioned("Aligned,", align=True)

    projected = null_space_projection(X, people["gender"].to_numpy())
    baseline = {"CCA given gender, then t-SNE": ct.ConditionalTSNE(**settings.fit).fit_transform(projected)}

    scores = [
        {"map": title} | {f"mixing of {name}": label_mixing(Y, people[name]) for name in BINARY}
        for title, Y in (plain | as_published | aligned | baseline).items()
    ]
    return Report(
        figures={
            "adult": recoloured(plain | as_published, priors["both"], people["income"]),
            "adult_aligned": recoloured(aligned, priors["both"], people["income"]),
            "adult_laplacian": laplacian_curves(plain | as_published, priors),
        },
        tables={"adult": pd.DataFrame(scores)},
    )
