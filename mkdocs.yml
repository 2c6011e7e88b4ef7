# `make docs` builds the manual into build/site, with Zensical. It loads no font or script from elsewhere.
site_name: hubloop
site_description: Closed-loop co-simulation of multi-energy microgrids
site_dir: build/site
# Pages then open straight from the disk.
use_directory_urls: false

nav:
  - Start:
      - index.md
      - tutorial.md
      - data.md
      - glossary.md
  - Guides:
      - robustness.md
      - studies.md
      - economics.md
      - regret.md
      - controllers.md
      - real-time.md
      - breakdowns.md
      - tariffs.md
      - market.md
      - forecasts.md
      - network.md
      - pareto.md
      - reports.md
      - plugins.md
      - own-controllers.md
      - cosimulation.md
      - live.md
      - benchmarks.md
      - papers.md
  - Reference:
      - scenario.md
      - series.md
      - results.md
      - api.md
      - model.md
      - problems.md
      - solving.md
      - version-2.md
      - Checking input: validation.md
      - performance.md
      - architecture.md

theme:
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette: {primary: blue grey, accent: teal}
extra:
  generator: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The same anchors as in the repository's own view of a page.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          # `make links` shows the folders there as they install.
          paths: [build/links]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_", "!^model_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
