# The manual as a site: `make docs`. Nothing is executed, and no page loads anything from another host.
site_name: jaxmort
site_description: Mortality laws, frailty models and mixtures for thousands of populations at once
use_directory_urls: false  # so that site/index.html opens without a server
exclude_docs: |
  tools/
  __pycache__/
watch: [README.md, jaxmort, notebooks]

# The hook makes index.md, functions.md, classes.md and the notebooks' pages.
hooks: [docs/tools/site_hooks.py]

nav:
  - Home: index.md
  - Tutorials:
      - For demographers: populations.md
      - For actuaries: experience.md
      - For biologists: lifespans.md
  - Data:
      - Tables by age: data.md
      - Individual records: records.md
      - Life tables: life-tables.md
  - Models:
      - Laws: laws.md
      - Fitting: fitting.md
      - Joint models: joint-models.md
      - Small areas: small-areas.md
      - Cohorts: cohorts.md
      - Simulation: simulation.md
  - Results:
      - Uncertainty: uncertainty.md
      - Differences: differences.md
      - Plots: plots.md
      - Graduation: graduation.md
  - Running:
      - Command line: command-line.md
      - JAX and NumPyro: jax.md
      - Scale: scale.md
      - Benchmarks: benchmarks.md
  - Notebooks:
      - Overview: notebooks.md
      - Quick start: notebooks/quick-start.md
      - Many populations: notebooks/many-populations.md
      - Your own law: notebooks/own-law.md
      - Avraam et al.: notebooks/avraam.md
      - Hannerz: notebooks/hannerz.md
      - Hansen: notebooks/hansen.md
      - Kohler and Kohler: notebooks/kohler.md
      - Mitra: notebooks/mitra.md
  - Reference:
      - Public names: api.md
      - Functions: functions.md
      - Classes: classes.md
      - Coming from MortalityLaws: mortalitylaws.md
      - Contributing: contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon:
    logo: material/chart-bell-curve-cumulative
  palette:
    primary: blue grey
    accent: deep orange
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.integrate]
extra_css: [assets/manual.css]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false  # arguments that mean the same share an entry
            docstring_section_style: list
            extensions: [docs/tools/docstring_style.py]
            filters: ["!^_"]
            line_length: 88
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
