"""What docs/architecture.md says of the package, and its shared plumbing."""

import ast
import pickle
from graphlib import TopologicalSorter
from pathlib import Path

import torch

import torchctsne as ct
from torchctsne import _autograd, _operators, _torch_internals
from torchctsne._messages import ALIGN, worded

ROOT = Path(ct.__file__).parent
LAYERS = [
    ["cli"],
    ["explorer"],
    ["scanpy"],
    ["plot", "io"],
    ["estimators"],
    ["optim", "placement", "diagnostics"],
    ["losses", "metrics"],
    ["alignment", "affinity", "backends"],
    ["neighbours", "priors", "kernels", "datasets"],
]
PUBLIC_NAMES_ONLY = {("__init__",), ("__main__",), ("plot", "__init__")}
TREES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in ROOT.rglob("*.py")
}


def imports_of(module):
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("torchctsne")):
            names = tuple(node.module.split(".")) if node.module else ()
            source = module[: -node.level] + names if node.level else names[1:]
            for alias in node.names:
                options = ((*source, alias.name), source, (*source, "__init__"))
                yield next(option for option in options if option in TREES)


def test_imports_point_down_and_form_no_circle():
    depth = {name: level for level, names in enumerate(LAYERS) for name in names}
    graph = {module: set(imports_of(module)) for module in TREES.keys() - PUBLIC_NAMES_ONLY}
    assert len(list(TopologicalSorter(graph).static_order())) > 100  # a circle raises
    for module, targets in graph.items():
        for target in targets - {("__init__",)}:
            ours, theirs = (depth.get(name[0], len(LAYERS)) for name in (module, target))
            assert ours < theirs or module[0] == target[0] or ours == theirs == len(LAYERS), (module, target)


def test_no_module_reads_anothers_private_fields():
    for module, tree in TREES.items():
        nodes = list(ast.walk(tree))
        private = [node for node in nodes if isinstance(node, ast.Attribute) and node.attr[0] == "_"]
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {node.attr for node in private if ast.unparse(node.value) in ("self", "super()")}
        of_libraries = {"_replace", "_asdict", "_fields", "_C", "_source_stamp"}
        foreign = {node.attr for node in private if not node.attr.endswith("__")} - own - of_libraries
        assert not foreign, module


def test_a_front_end_words_the_remedy_and_leaves_the_users_names():
    error = ValueError("The column 'align=True' shows. Try " + ALIGN + ".")
    assert str(error) == "The column 'align=True' shows. Try align=True."
    for each in (error, pickle.loads(pickle.dumps(error))):
        assert worded(each, {ALIGN: "--align"}) == "The column 'align=True' shows. Try --align."


def test_without_torchs_private_parts_the_results_are_the_same(monkeypatch):
    X, labels, _ = ct.datasets.make_synthetic(100, random_state=0)

    def maps():
        kinds = (ct.ConditionalTSNE, ct.ConditionalUMAP)
        return [kind(max_iter=5, random_state=0).fit_transform(torch.from_numpy(X), labels) for kind in kinds]

    expected = maps()
    assert _torch_internals.find("_C._gone.further") is None
    for module in (_autograd, _operators):
        monkeypatch.setattr(module, "are_transforms_active", _torch_internals._always)
    torch.testing.assert_close(maps(), expected)
