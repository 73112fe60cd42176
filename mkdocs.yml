site_name: jaxloop
site_description: Batched, differentiable solvers for Ising models in JAX
use_directory_urls: false # so that the site opens from disk
watch: [README.md, jaxloop, experiments/notebooks]

theme:
  name: material
  font: false # no fonts from the network
  features: [navigation.sections, navigation.top, content.code.copy]
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

hooks: [scripts/mkdocs_hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [dataclasses, scripts/griffe_signatures.py]
            docstring_style: google
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}
            filters: ["!^_", "^__getitem__$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - Overview: tutorials/index.md
      - tutorials/1_first_model.md
      - tutorials/2_loop_expansions.md
      - tutorials/3_disorder_average.md
      - tutorials/4_fitting_data.md
      - tutorials/5_training_loop.md
  - How-tos:
      - batching.md
      - derivatives.md
      - disorder.md
      - transitions.md
      - studies.md
      - fitting.md
      - chains.md
      - ground.md
      - planar.md
      - devices.md
      - Worked studies:
          - how-to/nishimori.md
          - how-to/stiffness.md
          - how-to/random_field.md
          - how-to/bethe_glass.md
          - how-to/ageing.md
          - how-to/hysteresis.md
          - how-to/spikes.md
          - how-to/distance.md
  - Explanations:
      - choosing.md
      - theory.md
      - sampling.md
      - fit-algorithms.md
      - search.md
      - performance.md
      - architecture.md
  - Reference:
      - glossary.md
      - conventions.md
      - methods.md
      - files.md
      - cli.md
      - interop.md
      - plotting.md
      - upgrading.md
      - Python API:
          - reference/models.md
          - reference/solving.md
          - reference/methods.md
          - reference/disorder.md
          - reference/fitting.md
          - reference/files.md
          - reference/loops.md
          - reference/plot.md
          - reference/errors.md
