site_name: torchctsne
site_description: Conditional t-SNE, LargeVis and UMAP in PyTorch
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another site
nav:
  - Start: index.md
  - The method: method.md
  - Choosing parameters and reading a map: reading-a-map.md
  - The live explorer: explorer.md
  - Priors: priors.md
  - Removing a known factor: removal.md
  - Layout and pinned rows: layout.md
  - New rows and saved models: models.md
  - Losses and back ends: losses.md
  - The loss in training code: training.md
  - Command line and files: command-line.md
  - Plots and scanpy: plots.md
  - Performance: performance.md
  - Several processes: distributed.md
  - The paper, reproduced: reproduction.md
  - Tables of results: results.md
  - API reference: api.md
  - Architecture and contributing: architecture.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters:
              - "!^_"
              - "!_extra_state$|^extra_repr$"
              # What the package's modules need of each other, and users are not promised.
              - "!^(gain_at|is_flat|is_learned|normalised|detached|values_at|value_and_gradient)$"
              - "!^(restored|fit_points|move_points|outcomes|session|membership_entries)$"
              - "!^(kept_classes|overlap_gain|label_terms|is_informative|with_default_beta|known_factors)$"
              - "!^(lacks_weights|check_loaded|hold|wrapping|shared_by|symmetrised)$"
              - "!^(coarser|neighbour_means|neighbour_modes|effective_neighbours|is_thinned|ranks)$"
              - "!^(rank_sums|value_on|share_within|most_across_labels|length_scale)$"
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
