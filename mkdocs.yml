site_name: torchinstanton
site_description: Most likely paths and probabilities of rare events in stochastic ODEs and PDEs
strict: true
hooks: [docs/site/hooks.py]
exclude_docs: |
  site/hooks.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - index.md
      - install.md
      - tutorial.md
  - Guides:
      - How do I bring my own equation?: your-own-drift.md
      - How does it pass between two states?: transitions.md
      - How likely is an event?: probabilities.md
      - How often does it flip?: rates.md
      - What about drives, averages, cycles and jumps?: wider-problems.md
      - How does the action depend on parameters?: gradients.md
      - Why does it not converge?: troubleshooting.md
      - How do I log, resume and plot?: experiments.md
      - Will it fit on my machine?: memory-and-gpus.md
  - Gallery:
      - gallery.md
      - ocean.md
      - paper.md
  - Theory:
      - conventions.md
      - methods.md
      - theory.md
      - marching.md
      - sweeps.md
  - Reference:
      - api.md
      - models.md
      - command-line.md
      - performance.md
  - Development: development.md

theme:
  name: material
  font: false
  icon:
    logo: material/chart-bell-curve
  features: [navigation.tabs, navigation.footer, navigation.top, content.code.copy, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Dark mode }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Light mode }

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences
  # These anchors are GitHub's, so that a link works in both places.
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

extra_css:
  - https://cdn.jsdelivr.net/npm/katex@0.16.47/dist/katex.min.css
  - site/style.css
extra_javascript:
  - https://cdn.jsdelivr.net/npm/katex@0.16.47/dist/katex.min.js
  - site/equations.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 80
            merge_init_into_class: true
            members_order: source
            filters: ["!^_", "!^forward$"]
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
