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
  - Start:
      - index.md
      - plugin.md
      - cli.md
      - from-r.md
      - survey.md
  - Get data in:
      - files.md
      - data.md
  - Build and check a model:
      - fitting.md
      - terms.md
      - time.md
      - areas.md
      - zeros.md
      - shape.md
      - sklearn.md
      - large-fits.md
      - diagnostics.md
  - Get results:
      - layers.md
      - grids.md
      - large-grids.md
      - zones.md
  - Hand them on:
      - findings.md
      - qgis.md
      - plots.md
      - saving.md
  - Look up:
      - method.md
      - accuracy.md
      - performance.md
      - api.md
      - limits.md
      - architecture.md
