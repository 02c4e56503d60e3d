site_name: jaxvq
strict: true
theme: readthedocs
nav:
  - index.md
  - solving.md
  - constraints.md
  - fitting.md
  - intervals.md
  - roots.md
  - recipes.md
  - searching.md
  - Models and precision: models.md
  - Fits without a start: no-start.md
  - Labelled cubes: cubes.md
  - training.md
  - methods.md
  - statuses.md
  - devices.md
  - native.md
  - gpu.md
  - migrating.md
  - paper.md
  - benchmarks.md
  - accuracy.md
  - api.md
  - algorithm.md
  - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_bases: false
            show_root_heading: true
            show_source: false
            members_order: source
validation:
  anchors: warn
