site_name: torchsmooth
site_dir: out/site
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]
nav:
  - index.md
  - tutorial.md
  - Models: [models.md, rotations.md, constraints.md]
  - Tasks: [training.md, uncertainty.md, fitting.md, streams.md, tensorboard.md, examples.md]
  - Look up: [troubleshooting.md, performance.md, other-libraries.md, glossary.md, reference.md]
  - Inside: [method.md, architecture.md]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "!^(bind|extra_repr|flatten|failures)$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
