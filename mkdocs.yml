site_name: mcjax
site_description: Power spectral density estimation from multi-coset (sub-Nyquist) samples, in JAX
use_directory_urls: false # so that the built site opens from a folder
docs_dir: build/manual # which docs/_site.py fills
extra_css: [site.css]

theme:
  font: false # fetch nothing from elsewhere
  features: [content.code.copy, navigation.footer, navigation.tabs, toc.follow]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { returns_multiple_items: false }
            docstring_section_style: list
            inherited_members:
              [__init__, init, update, finish, bank, plot, bias, mse, channels, times, lag_counts,
               is_identifiable, cost, psd, autocorrelation, draw, varies, scene, memory, lines, edges]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_toc: true
            # What mcjax's own parts call on one another is not promised.
            filters:
              - "!^_"
              - "!^(sampler|working_samples|is_flat|parts|only|align|spectra|response|noise_gain)$"
              - "!^(edge_penalty|splits_a_segment|at_bin|channel_noise|scale_noise|update_padded)$"
              - "!^(check|span|lags|is_valid|is_dense|beyond_range|check_range)$"

nav:
  - Start:
      - index.md
      - install.md
      - concepts.md
      - scipy.md
      - glossary.md
  - Guides:
      - guides/studies.md
      - guides/sensor.md
      - guides/training.md
      - guides/recordings.md
      - extending.md
  - Notebooks:
      - notebooks/1-first-spectrum.md
      - notebooks/2-the-paper.md
      - notebooks/3-detection.md
      - notebooks/4-sampler-design.md
      - notebooks/5-weak-beside-strong.md
      - notebooks/6-real-hardware.md
      - notebooks/7-mixers.md
      - notebooks/8-a-simulation-section.md
      - notebooks/9-training.md
  - Topics:
      - studies.md
      - signals.md
      - detection.md
      - design.md
      - mixers.md
      - networks.md
      - estimators.md
      - hardware.md
      - warnings.md
      - command-line.md
      - files.md
  - Validation and performance:
      - validation.md
      - performance.md
  - Mathematics: mathematics.md
  - Reference:
      - reference.md
      - reference/estimating.md
      - reference/hardware.md
      - reference/signals.md
      - reference/studies.md
      - reference/design.md
      - reference/files.md
      - reference/pictures.md
  - changelog.md
  - contributing.md
