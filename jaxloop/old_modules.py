"""Pickles name the module that defined each class. These names keep earlier ones opening."""

import sys

_HOMES = {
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


def register_old_modules() -> None:
    for old, new in _HOMES.items():
        sys.modules[f"jaxloop.{old}"] = sys.modules[f"jaxloop.{new}"]
