"""Pickles name the module that defined each class. These names keep earlier ones opening."""

import sys

# The former name of each module, and its present one.
_MOVED_MODULES = {
    "analysis.ground.result": "ground.result",
    "disorder.tally": "disorder.running_sums",
    "inverse.checking": "inverse.checks.checking",
    "inverse.dataset": "inverse.datasets.dataset",
    "inverse.descent": "inverse.optimizers.descent",
    "inverse.likelihood": "inverse.checks.likelihood",
    "inverse.objective": "inverse.objectives.objective",
    "inverse.routes": "inverse.fitter",
    "bounding": "analysis.bounding",
    "comparison": "analysis.comparison",
    "inverse.data": "data",
    "methods.boundary_mps": "methods.mps.boundary_mps",
    "methods.correlated_loops": "methods.tree.correlated_loops",
    "methods.generalized_bp": "methods.belief.generalized_bp",
    "methods.independent_loops": "methods.tree.independent_loops",
    "methods.independent_sites": "methods.tree.independent_sites",
    "methods.loopy_bp": "methods.belief.loopy_bp",
    "methods.mean_field": "methods.belief.mean_field",
    "methods.mean_field_loops": "methods.tree.mean_field_loops",
    "methods.monte_carlo": "methods.sampling.monte_carlo",
    "methods.spanning_tree": "methods.tree.spanning_tree",
    "methods.tree_ep": "methods.tree.tree_ep",
    "methods.tree_reweighted": "methods.belief.tree_reweighted",
}
# The present module of each class, its former name and its present one.
_RENAMED_CLASSES = (
    ("disorder.running_sums", "Running", "UnfinishedChains"),
    ("disorder.running_sums", "Tally", "RunningSums"),
    ("disorder.sums", "Sums", "SampleSums"),
    ("inverse.fitter", "Route", "Fitter"),
    ("inverse.optimizers.descent", "Outcome", "Optimum"),
    ("sampling.driver", "Tuning", "LadderTuning"),
)


def register_old_modules() -> None:
    """Make the former names of modules and classes lead to the present ones."""
    for old, new in _MOVED_MODULES.items():
        sys.modules[f"jaxloop.{old}"] = sys.modules[f"jaxloop.{new}"]
    for name, old, new in _RENAMED_CLASSES:
        module = sys.modules[f"jaxloop.{name}"]
        setattr(module, old, getattr(module, new))
