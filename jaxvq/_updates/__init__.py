"""The paper: potentials, update rules, storages of the curvature, and line searches."""
