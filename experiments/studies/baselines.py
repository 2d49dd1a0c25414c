"""Figures 8 and 9: remove the labels from the data first, by an auto-encoder or by CCA, then run t-SNE."""

import pandas as pd

import torchctsne as ct
from experiments.data.split_clusters import make_split_clusters
from experiments.drawing import recoloured
from experiments.methods.adversarial import censored_code
from experiments.methods.cca import least_correlated_projection, null_space_projection
from experiments.reading import scores
from experiments.study import Report, Settings
from torchctsne.datasets import make_synthetic
from torchctsne.metrics import label_mixing, label_purity

ADVERSARY_WEIGHTS = [0.1, 1.0, 10.0]
WELL_MIXED = 0.95


def run(settings: Settings) -> Report:
    return auto_encoder(settings) | canonical_correlation(settings)


def auto_encoder(settings: Settings) -> Report:
    """Figure 8, at several weights of the adversary, since one setting would not be a fair trial."""
    X, five, four = make_synthetic(settings.pick(1000, quick=150), random_state=settings.seed)
    labels = pd.DataFrame({"f₁₋₄": five, "f₅₋₆": four})
    priors = {"f₁₋₄": five, "f₅₋₆": four, "f₁₋₆": 4 * five + four}
    n_steps = settings.pick(1500, quick=10)

    rows, shown = [], {}
    for name, prior in priors.items():
        maps, mixing = {}, {}
        for weight in settings.pick(ADVERSARY_WEIGHTS, quick=[1.0]):
            code = censored_code(X, prior, weight=weight, n_steps=n_steps, seed=settings.seed)
            Y = ct.ConditionalTSNE(**settings.fit).fit_transform(code)
            maps[weight], mixing[weight] = Y, label_mixing(Y, prior)
            purities = {f"purity of {column}": label_purity(Y, labels[column]) for column in labels}
            rows.append({"given": name, "weight": weight, "mixing of the given": mixing[weight]} | purities)
        chosen = gentlest_that_mixes(mixing)
        shown[f"Given {name}, weight {chosen:g}"] = maps[chosen]

    figure = recoloured(shown, labels["f₁₋₄"], labels["f₅₋₆"])
    return Report({"auto_encoder": figure}, {"auto_encoder": pd.DataFrame(rows)})


def gentlest_that_mixes(mixing_by_weight: dict[float, float]) -> float:
    """The weight that a user would settle on, who cannot see the hidden labels."""
    enough = [weight for weight, mixing in mixing_by_weight.items() if mixing >= WELL_MIXED]
    return min(enough, default=max(mixing_by_weight))


def canonical_correlation(settings: Settings) -> Report:
    """Figure 9: ten labels in five dimensions."""
    X, cluster, is_small = make_split_clusters(settings.pick(1000, quick=150), settings.seed)
    tsne = ct.ConditionalTSNE(**settings.fit)
    maps = {
        "CCA, null space": tsne.fit_transform(null_space_projection(X, cluster)),
        "CCA, least correlated": tsne.fit_transform(least_correlated_projection(X, cluster)),
        "ct-SNE": tsne.fit_transform(X, cluster),
        "ct-SNE, aligned": ct.ConditionalTSNE(align=True, **settings.fit).fit_transform(X, cluster),
    }
    part = pd.Series(is_small, name="part").map({True: "small", False: "large"})
    table = pd.DataFrame({"map": title} | scores(Y, cluster, part) for title, Y in maps.items())
    return Report({"cca": recoloured(maps, pd.Series(cluster, name="cluster"), part)}, {"cca": table})
