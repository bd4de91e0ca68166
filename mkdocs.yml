site_name: msms-jax
site_description: Multi-Scale Merge-Split MCMC for redistricting plans, in JAX
site_dir: build/site
use_directory_urls: false  # so that the site opens from a folder, with no server
exclude_docs: |
  *.py
  __pycache__/

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # or each page would fetch it from a third party

markdown_extensions:
  - toc:
      permalink: true

nav:
  - Home: index.md
  - Start:
      - start/tutorial.md
      - start/other_tools.md
  - Guides:
      - guides/input.md
      - guides/target.md
      - guides/houses.md
      - guides/mixing.md
      - guides/sweeps.md
      - guides/rates.md
      - guides/counting.md
      - guides/outliers.md
      - guides/search.md
      - guides/reports.md
      - guides/gpus.md
      - guides/jax.md
  - Reference:
      - reference/settings.md
      - reference/api.md
      - reference/combinations.md
      - reference/files.md
      - reference/rules.md
      - reference/scores.md
      - reference/diagnostics.md
      - reference/measures.md
      - reference/export.md
      - reference/runs.md
      - reference/glossary.md
  - Explanation:
      - explanation/method.md
      - explanation/moves.md
      - explanation/hierarchies.md
      - explanation/validation.md
      - explanation/benchmarks.md
  - Contributing:
      - contributing/architecture.md
      - contributing/traced.md
      - contributing/adding_a_move.md
