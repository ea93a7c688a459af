site_name: nnm-gym
strict: true
use_directory_urls: false # so that the pages also open from a folder; search needs a server
extra_css: [site.css]
hooks: [scripts/site_hooks.py]
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}
not_in_nav: /files/

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_toc_entry: false
            show_source: false
            show_bases: true

nav:
  - Home: index.md
  - With an RL algorithm:
      - ladder.md
      - environment.md
      - benchmark.md
      - learning.md
      - ecosystem.md
  - The method:
      - tutorial.md
      - method.md
      - replication.md
      - controllers.md
      - own-controller.md
      - modes.md
  - With a pendulum:
      - identification.md
      - hardware.md
      - pendulums.md
  - Results:
      - leaderboard.md
      - results.md
      - pendulum-results.md
      - speed.md
  - Reference:
      - api/index.md
      - api/commands.md
      - api/nnm_gym.md
      - api/wrappers.md
      - api/functional.md
      - api/controllers.md
      - api/modes.md
      - api/planning.md
      - api/benchmark.md
      - api/training.md
      - api/curves.md
      - api/identification.md
      - api/recording.md
  - Project:
      - architecture.md
      - changes.md
