site_name: hsiscale
strict: true
use_directory_urls: false # So that the site also opens from a folder.
exclude_docs: "*.py"

theme:
  name: mkdocs
  highlightjs: false # It would be fetched from a CDN.
  navigation_depth: 3
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Installing: install.md
  - Tutorial: tutorial.md
  - Manual:
      - Commands: commands.md
      - Formats: formats.md
      - Scenes: scenes.md
      - Checks: checks.md
      - A first look: first-look.md
      - Labels: labels.md
      - Cover fractions: fractions.md
      - Quantities: quantities.md
      - Outputs: outputs.md
      - Training: training.md
      - Assessment: assessment.md
      - Finishing: finishing.md
      - Clusters: clusters.md
  - Python:
      - Guide: python.md
      - Reference: reference.md
  - Measurements:
      - Accuracy: accuracy.md
      - Performance: performance.md
      - The paper: paper.md
  - Architecture: architecture.md

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            inherited_members: true
            filters: ["!^_"]
