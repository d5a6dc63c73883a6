site_name: riftes_xr
site_description: Land surface temperature and emissivity from ECOSTRESS and GOES ABI
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
nav:
  - index.md
  - Using it:
      - data.md
      - inputs.md
      - outputs.md
      - batch.md
      - cli.md
  - The science:
      - method.md
      - accuracy.md
      - methods.md
      - validation.md
      - training.md
  - Model cards:
      - models/ecostress.md
      - models/abi-goes16.md
      - models/abi-goes17.md
      - models/abi-goes18.md
      - models/abi-goes19.md
      - models/ahi-himawari8.md
  - Reference:
      - api.md
      - performance.md
      - architecture.md
      - contributing.md
