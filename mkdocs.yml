site_name: cfgeo
site_description: Coarse-to-fine spatial GLMMs, from a spatial table to risk and uncertainty maps
strict: true
use_directory_urls: false # so that site/index.html works without a server
exclude_docs: "*.py"

theme:
  name: readthedocs
  highlightjs: false # it would be fetched from the internet
extra_css: [style.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list

nav:
  - Quick start: index.md
  - Reading the layers: layers.md
  - Coming from R: from-r.md
  - Guides:
      - fitting.md
      - terms.md
      - shape.md
      - survey.md
      - zeros.md
      - files.md
      - grids.md
      - qgis.md
      - plots.md
      - diagnostics.md
      - zones.md
      - sklearn.md
      - saving.md
      - large-grids.md
      - cli.md
      - data.md
  - Evidence:
      - method.md
      - accuracy.md
      - performance.md
  - Reference:
      - api.md
      - limits.md
      - architecture.md
