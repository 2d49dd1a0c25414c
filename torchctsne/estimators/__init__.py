"""The scikit-learn estimators. Their public names are exported by `torchctsne` itself."""
