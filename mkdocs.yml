site_name: rareis_torch
site_description: Tail risk and rare-event probabilities of expensive black-box models
site_dir: build/site
# Pages link to files, so that the built site opens from a folder without a server.
use_directory_urls: false
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.indexes, content.code.copy]

hooks: [scripts/mathml.py]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_options: {returns_multiple_items: false, warn_missing_types: false}
            heading_level: 2
            line_length: 100
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/first_estimate.md
      - tutorials/alm_run.md
      - tutorials/lifelib.md
  - How-to guides:
      - Start:
          - how_to/install.md
          - how_to/choosing.md
          - how_to/openturns.md
      - Describe a problem:
          - how_to/inputs.md
          - how_to/fit_inputs.md
          - how_to/scenarios.md
          - how_to/nested.md
          - how_to/life_insurer.md
          - how_to/claims.md
          - how_to/portfolio.md
          - how_to/convex.md
          - how_to/exits.md
      - Run an expensive model:
          - how_to/own_model.md
          - how_to/workbook.md
          - how_to/program.md
          - how_to/elsewhere.md
          - how_to/failed_calls.md
          - how_to/store.md
          - how_to/pipeline.md
      - Use the result:
          - how_to/analysis.md
          - how_to/model_risk.md
          - how_to/optimise.md
          - how_to/report.md
          - how_to/grids.md
      - how_to/extending.md
  - Reference:
      - Python:
          - reference/python.md
          - reference/api/running.md
          - reference/api/problems.md
          - reference/api/inputs.md
          - reference/api/models.md
          - reference/api/measures.md
          - reference/api/estimators.md
          - reference/api/results.md
          - reference/api/extending.md
      - reference/command.md
      - reference/measures.md
      - reference/results.md
      - reference/inputs_yaml.md
      - reference/tables.md
      - reference/scenario_files.md
      - reference/formats.md
      - reference/limits.md
  - Explanation:
      - explanation/drm.md
      - explanation/scenarios_and_nesting.md
      - explanation/model_risk.md
      - explanation/bettels_weber.md
      - explanation/ahn_zheng.md
      - explanation/song_fellouris.md
      - explanation/architecture.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/drm.md
      - benchmarks/scenarios_and_nesting.md
      - benchmarks/model_risk.md
      - benchmarks/bettels_weber.md
      - benchmarks/convex.md
      - benchmarks/exits.md
      - benchmarks/coverage.md
      - benchmarks/workbooks.md
      - benchmarks/time_and_memory.md
