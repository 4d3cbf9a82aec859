site_name: subdiff
nav:
  - Overview: index.md
  - Using:
      - tutorial.md
      - space.md
      - transport.md
      - time.md
      - systems.md
      - output.md
      - parallel.md
      - gallery.md
  - Background:
      - method.md
      - published.md
      - benchmarks.md
  - Developing:
      - extending.md
      - formats.md
      - contributing.md
  - Reference:
      - api.md
      - docstrings.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warnings: false }
            filters: ["!^_"]
            inherited_members: true
            show_root_heading: true
            show_source: false
