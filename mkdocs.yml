site_name: jaxmoo
site_description: Pareto fronts with JAX
strict: true
use_directory_urls: false  # so that the site also opens from a folder
hooks: [docs/tools/hooks.py]
watch: [README.md, CONTRIBUTING.md, examples, jaxmoo]
exclude_docs: |
  /tools/
  /requirements.txt

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, search.highlight]

extra_css: [site.css]

markdown_extensions:
  - attr_list
  - md_in_html
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            docstring_options: {warnings: false}
            extensions: [docs/tools/doctests.py]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

# Each entry is a pattern, which the hooks expand.
nav:
  - Start: [index.md, tutorial.md, glossary.md]
  - State a problem: [problems.md, pymoo.md, simulators.md, noise.md, models.md]
  - Find a front:
      - solving.md
      - algorithm.md
      - finish.md
      - methods.md
      - scalarizations.md
      - exact.md
      - discrete.md
      - many-objectives.md
      - random-search.md
      - densify.md
  - Measure it: [indicators.md, sensitivity.md, transformations.md]
  - Say how sure it is: [sampling.md, near-optimal.md, gibbs.md, uncertainty.md]
  - Choose a point: [explore.md, goals.md, interactive.md, rankings.md]
  - Invest: [portfolios.md, price-files.md]
  - Run many: [sweeps.md, devices.md, checkpoints.md]
  - Gallery: [gallery.md, examples/*]
  - API reference: [api.md, reference/jaxmoo.md, reference/*]
  - Look up: [figures.md, sources.md, formats.md]
  - Develop: [contributing.md, architecture.md]
  - More: ["*"]
