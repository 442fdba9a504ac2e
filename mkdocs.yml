site_name: qsr-lab
site_description: Live 3D separation of two sources below Rayleigh's limit
use_directory_urls: false  # So that the built site also works from a folder.

theme: readthedocs
extra_css: [site.css]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - The standard figure: experiment.md
  - How to:
      - bench-guide.md
      - pupils.md
      - hardware.md
      - align.md
      - window.md
      - calibration.md
      - designs.md
      - sorter.md
      - recording.md
      - feed.md
      - files.md
      - counts.md
      - real-data.md
      - examples.md
  - Reference:
      - glossary.md
      - bench-file.md
      - simulator.md
      - readout.md
      - changes.md
      - api.md
      - theory.md
      - accuracy.md
      - performance.md
  - Development:
      - contributing.md
      - architecture.md

hooks: [.ci/docs_pages.py]
watch: [README.md, CONTRIBUTING.md, examples, qsr_lab]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., calibration, simulators]
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            preload_modules: [qsr_calibration]
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
