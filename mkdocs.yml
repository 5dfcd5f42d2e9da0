# `make docs` builds the manual as a site. It loads nothing from any other host.
site_name: csacodes
site_description: Exact linear algebra on machines that may be slow, dead, curious or lying
site_dir: .cache/site
use_directory_urls: false  # So that the links also work when the files are opened with no server.
exclude_docs: |
  site/*.py
  __pycache__/
hooks: [docs/site/hooks.py]
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, services/csacodes]

# With --strict, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - tutorial.md
  - glossary.md
  - For analysts:
      - tables.md
      - arrays.md
      - library.md
      - numbers.md
      - command.md
      - checks.md
      - recovery.md
      - api.md
  - For data owners:
      - policies.md
      - security.md
      - files.md
  - For operators:
      - deployment.md
      - operations.md
      - certificates.md
      - storage.md
      - dask.md
  - For researchers:
      - how-it-works.md
      - codes.md
      - performance.md
      - kernels.md
  - For developers:
      - CONTRIBUTING.md
      - architecture.md
      - testing.md
      - protocol.md
  - CHANGELOG.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Switch to dark}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Switch to light}
extra_css: [site/style.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [services]
          options:
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
